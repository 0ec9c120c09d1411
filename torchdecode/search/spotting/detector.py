"""From a model's scores to the places where keywords may have been said."""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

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
from torchdecode.search.spotting.search import KeywordSearch, Rules

_PATIENCE_SECONDS = 0.15
_RIVAL_SECONDS = 0.35  # After its end, that a doubtful phrase waits for a better one.
_LONGEST_SECONDS = 10.0  # Of a phrase. A rival is remembered so long.
_RIVALS_LEAD = 0.3  # In loss, as a share of the even one.
_SURE_RIVAL = 0.5


class Keyword(NamedTuple):
    text: str
    words: Sequence[SpokenWord]


class Candidate(NamedTuple):
    keyword: str
    first: int  # Its frames, without the end.
    end: int
    confidence: float
    loss: float = 0.0  # In its worst stretch,
    worst_end: int = 0  # which ends in this frame.


class Detector:
    """All that recordings share."""

    def __init__(self, units: Units, keywords: Sequence[Keyword], spotting: Spotting, frame_seconds: float) -> None:
        self.units = units
        self.texts = [keyword.text for keyword in keywords]
        self.frame_seconds = frame_seconds
        self.columns = ExtraColumns(units, spotting.filler_shortfall)
        self.network = build_network(units, [keyword.words for keyword in keywords], frame_seconds)
        self._spotting = spotting
        self._has_several_words = [len(keyword.words) > 1 for keyword in keywords]
        lengths = np.array([sum(_length(units, word) for word in keyword.words) for keyword in keywords])
        self._even_gains = spotting.phone_cost * lengths - spotting.offset / spotting.slope

    def candidate(self, peak: tuple[Any, ...], lead: int) -> Candidate:
        """A phrase is no surer than its worst stretch, however much its other words gain. lead: frames to take off."""
        gain, first, end, _, loss, worst_end, phrase, _ = peak
        confidence = probability(self._spotting.slope * (gain - self._even_gains[phrase].item()))
        found = Candidate(self.texts[phrase], first - lead, end - lead, confidence, loss, worst_end - lead)
        if not self._has_several_words[phrase]:
            return found._replace(loss=0.0)
        return self._no_surer(found, self._spotting.even_loss)

    def may_have_a_rival(self, candidate: Candidate) -> bool:
        return len(self.texts) > 1 and candidate.loss > _RIVALS_LEAD * self._spotting.even_loss

    def against(self, candidate: Candidate, rivals: Iterable[Candidate]) -> Candidate:
        """It may lose less where another keyword fits that stretch, as "lights off" does beside "lights on"."""
        for other in rivals:
            covers = other.first < candidate.worst_end < other.end and other.keyword != candidate.keyword
            if covers and 2 * (other.end - other.first) > candidate.end - candidate.first:
                candidate = self._no_surer(candidate, other.loss + _RIVALS_LEAD * self._spotting.even_loss)
        return candidate

    def _no_surer(self, candidate: Candidate, even_loss: float) -> Candidate:
        most = probability(self._spotting.loss_slope * (even_loss - candidate.loss))
        return candidate._replace(confidence=min(candidate.confidence, most))

    def rules(self, threshold: float) -> Rules:
        with np.errstate(divide="ignore"):
            log_odds = np.log(threshold) - np.log1p(-threshold)
        return Rules(
            least_gains=np.asarray(self._even_gains + log_odds / self._spotting.slope, np.float32),
            filler=Extra.FILLER.of(self.units),
            best=Extra.BEST.of(self.units),
            allowance=np.float32(self._spotting.allowance),
            patience=round(_PATIENCE_SECONDS / self.frame_seconds),
        )


class Detection:
    """One recording or stream."""

    def __init__(self, detector: Detector, threshold: float) -> None:
        self._detector = detector
        self._threshold = threshold
        self._waiting: list[Candidate] = []
        self._rivals: list[Candidate] = []
        units = detector.units
        self._search = KeywordSearch(detector.network, detector.rules(threshold))
        # A pause before and after, so that the ends of the audio are the edges of words.
        shape = round(EDGE_SECONDS / detector.frame_seconds), units.columns + len(Extra)
        self._pause = np.full(shape, -np.inf, np.float32)
        self._pause[:, [extra.of(units) for extra in (Extra.BEST, Extra.GAP, Extra.FILLER)]] = 0
        self._search.advance(self._pause)

    def add(self, scores: Tensor) -> list[Candidate]:
        """Take scores (frame, column)."""
        self._take(self._search.advance(self._detector.columns.add(scores).cpu().numpy()))
        return self._settled(self._search.frames - len(self._pause))

    def finish(self) -> list[Candidate]:
        self._take(self._search.advance(self._pause))
        self._take(self._search.finish())
        return self._settled(math.inf)

    def _take(self, peaks: NDArray[np.void]) -> None:
        new = [self._detector.candidate(peak, len(self._pause)) for peak in peaks.tolist()]
        self._waiting += (one for one in new if one.confidence >= self._threshold)
        self._rivals += (one for one in new if one.confidence >= _SURE_RIVAL)

    def _settled(self, now: float) -> list[Candidate]:
        """One that may have a rival waits a little for it."""
        detector = self._detector
        waiting, self._waiting = self._waiting, []
        settled = []
        for one in waiting:
            if not detector.may_have_a_rival(one):
                settled.append(one)
            elif (now - one.end) * detector.frame_seconds < _RIVAL_SECONDS:
                self._waiting.append(one)
            else:
                settled.append(detector.against(one, self._rivals))
        self._rivals = [one for one in self._rivals if (now - one.end) * detector.frame_seconds < _LONGEST_SECONDS]
        return [one for one in settled if one.confidence >= self._threshold]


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
