"""Gathers what the windows of a recording found, in seconds, and makes one account of it."""

import bisect
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.results.records import Phone, Span
from torchdecode.search.forced.window import WindowPath

_LONGEST_PAUSE = 1.0  # Seconds, inside one span of unwritten speech.
_SHORTEST_SPEECH = 0.1


class Found(NamedTuple):
    number: int  # Of a word in the text.
    phones: tuple[Phone, ...]
    shortfall: float

    @property
    def span(self) -> Span:
        return Span(start=self.phones[0].start, end=self.phones[-1].end)


class Findings:
    def __init__(self, frame_seconds: float) -> None:
        self._frame_seconds = frame_seconds
        self._words: list[Found] = []
        self._unwritten: list[Span] = []

    def add(self, path: WindowPath, times: NDArray[np.float64]) -> None:
        """times: the start of each frame."""
        starts = times.round(6).tolist()
        ends = np.minimum(times + self._frame_seconds, np.r_[times[1:], np.inf]).round(6).tolist()
        for word in path.words:
            phones = (Phone(phone=one.phone, start=starts[one.first], end=ends[one.end - 1]) for one in word.phones)
            self._words.append(Found(word.number, tuple(phones), word.shortfall))
        runs = np.flatnonzero(np.diff(path.is_unwritten, prepend=False, append=False)).reshape(-1, 2)
        self._unwritten += (Span(start=starts[first], end=ends[end - 1]) for first, end in runs.tolist())

    def account(self) -> tuple[dict[int, Found], list[Span]]:
        """Return the spoken words by their numbers, and the unwritten speech.

        Where speech went back in the text, as for a second take, the most words are kept that stay in order.
        """
        kept = _longest_rising([word.number for word in self._words])
        spoken = [self._words[place] for place in kept]
        dropped = [self._words[place].span for place in set(range(len(self._words))).difference(kept)]
        spans = sorted(self._unwritten + dropped, key=lambda span: span.start)
        return {word.number: word for word in spoken}, _merged(spans, [word.span.start for word in spoken])


def _longest_rising(numbers: list[int]) -> list[int]:
    """Return the places of a longest increasing subsequence, by patience sorting."""
    tails: list[int] = []  # For each length, the place of the lowest number that ends one.
    before = []
    for place, number in enumerate(numbers):
        length = bisect.bisect_left(tails, number, key=numbers.__getitem__)
        before.append(tails[length - 1] if length else None)
        tails[length : length + 1] = [place]
    places = tails[-1:]
    while places and (earlier := before[places[-1]]) is not None:
        places.append(earlier)
    return places[::-1]


def _merged(spans: list[Span], word_starts: list[float]) -> list[Span]:
    def words_before(span: Span) -> int:
        return bisect.bisect_left(word_starts, span.start)

    merged: list[Span] = []
    for span in spans:
        if merged and span.start - merged[-1].end <= _LONGEST_PAUSE and words_before(span) == words_before(merged[-1]):
            merged[-1] = Span(start=merged[-1].start, end=span.end)
        else:
            merged.append(span)
    return [span for span in merged if span.end - span.start >= _SHORTEST_SPEECH]
