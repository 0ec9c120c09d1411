"""Joins the tokens of words that were spelled out into one arc for each word."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.results.lattice.arcs import ARC, SCORES, forward_backward, totals
from torchdecode.search.core.engine import WORD_HASH_FACTOR
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.network import NO_WORD, Kind

SPELLING = int(Kind.SPELLING)

_SPELLINGS_PER_NODE = 8  # The ways to spell a word out multiply with its length.
_NONE = -1
# A word that may be spelled further.
_BEGUN = np.dtype(
    [
        ("score", "f8"),  # From the start of the recording; inf on the result's path, which must not be crowded out.
        ("start", "i4"),
        ("word_hash", "u4"),  # A hash of its tokens.
        ("segment", "i4"),  # The last,
        ("previous", "i4"),  # and the slot at that one's source.
    ],
    align=True,
)


class _Scores(NamedTuple):
    own: NDArray[np.float64]  # (segment,)
    forward: NDArray[np.float64]  # (node,)
    floors: NDArray[np.float64]  # (node,) the least that is worth keeping there


def join_tokens(
    segments: NDArray[np.void], nodes: int, vocabulary: Any, options: SearchOptions
) -> tuple[NDArray[np.void], list[str]]:
    """Return arcs and their words, for segments that are sorted by source."""
    scores = totals(segments, options.lm_weight)
    whole = segments["kind"] != SPELLING
    forward, backward = forward_backward(segments, scores, nodes)
    begun = np.empty((nodes, _SPELLINGS_PER_NODE), _BEGUN)
    begun["score"] = -math.inf
    begun["segment"] = _NONE
    _spell(segments, _Scores(scores, forward, forward[-1] - options.graph_beam - backward), begun)

    ends = begun[np.unique(segments["source"][whole])].ravel()
    ends = ends[(ends["segment"] != _NONE) & ~whole[ends["segment"]]]
    lasts = np.concatenate([np.flatnonzero(whole), ends["segment"]])
    arcs = segments[list(ARC.names or ())].take(lasts).astype(ARC)
    pieces = np.array(["" if word == NO_WORD else vocabulary[word] for word in segments["word"].tolist()], object)
    texts = pieces[lasts]
    growing = np.arange(len(arcs) - len(ends), len(arcs))
    while len(ends):  # Each round puts one more token before every word that has one.
        ends = begun[segments["source"][ends["segment"]], ends["previous"]]
        texts[growing] = pieces[ends["segment"]] + texts[growing]
        arcs["source"][growing] = ends["start"]
        for name, _ in SCORES:
            arcs[name][growing] += segments[name][ends["segment"]]
        growing = growing[ends["previous"] != _NONE]
        ends = ends[ends["previous"] != _NONE]
    arcs["word"] = np.arange(len(arcs))
    return arcs, texts.tolist()


@kernel
def _spell(segments: NDArray[np.void], scores: _Scores, begun: NDArray[np.void]) -> None:
    """Fill (node, slot) with the best words that are under way at each node."""
    for number in range(len(segments)):
        segment = segments[number]
        own = scores.own[number]
        source = segment["source"]
        target = segment["target"]
        word = segment["word"]
        if segment["kind"] != SPELLING and word != NO_WORD:
            score = math.inf if segment["best"] else scores.forward[source] + own
            _offer(begun[target], score, source, np.uint32(word), number, _NONE)
            continue
        for slot in range(begun.shape[1]):
            one = begun[source, slot]
            left_the_best = one["score"] == math.inf and not segment["best"]
            score = own + (scores.forward[source] if left_the_best else one["score"])
            if score >= scores.floors[target]:  # A blank can stand inside a word, and adds nothing to it.
                word_hash = (
                    one["word_hash"] if word == NO_WORD else np.uint32(one["word_hash"] * WORD_HASH_FACTOR + word)
                )
                _offer(begun[target], score, one["start"], word_hash, number, slot)


@step
def _offer(slots: NDArray[np.void], score: float, start: Any, word_hash: Any, segment: int, previous: int) -> None:
    """Take the place of the same word if there is one, and otherwise of the worst, if it is worse."""
    rival = 0
    for slot in range(len(slots)):
        if slots[slot]["segment"] != _NONE and slots[slot]["start"] == start and slots[slot]["word_hash"] == word_hash:
            rival = slot
            break
        if slots[slot]["score"] < slots[rival]["score"]:
            rival = slot
    own = slots[rival]
    if score > own["score"]:
        own["score"] = score
        own["start"] = start
        own["word_hash"] = word_hash
        own["segment"] = segment
        own["previous"] = previous
