"""A stream's utterance, for a model that is only as good as its context is long.

Guesses come from the latest few seconds. At its end the utterance is heard again whole, just as a file would be.
"""

from collections.abc import Callable

import numpy as np

from torchdecode.acoustic.quiet import QuietClock
from torchdecode.audio.samples import Samples
from torchdecode.results.records import Transcript, Word
from torchdecode.search.core.result import Partial, Request

STEP_SECONDS = 0.96  # Between guesses.

_LONGEST_GUESS = 4.0  # Seconds. Then its first words are kept, and no longer heard,
_HEARD_AGAIN = 2.0  # but for those in so many.
_TRAILING_SECONDS = 0.5  # After the last word, that stay with its utterance.
_CARRIED_SECONDS = 1.0  # At most. Speech may have begun there, too lately for a word.

Hear = Callable[[Samples], Transcript]


class RehearingState:
    """A `SearchState` whose frames are the samples themselves, (frame, sample)."""

    def __init__(self, guess: Hear, transcribe: Hear, sample_rate: int, hop: int) -> None:
        self._guess = guess
        self._transcribe = transcribe
        self._frame_seconds = hop / sample_rate
        self._quiet = QuietClock(sample_rate)
        self._frames = np.empty((0, hop), np.float32)
        self._kept: list[str] = []
        self._first = 0  # The frame after those words.
        self._latest: tuple[Word, ...] | None = ()  # The words from there on, if they are up to date.
        self._last_end = 0  # Of any word.

    def accept(self, frames: Samples) -> None:
        self._frames = np.concatenate([self._frames, frames])
        self._quiet.add(frames.ravel())
        self._latest = None

    def partial(self) -> Partial:
        """Words end a little late, and a background can hide a pause. So either sign of one needs half of the other."""
        if self._latest is None:
            self._latest = self._guess_again()
        without_words = len(self._frames) - self._last_end
        quiet = max(min(2 * without_words, self._frames_in(self._quiet.seconds)), without_words // 2)
        return Partial((*self._kept, *(word.word for word in self._latest)), 0, quiet)

    def take_back(self) -> Samples:
        trailing = self._last_end and self._last_end + self._frames_in(_TRAILING_SECONDS)
        end = max(trailing, len(self._frames) - self._frames_in(_CARRIED_SECONDS))
        self._frames, carried = self._frames[:end], self._frames[end:]
        return carried

    def finish(self, request: Request) -> Transcript:
        return self._transcribe(self._frames.ravel())

    def close(self) -> None:
        pass

    def _guess_again(self) -> tuple[Word, ...]:
        heard = self._guess(self._frames[self._first :].ravel())
        words = heard.words
        self._last_end = self._first + self._frames_in(words[-1].end) if words else min(self._last_end, self._first)
        if heard.duration <= _LONGEST_GUESS:
            return words
        cut = heard.duration - _HEARD_AGAIN
        early = [word for word in words if word.end <= cut]
        later = words[len(early) :]
        self._kept += (word.word for word in early)
        self._first += self._frames_in(min(cut, later[0].start) if later else cut)
        return later

    def _frames_in(self, seconds: float) -> int:
        return round(seconds / self._frame_seconds)
