"""A stream's utterances, for a model that is only as good as its context is long.

Guesses come from the latest few seconds. At its end an utterance is heard again whole, as a file would be.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdecode.acoustic.quiet import QuietClock
from torchdecode.audio.samples import Samples
from torchdecode.results.records import Transcript
from torchdecode.results.stitching import Stitcher
from torchdecode.search.core.result import Partial, Request

STEP_SECONDS = 1.28  # Between guesses.

# All in seconds.
_GUESS = 4.5  # That a guess hears. Its words count from this far in:
_GUESS_CONTEXT = 1.5
_CONTEXT = 3.0  # Before an utterance. Alone, a breath after a sentence would be heard as a word.
_LATE_END = 0.25  # Of a word, at most.
_UNSEEN_PAUSE = 1.5  # A pause must be this much longer if the audio is not quiet in it.
_TRAILING = 0.5  # After the last word, that stay with its utterance.
_CARRIED = 1.0  # At most. Speech may have begun there, too lately for a word.

_LEAST_SHARE = 0.6  # Of the guessed words. With fewer, the model has stumbled on a context that begins in mid-sentence.

Hear = Callable[[Samples], Transcript]


class _Guessed(NamedTuple):
    word: str
    middle: float  # In frames.
    end: float


class Rehearing:
    """The `SearchState` of one utterance after another. Its frames are the samples themselves, (frame, sample)."""

    def __init__(self, guess: Hear, transcribe: Hear, sample_rate: int, hop: int, *, takes_context: bool) -> None:
        """takes_context: whether `transcribe` may hear what came before an utterance, as it may not with a grammar."""
        self._guess = guess
        self._transcribe = transcribe
        self._takes_context = takes_context
        self._frame_seconds = hop / sample_rate
        self._quiet = QuietClock(sample_rate)
        self._frames = np.empty((0, hop), np.float32)
        self._carried = 0  # Frames that will come again.
        self.begin()

    def begin(self) -> "Rehearing":
        self._frames = self._frames[-self._frames_in(_CONTEXT) :]
        self._first = len(self._frames)  # Of the utterance.
        self._words: list[_Guessed] = []
        self._guessed_at = self._first
        return self

    def accept(self, frames: Samples) -> None:
        self._frames = np.concatenate([self._frames, frames])
        self._quiet.add(frames[self._carried :].ravel())
        self._carried = 0

    def partial(self) -> Partial:
        if self._guessed_at < len(self._frames):
            self._guessed_at = len(self._frames)
            self._guess_from(first := max(len(self._frames) - self._frames_in(_GUESS), 0))
            unexplained = self._without_words * self._frame_seconds - self._quiet.seconds
            if first and self._words and unexplained > _UNSEEN_PAUSE:
                self._guess_from(0)  # From the middle of a sentence, the model sometimes writes nothing.
        without_words = self._without_words
        quiet = min(self._frames_in(self._quiet.seconds), without_words + self._frames_in(_LATE_END))
        quiet = max(quiet, without_words - self._frames_in(_UNSEEN_PAUSE))
        return Partial(tuple(one.word for one in self._words), 0, quiet)

    def take_back(self) -> Samples:
        trailing = round(self._words[-1].end) + self._frames_in(_TRAILING) if self._words else self._first
        end = max(trailing, len(self._frames) - self._frames_in(_CARRIED))
        self._frames, carried = self._frames[:end], self._frames[end:]
        self._carried = len(carried)
        return carried

    def finish(self, request: Request) -> Transcript:
        if self._takes_context and self._first:
            stitcher = Stitcher(request.nbest, begin=0.0)
            stitcher.add(self._transcribe(self._frames.ravel()), -self._first * self._frame_seconds)
            found = stitcher.transcript()
            if len(found.words) >= _LEAST_SHARE * len(self._words):
                return found
        is_worth_hearing = self._words or not self._first
        return self._transcribe(self._frames[self._first if is_worth_hearing else len(self._frames) :].ravel())

    def close(self) -> None:
        pass

    @property
    def _without_words(self) -> int:
        return len(self._frames) - round(self._words[-1].end if self._words else self._first)

    def _guess_from(self, first: int) -> None:
        begin = max(first and first + self._frames_in(_GUESS_CONTEXT), self._first)
        heard = (
            _Guessed(
                word.word, *(first + time / self._frame_seconds for time in ((word.start + word.end) / 2, word.end))
            )
            for word in self._guess(self._frames[first:].ravel()).words
        )
        kept = [word for word in self._words if word.middle < begin]
        self._words = kept + [word for word in heard if word.middle >= max(begin, kept[-1].end if kept else 0)]

    def _frames_in(self, seconds: float) -> int:
        return round(seconds / self._frame_seconds)
