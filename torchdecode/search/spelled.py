"""Joins the tokens of words that were spelled out into one arc for each word."""

import heapq
import itertools
from collections import defaultdict
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.graph.arcs import ARC, SCORES, forward_backward, totals
from torchdecode.network.graph import NO_WORD, Kind

_SPELLINGS_PER_NODE = 16  # The ways to spell a word out multiply with its length.
_ROUNDING = 1e-3


class _Begun(NamedTuple):
    """A word that may be spelled further. The greater is the better."""

    best: bool  # Whether it is on the result's path.
    score: float  # From the start of the recording.
    start: int
    text: str
    segments: tuple[int, ...]


def join_tokens(
    segments: NDArray[np.void], nodes: int, vocabulary: Any, lm_weight: float
) -> tuple[NDArray[np.void], list[str]]:
    """Return arcs and their words, for segments that are sorted by source."""
    scores, spelling = totals(segments, lm_weight), segments["kind"] == Kind.SPELLING
    forward, backward = forward_backward(segments, scores, nodes)
    # A word is kept if it lies on a path no worse than the worst segment's best.
    floors = (
        (forward[segments["source"]] + scores + backward[segments["target"]]).min() - _ROUNDING - backward
    ).tolist()
    may_end = np.bincount(segments["source"][~spelling], minlength=nodes).tolist()
    begun: dict[int, dict[tuple[int, str], _Begun]] = defaultdict(dict)  # At each node, by start and text.
    words: list[tuple[_Begun, int]] = []  # Each with its target.
    columns = (segments["source"], segments["target"], segments["word"], segments["best"], spelling, scores)
    rows = zip(*(column.tolist() for column in columns), itertools.count())
    for source, own in itertools.groupby(rows, itemgetter(0)):
        arrived = heapq.nlargest(_SPELLINGS_PER_NODE, begun.pop(source, {}).values())
        for _, target, word, best, goes_on, score, number in own:
            text = "" if word == NO_WORD else vocabulary[word]
            grown = [_Begun(best, forward.item(source) + score, source, text, (number,))]
            if not goes_on:
                words.append((grown[0], target))
            if goes_on or word == NO_WORD:  # A blank can stand inside a word.
                grown = [
                    _Begun(one.best and best, one.score + score, one.start, one.text + text, (*one.segments, number))
                    for one in arrived
                    if one.score + score >= floors[target] or one.best
                ]
            for one in grown:
                begun[target][one[2:4]] = max(one, begun[target].get(one[2:4], one))
            if goes_on and may_end[target]:
                words += ((one, target) for one in grown)
    return _arcs(segments, words), [word.text for word, _ in words]


def _arcs(segments: NDArray[np.void], words: list[tuple[_Begun, int]]) -> NDArray[np.void]:
    arcs, parts = np.empty(len(words), ARC), segments.take([number for word, _ in words for number in word.segments])
    arcs["source"], arcs["target"] = [word.start for word, _ in words], [target for _, target in words]
    arcs["word"], firsts = np.arange(len(words)), np.cumsum([0, *(len(word.segments) for word, _ in words[:-1])])
    for name, _ in SCORES:
        arcs[name] = np.add.reduceat(parts[name], firsts)
    return arcs
