"""From pieces of any size to blocks of scores. The blocks lie on a fixed grid, so the sizes change nothing."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.quiet import QuietClock
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError

Floats = NDArray[np.float32]

BLOCK_SECONDS = 0.16  # Shorter blocks answer sooner, and cost more calls.

_HURRY_SECONDS = 0.5  # Beyond a pause. Then it is clear that the search does not take it for one.


class Window(NamedTuple):
    """In seconds: what a network hears before a step, the step, and what it waits for."""

    before: float
    step: float
    after: float
    whole: float = 0.0  # Until an utterance is this long, each step hears all of it, and revises its scores.


class Scorer(ABC):
    is_settled = True  # Otherwise `again` gives better scores than `take` did.

    @abstractmethod
    def take(self, piece: Floats | None) -> Iterator[Floats]:
        """Yield (frame, column) scores. None is the end of the input."""

    def flush(self) -> Iterator[Floats]:
        """Yield the scores of input that was held back. Only the end of the input may follow."""
        return iter(())

    def again(self) -> list[Floats]:
        """Return the scores of the whole utterance so far, in blocks."""
        raise NotImplementedError

    def end_utterance(self, carried: int, *, had_words: bool) -> None:  # noqa: B027
        """The last `carried` frames belong to the next."""


class GivenScores(Scorer):
    """Only checks and regroups scores that the user brings."""

    def __init__(self, check: Callable[[Any], ScoreBatch], columns: int, frame_seconds: float) -> None:
        self._check = check
        self._held = np.empty((0, columns), np.float32)
        self._size = block_frames(frame_seconds)

    def take(self, piece: Any) -> Iterator[Floats]:
        held = self._held if piece is None else np.concatenate([self._held, self._checked(piece)])
        ready = len(held) if piece is None else len(held) // self._size * self._size
        self._held = held[ready:].copy()
        return (held[first : first + self._size] for first in range(0, ready, self._size))

    def _checked(self, piece: Any) -> Floats:
        if np.ndim(piece) != 2:
            shapes = f"(frame, {self._held.shape[1]}), got {tuple(np.shape(piece))}"
            raise ArgumentError(f"a piece of scores must have the shape {shapes}")
        return self._check(piece[None]).inputs[0].float().cpu().numpy()


class ConvertingScorer(Scorer):
    """Puts a conversion of the input, such as to the model's sample rate, before another scorer."""

    def __init__(self, convert: Callable[[Any], Floats], scorer: Scorer) -> None:
        """convert: given None, it returns what it has held back."""
        self._convert = convert
        self._scorer = scorer

    @property
    def is_settled(self) -> bool:  # type: ignore[override]
        return self._scorer.is_settled

    def take(self, piece: Any) -> Iterator[Floats]:
        return self._scorer.take(None if piece is None else self._convert(piece))

    def flush(self) -> Iterator[Floats]:
        return self._scorer.take(self._convert(None))

    def again(self) -> list[Floats]:
        return self._scorer.again()

    def end_utterance(self, carried: int, *, had_words: bool) -> None:
        self._scorer.end_utterance(carried, had_words=had_words)


class WindowScorer(Scorer):
    """A network looks both ways, so each step is scored in a window around it.

    Once the audio has been quiet for a pause, nothing is left to wait for, and all that has come is scored at once.
    """

    def __init__(
        self, hear: Callable[[Floats], Floats], sample_rate: int, hop: int, window: Window, pause: float
    ) -> None:
        """hear: from samples to their frames."""
        self._hear = hear
        self._hop = hop
        self._block = block_frames(hop / sample_rate)
        self._before, self._step, self._after, self._whole = (round(seconds * sample_rate / hop) for seconds in window)
        self._pause = pause
        self._quiet = QuietClock(sample_rate)
        self._hurries = True
        self._samples = np.empty(0, np.float32)
        self._heard = np.empty((0, 0), np.float32)  # The frames of the latest window.
        self._begun = 0  # In frames from the start of the samples: the utterance's first, which may lie before them,
        self._given = 0  # the next to be yielded,
        self._seen = 0  # and the end of the whole blocks that have come.
        self.is_settled = not self._whole

    def take(self, piece: Floats | None) -> Iterator[Floats]:
        if piece is None:
            self._let_go()
            self._heard = self._hear(self._samples)
            yield self._give(len(self._heard))
            return
        self._samples = np.concatenate([self._samples, piece])
        while len(self._samples) >= (end := (self._seen + self._block) * self._hop):
            self._quiet.add(self._samples[self._seen * self._hop : end])
            self._seen += self._block
            self._hurries |= not self._is_in_a_pause
            if self._hurries and self._is_in_a_pause:
                yield from self._advance(waits_for=0)
            elif self._seen - self._given >= self._step + self._after:
                yield from self._advance(waits_for=self._after)

    def again(self) -> list[Floats]:
        self.is_settled = self._given - self._begun >= self._whole
        frames = self._heard[self._begun : self._given]
        return np.split(frames, range(self._block, len(frames), self._block))

    def end_utterance(self, carried: int, *, had_words: bool) -> None:
        self._hurries = False
        self._begun = max(self._given - carried, 0)
        self.is_settled = not self._whole

    @property
    def _is_in_a_pause(self) -> bool:
        return self._pause <= self._quiet.seconds <= self._pause + _HURRY_SECONDS

    def _advance(self, waits_for: int) -> Iterator[Floats]:
        self._let_go()
        self._heard = self._hear(self._samples[: self._seen * self._hop])
        end = min(self._seen - waits_for, len(self._heard))
        while self._given < end:
            yield self._give(min(self._given + self._most_at_once, end))

    @property
    def _most_at_once(self) -> int:
        return self._block

    def _give(self, end: int) -> Floats:
        frames = self._heard[self._given : end]
        self._given += len(frames)
        return frames

    def _let_go(self) -> None:
        """Drop the samples that the next window does not need."""
        first = self._given - self._before
        dropped = max(first if self.is_settled else min(first, self._begun), 0)
        self._samples = self._samples[dropped * self._hop :]
        self._begun, self._given, self._seen = (place - dropped for place in (self._begun, self._given, self._seen))


class SampleFrames(WindowScorer):
    """Gives each step's own samples (frame, sample), in one block, for a model that has to hear them itself."""

    def __init__(self, sample_rate: int, hop: int, step: float, pause: float) -> None:
        def framed(samples: Floats) -> Floats:
            return np.pad(samples, (0, -len(samples) % hop)).reshape(-1, hop)

        super().__init__(framed, sample_rate, hop, Window(0, step, 0), pause)

    @property
    def _most_at_once(self) -> int:
        return self._seen


def block_frames(frame_seconds: float) -> int:
    return max(round(BLOCK_SECONDS / frame_seconds), 1)
