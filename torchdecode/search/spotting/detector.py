"""From a model's scores to the places where keywords may have been said."""

import bisect
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.profile import Spotting
from torchdecode.acoustic.units import Units
from torchdecode.base.calibration import probability
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.columns import Extra, ExtraColumns
from torchdecode.search.spotting.network import EDGE_SECONDS, build_network
from torchdecode.search.spotting.search import KeywordSearch

_PATIENCE_SECONDS = 0.15


class Keyword(NamedTuple):
    text: str
    words: Sequence[SpokenWord]


class Candidate(NamedTuple):
    keyword: str
    first: int  # Its frames, without the end.
    end: int
    confidence: float


class Detector:
    """All that recordings share."""

    def __init__(self, units: Units, keywords: Sequence[Keyword], spotting: Spotting, frame_seconds: float) -> None:
        self.units = units
        self.texts = [keyword.text for keyword in keywords]
        self.frame_seconds = frame_seconds
        self.columns = ExtraColumns(units, spotting.filler_shortfall)
        self.network = build_network(units, [keyword.words for keyword in keywords], frame_seconds)
        self._slope = spotting.slope
        lengths = np.array([sum(_length(units, word) for word in keyword.words) for keyword in keywords])
        self._even_gains = spotting.phone_cost * lengths - spotting.offset / spotting.slope

    def confidence(self, phrase: int, gain: float) -> float:
        return probability(self._slope * (gain - self._even_gains[phrase].item()))

    def least_gains(self, threshold: float) -> NDArray[np.float32]:
        with np.errstate(divide="ignore"):
            log_odds = np.log(threshold) - np.log1p(-threshold)
        return np.asarray(self._even_gains + log_odds / self._slope, np.float32)


class Detection:
    """One recording or stream."""

    def __init__(self, detector: Detector, threshold: float) -> None:
        self._detector = detector
        units = detector.units
        patience = round(_PATIENCE_SECONDS / detector.frame_seconds)
        self._search = KeywordSearch(
            detector.network, detector.least_gains(threshold), Extra.FILLER.of(units), patience
        )
        # A pause before and after, so that the ends of the audio are the edges of words.
        shape = round(EDGE_SECONDS / detector.frame_seconds), units.columns + len(Extra)
        self._pause = np.full(shape, -np.inf, np.float32)
        self._pause[:, [Extra.GAP.of(units), Extra.FILLER.of(units)]] = 0
        self._search.advance(self._pause)

    def add(self, scores: Tensor) -> list[Candidate]:
        """Take scores (frame, column)."""
        return self._candidates(self._search.advance(self._detector.columns.add(scores).cpu().numpy()))

    def finish(self) -> list[Candidate]:
        return self._candidates(self._search.advance(self._pause)) + self._candidates(self._search.finish())

    def _candidates(self, peaks: NDArray[np.void]) -> list[Candidate]:
        detector = self._detector
        lead = len(self._pause)
        return [
            Candidate(detector.texts[phrase], first - lead, end - lead, detector.confidence(phrase, gain))
            for gain, first, end, phrase, _ in peaks.tolist()
        ]


def without_overlaps(candidates: Iterable[Candidate]) -> list[Candidate]:
    """Of one keyword's that overlap, keep the surest. Return them in order of time."""
    taken: dict[str, list[int]] = {}  # For each keyword, the sorted edges of what is kept.
    kept = []
    for candidate in sorted(candidates, key=lambda one: -one.confidence):
        edges = taken.setdefault(candidate.keyword, [])
        place = bisect.bisect_right(edges, candidate.first)
        if place % 2 == 0 and place == bisect.bisect_left(edges, candidate.end):
            edges[place:place] = candidate.first, candidate.end
            kept.append(candidate)
    return sorted(kept, key=lambda one: (one.first, one.end, one.keyword))


def _length(units: Units, word: SpokenWord) -> int:
    sounds = word.variants[0].sounds
    return len(units.bare_letters(sounds) if isinstance(units, Tokens) else sounds)
