"""Follows a recording of any length through its text, a window at a time.

Each window is aligned to the words that come next, and is believed up to its last anchor: a run of words that fits
far too well for chance. The next window starts there. One without an anchor is looked for in the whole text.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.profile import TextFit
from torchdecode.acoustic.units import Units
from torchdecode.language.lexicon.pronouncer import SpokenWord
from torchdecode.search.forced.findings import Findings
from torchdecode.search.forced.locate import Locator
from torchdecode.search.forced.window import Placed, WindowAligner, WindowPath

_WINDOW_SECONDS = 40.0
_WINDOW_WORDS = 220  # More than anyone says in that time.
_UNSETTLED_SECONDS = 2.0  # At a window's end, where the path may yet change.
_RETRIED_SECONDS = 10.0  # At the end of a window without an anchor.
_ANCHOR_WORDS = 4
_ANCHOR_GAIN = 5.0  # In detours' costs.
_JUMP = 2  # How much stronger an anchor must be, anywhere else in the text.
_LOCATOR_ERROR = 50  # Words.
_PAUSE_REACH = 15  # Words that a cut may go back to find a pause.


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
            last = anchor[-1] if is_last else _before_a_pause(anchor)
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
        return (elsewhere, other) if self._last_anchor(other.until(settled), _JUMP) else (numbers, path)

    def _last_anchor(self, path: WindowPath, strength: int = 1) -> list[Placed] | None:
        least_gain = strength * _ANCHOR_GAIN * self._fit.detour_cost
        long_runs = [run for run in path.runs() if len(run) >= strength * _ANCHOR_WORDS]
        return next((run for run in reversed(long_runs) if sum(word.gain for word in run) >= least_gain), None)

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
        placed = {word.number for word in path.words}
        lacks_words = any(number not in placed and not self._words[number].is_optional for number in numbers)
        may_fit = len(numbers) <= 2 * _WINDOW_WORDS
        return (self._aligner.with_every_word(scores, numbers) if lacks_words and may_fit else None) or path

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._units, self._words, self._frame_seconds)

    def _words_from(self, first: int) -> range:
        return range(first, min(first + _WINDOW_WORDS, len(self._words)))

    def _frames(self, seconds: float) -> int:
        return round(seconds / self._frame_seconds)


def _before_a_pause(run: list[Placed]) -> Placed:
    """Return a late word after which a window can start as if after silence."""
    late = run[-min(_PAUSE_REACH, len(run) // 2) :]
    gaps = [following.first - word.end for word, following in pairwise(late)]
    return late[int(np.argmax(gaps))] if max(gaps) else late[-1]


def _as_unwritten(path: WindowPath) -> WindowPath:
    """Its words fit only by chance."""
    is_unwritten = path.is_unwritten.copy()
    for word in path.words:
        is_unwritten[word.first : word.end] = True
    return WindowPath([], is_unwritten)
