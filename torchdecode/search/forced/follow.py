"""Follows a recording of any length through its text, a window at a time.

Each window is aligned to the words that come next, and is believed up to its last anchor: a run of words that fits
far too well for chance. The next window starts there. One without an anchor is looked for in the whole text.
"""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.profile import TextFit
from torchdecode.acoustic.units import Units
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.findings import Findings
from torchdecode.search.forced.window import Placed, WindowAligner, WindowPath

_WINDOW_SECONDS = 40.0
_WINDOW_WORDS = 220  # More than anyone says in that time.
_WINDOW_SOUNDS = 1300  # The same in phones or letters, for a text of long words such as numbers.
_UNSETTLED_SECONDS = 2.0  # At a window's end, where the path may yet change.
_RETRIED_SECONDS = 10.0  # At the end of a window without an anchor.
_LEAST_UNWRITTEN_SECONDS = 0.2  # In a window. With less, an exact text takes every frame.
_ANCHOR_WORDS = 4
_ANCHOR_GAIN = 5.0  # In detours' costs.
_JUMP = 2  # How much stronger an anchor must be, anywhere else in the text.
_LOCATOR_ERROR = 50  # Words.
_PAUSE_REACH = 15  # Words that a cut may go back to find a pause.
_GRAM = 3
_PROBE = 120  # Symbols that vote together. Over more, what is heard drifts from what is written.
_BIN = 24  # Symbols of the text.
_MOST_PLACES = 400  # That a trigram votes for, so that the work does not grow with the text.
_NEARLY_BEST = 0.9  # Of the most votes. Among such places the next one wins, since a text may repeat itself.
_SHORTEST_PHONE = 0.03  # Seconds.


class Locator:
    def __init__(self, units: Units, words: Sequence[SpokenWord], frame_seconds: float) -> None:
        self._units = units
        self._least_frames = 1 if isinstance(units, Tokens) else math.ceil(round(_SHORTEST_PHONE / frame_seconds, 3))
        spellings = [self._symbols(word.variants[0].sounds) if word.variants else "" for word in words]
        self._word_starts = list(itertools.accumulate(map(len, spellings), initial=0))
        places = defaultdict(list)
        for place, gram in enumerate(_grams("".join(spellings))):
            places[gram].append(place)
        self._places = {gram: np.array(own) for gram, own in places.items()}

    def find(self, scores: Tensor, expected: int) -> int:
        """Return the word that scores (frame, column) most likely begin with. `expected` settles ties."""
        heard = list(_grams(self._heard(scores)))
        near = self._word_starts[expected]
        votes = np.zeros(self._word_starts[-1] // _BIN + 2)
        for first in range(0, len(heard), _PROBE // 2):
            votes = np.maximum(votes, self._votes(heard, range(first, min(first + _PROBE, len(heard))), near))
        likely = np.flatnonzero(votes >= _NEARLY_BEST * votes.max()) * _BIN
        following = likely[likely >= near - _PROBE]
        place = following[0] if len(following) else likely[-1]
        return bisect.bisect_right(self._word_starts, place) - 1

    def _votes(self, heard: list[str], probe: range, near: int) -> NDArray[np.float64]:
        """Return them for each two bins in which the speech could begin. A rare trigram counts for more."""
        votes = np.zeros(self._word_starts[-1] // _BIN + 2)
        for offset in probe:
            if (places := self._places.get(heard[offset])) is not None:
                first = max(int(places.searchsorted(near)) - _MOST_PLACES // 4, 0)
                bins = (places[first : first + _MOST_PLACES] - offset).clip(min=0) // _BIN
                votes[np.r_[bins, (bins - 1).clip(min=0)]] += math.log(self._word_starts[-1] / len(places))
        return votes

    def _heard(self, scores: Tensor) -> str:
        """Return the symbols of each frame's best column."""
        units = self._units
        best = scores[:, : units.columns].argmax(dim=1).cpu().numpy()
        if isinstance(units, Topology):
            best = units.state_phones[best]
        runs = (unit for unit, run in itertools.groupby(best.tolist()) if len(list(run)) >= self._least_frames)
        pauses = units.fillers if isinstance(units, Topology) else ()
        return self._symbols(units.sounds([unit for unit, _ in itertools.groupby(runs) if unit not in pauses]))

    def _symbols(self, sounds: Any) -> str:
        if isinstance(self._units, Tokens):
            return self._units.bare_letters(sounds).replace(" ", "")
        return "".join(map(chr, sounds))


def _grams(symbols: str) -> Iterator[str]:
    return (symbols[first : first + _GRAM] for first in range(len(symbols) - _GRAM + 1))


class Follower:
    def __init__(
        self, units: Units, words: Sequence[SpokenWord], fit: TextFit, frame_seconds: float, *, is_strict: bool
    ) -> None:
        """is_strict: words that do not fit get times all the same, where there is room for them."""
        self.position = 0  # The next word.
        self.findings = Findings(frame_seconds)
        self.fitting = Findings(frame_seconds) if is_strict else self.findings  # Without the words that were forced.
        self._units = units
        self._words = words
        self._fit = fit
        self._frame_seconds = frame_seconds
        self._is_strict = is_strict
        self._aligner = WindowAligner(units, words, fit, is_strict=is_strict)
        lengths = (min((len(variant.sounds) for variant in word.variants), default=0) for word in words)
        self._sounds_before = list(itertools.accumulate(lengths, initial=0))
        self._blocks: list[Tensor] = []
        self._times = np.empty(0)

    def add(self, scores: Tensor, times: NDArray[np.float64]) -> None:
        """Take the next scores (frame, column), with the extra columns, and each frame's start."""
        self._blocks.append(scores)
        self._times = np.concatenate([self._times, times])
        while len(self._times) > self._frames(_WINDOW_SECONDS):
            self._step(is_last=False)

    def finish(self) -> None:
        while len(self._times):
            self._step(is_last=True)

    def _step(self, *, is_last: bool) -> None:
        held = torch.cat(self._blocks) if len(self._blocks) > 1 else self._blocks[0]
        self._blocks = [held]
        scores = held[: self._frames(_WINDOW_SECONDS)]
        settled = len(scores) if is_last else len(scores) - self._frames(_UNSETTLED_SECONDS)
        numbers, path = self._best_path(scores, settled, is_last)
        anchor = self._last_anchor(path.until(settled))
        if is_last and not (anchor and numbers.stop < len(self._words) and path.is_unwritten[anchor[-1].end :].any()):
            self._accept(scores, path, range(numbers.start, len(self._words)))
        elif anchor:
            goes_on = any(word.number == anchor[-1].number + 1 for word in path.words)
            last = _before_a_pause(anchor) if goes_on else anchor[-1]
            self._accept(scores, path.until(last.end), range(numbers.start, last.number + 1))
        else:
            given_up = path.until(len(scores) - self._frames(_RETRIED_SECONDS))
            self._accept(scores, _as_unwritten(given_up), range(self.position, self.position))

    def _best_path(self, scores: Tensor, settled: int, is_last: bool) -> tuple[range, WindowPath]:
        numbers = self._words_from(self.position)
        path = self._aligner.loosely(scores, numbers, goes_on=not is_last)
        if len(numbers) == len(self._words) or self._last_anchor(path.until(settled)):
            return numbers, path
        elsewhere = self._words_from(max(self._locator.find(scores, self.position) - _LOCATOR_ERROR, 0))
        other = self._aligner.loosely(scores, elsewhere, goes_on=not is_last)
        is_there = any(self._is_strong(run, _JUMP) for run in other.until(settled).runs())
        return (elsewhere, other) if is_there else (numbers, path)

    def _last_anchor(self, path: WindowPath) -> list[Placed] | None:
        """A run that takes up right where the last window stopped is the rest of its anchor."""

        def takes_up(run: list[Placed]) -> bool:
            return run[0].number == self.position and not path.is_unwritten[: run[0].first].any()

        return next((run for run in reversed(list(path.runs())) if self._is_strong(run) or takes_up(run)), None)

    def _is_strong(self, run: list[Placed], strength: int = 1) -> bool:
        gain = sum(word.gain for word in run)
        return len(run) >= strength * _ANCHOR_WORDS and gain >= strength * _ANCHOR_GAIN * self._fit.detour_cost

    def _accept(self, scores: Tensor, path: WindowPath, numbers: range) -> None:
        """The path's frames and these words are done with."""
        frames = len(path.is_unwritten)
        if self._is_strict:
            self.fitting.add(path, self._times)
            path = self._with_every_word(scores[:frames], path, numbers)
        self.findings.add(path, self._times)
        self.position = numbers.stop
        self._blocks = [self._blocks[0][frames:]]
        self._times = self._times[frames:]

    def _with_every_word(self, scores: Tensor, path: WindowPath, numbers: range) -> WindowPath:
        if not 0 < len(numbers) <= 2 * _WINDOW_WORDS:
            return path
        has_unwritten = path.is_unwritten.sum() >= self._frames(_LEAST_UNWRITTEN_SECONDS)
        return self._aligner.with_every_word(scores, numbers, has_unwritten=bool(has_unwritten)) or path

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._units, self._words, self._frame_seconds)

    def _words_from(self, first: int) -> range:
        end = bisect.bisect(self._sounds_before, self._sounds_before[first] + _WINDOW_SOUNDS)
        return range(first, min(first + _WINDOW_WORDS, end, len(self._words)))

    def _frames(self, seconds: float) -> int:
        return round(seconds / self._frame_seconds)


def _before_a_pause(run: list[Placed]) -> Placed:
    """Return a late word after which a window can start as if after silence."""
    late = run[max(len(run) - _PAUSE_REACH, len(run) // 2) :]
    gaps = [following.first - word.end for word, following in pairwise(late)]
    return late[int(np.argmax(gaps))] if any(gaps) else late[-1]


def _as_unwritten(path: WindowPath) -> WindowPath:
    """Its words fit only by chance."""
    is_unwritten = path.is_unwritten.copy()
    for word in path.words:
        is_unwritten[word.first : word.end] = True
    return WindowPath([], is_unwritten)
