"""The static network that every search walks, as flat arrays.

A node is one HMM state or CTC token, and taking an arc or a node's loop consumes one frame. A leaf is one way to say a
word, or a filler. Leaves are numbered depth first, so the words that can still follow from a node are a range of them.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.script import to_bytes

START = 0  # Where every path is before its first frame.
NO_LEAF = NO_WORD = -1
NEW_WORD_LEAF = 0  # No arc has it. To the LM it stands for any word that it lacks: back off, and forget the history.
LOWEST_SCORE = np.float32(-1e37)  # Anything below is impossible. Thresholds stop here, so that -inf never passes one.


class Kind(IntEnum):
    """What a leaf is, which decides its penalty."""

    WORD = 0
    SILENCE = 1
    NOISE = 2
    UNKNOWN = 3  # The first token of a word that is spelled out.
    FREE = 4  # A later token of a word, or punctuation.


class Joint(IntEnum):
    """How a leaf's text follows what came before."""

    SPACED = 0
    UNSPACED = 1  # It begins a word, with no space.
    CONTINUED = 2  # It adds to the last word.


NODE = np.dtype(
    [
        ("state", "<u4"),  # Its column in the score matrix.
        ("loop", "<f4"),
        ("first_arc", "<u4"),  # Nodes may share a run of arcs.
        ("end_arc", "<u4"),
        ("first_exit", "<u4"),  # Exits are the arcs that end a word or a pause, and so get a time.
        ("end_exit", "<u4"),
        ("first_leaf", "<u4"),  # The range is empty once the word is known.
        ("end_leaf", "<u4"),
    ],
    align=True,
)
ARC = np.dtype(
    [
        ("target", "<u4"),
        ("state", "<u4"),  # The target's, so that an arc can be pruned without visiting it.
        ("weight", "<f4"),
        ("leaf", "<i4"),  # Set where the word becomes known: on entering its last phone or token.
    ],
    align=True,
)
# A text's bytes as a number, and 256 to their count, both modulo this prime. So the hashes of texts can be joined.
TEXT_MODULUS = 2**32 - 5
TEXT_HASH = [("text_hash", "<u4"), ("text_shift", "<u4")]
LEAF = np.dtype(
    [
        ("word", "<i4"),  # Its text among the search space's words.
        ("lm_leaf", "<i4"),  # What to ask the LM about, if anything. In the main tree, that is the leaf itself.
        ("score", "<f4"),  # ln P(these sounds | word)
        ("kind", "<i4"),
        ("boost", "<f4"),  # For completing a hotword.
        ("joint", "<i4"),
        *TEXT_HASH,
    ],
    align=True,
)
# A junction is a place between words. In an HMM there is one for each last phone and next first phone.
GATE = np.dtype([("first_exit", "<u4"), ("junction", "<u4"), ("weight", "<f4")], align=True)
WAY_IN = np.dtype([("junction", "<u4"), ("target", "<u4"), ("leaf", "<i4")], align=True)


class Node(NamedTuple):
    """One row of NODE, for plain Python."""

    state: int
    loop: float
    first_arc: int = 0
    end_arc: int = 0
    first_exit: int = 0
    end_exit: int = 0
    first_leaf: int = 0
    end_leaf: int = 0


class Arc(NamedTuple):
    """One row of ARC."""

    target: int
    state: int
    weight: float
    leaf: int


class Leaf(NamedTuple):
    """One row of LEAF."""

    word: int = NO_WORD
    lm_leaf: int = NO_LEAF
    score: float = 0.0
    kind: int = Kind.WORD
    boost: float = 0.0
    joint: int = Joint.SPACED
    text_hash: int = 0  # `hash_texts` fills these in.
    text_shift: int = 1


class Network(NamedTuple):
    nodes: NDArray[np.void]
    arcs: NDArray[np.void]
    leaves: NDArray[np.void]
    finals: NDArray[np.float32]  # (node,) the weight of ending the recording there
    static_look_aheads: NDArray[np.float32]  # (node,) the weighted LM look-ahead of a node without a range


class CrossWord(NamedTuple):
    """What it takes to join more words to a finished network."""

    gates: NDArray[np.void]  # The junctions that each run of exits crosses, sorted by run.
    gate_nodes: NDArray[np.uint32]  # The nodes that have those runs.
    ways_in: NDArray[np.void]  # From each junction into the words of an HMM's tree.


def hash_texts(leaves: NDArray[np.void], words: Sequence[str], first_word: int = 0) -> None:
    """Give the leaves of these words their texts' hashes."""
    texts = list(map(to_bytes, words))
    own = leaves["word"] >= first_word
    numbers = leaves["word"][own] - first_word
    leaves["text_hash"][own] = np.array([int.from_bytes(text) % TEXT_MODULUS for text in texts], np.uint32)[numbers]
    leaves["text_shift"][own] = np.array([256 ** len(text) % TEXT_MODULUS for text in texts], np.uint32)[numbers]


def spread(firsts: NDArray[Any], ends: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """List every member of these ranges: which range it is in, and its own number."""
    counts = (ends - firsts).astype(np.int64)
    ranges = np.repeat(np.arange(len(counts)), counts)
    return ranges, np.arange(len(ranges)) + (firsts - (counts.cumsum() - counts))[ranges]
