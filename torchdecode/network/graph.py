"""The static network that every search walks, as flat arrays.

A node is one HMM state, and taking an arc or a node's loop consumes one frame. A leaf is a pronunciation or a filler.
Leaves are numbered depth first, so the words that can still follow from a node are a range of them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

START = 0  # The node before the first frame. No arc leads back to it.
NO_LEAF = -1
SILENCE_WORD, NOISE_WORD = -1, -2
LOWEST_SCORE = np.float32(-1e37)  # Anything below is impossible. Thresholds stop here, so that -inf never passes one.

NODE = np.dtype(
    [
        ("state", "<u4"),  # Its column in the score matrix.
        ("loop", "<f4"),
        ("final", "<f4"),  # The weight of ending the recording here.
        ("first_arc", "<u4"),
        ("first_exit", "<u4"),  # Arcs from this one on end a word, and begin the next.
        ("end_arc", "<u4"),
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
        ("leaf", "<i4"),  # Set where the word becomes known: on entering its last phone.
    ],
    align=True,
)
LEAF = np.dtype([("word", "<i4"), ("score", "<f4")], align=True)  # The LM's word, and ln P(pronunciation | word).


class Network(NamedTuple):
    nodes: NDArray[np.void]
    arcs: NDArray[np.void]
    leaves: NDArray[np.void]
