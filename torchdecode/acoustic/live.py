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
        self._before, self._step, self._after = (round(seconds * sample_rate / hop) for seconds in window)
        self._pause = pause
        self._quiet = QuietClock(sample_rate)
        self._hurries = True
        self._samples = np.empty(0, np.float32)
        self._context = 0  # Frames at their start that have been scored already,
        self._seen = 0  # and that have come in whole blocks.

    def take(self, piece: Floats | None) -> Iterator[Floats]:
        if piece is None:
            yield self._hear(self._samples)[self._context :]
            return
        self._samples = np.concatenate([self._samples, piece])
        while len(self._samples) >= (end := (self._seen + self._block) * self._hop):
            self._quiet.add(self._samples[self._seen * self._hop : end])
            self._seen += self._block
            self._hurries |= not self._is_in_a_pause
            if self._hurries and self._is_in_a_pause:
                yield from self._blocks(self._advance(self._seen))
            elif self._seen - self._context >= self._step + self._after:
                yield from self._blocks(self._advance(self._seen - self._after))

    def end_utterance(self, carried: int, *, had_words: bool) -> None:
        self._hurries = False

    @property
    def _is_in_a_pause(self) -> bool:
        return self._pause <= self._quiet.seconds <= self._pause + _HURRY_SECONDS

    def _advance(self, end: int) -> Floats:
        """Return the new frames up to this one, and let go of what is no longer needed."""
        frames = self._hear(self._samples[: self._seen * self._hop])[self._context : end]
        dropped = max(self._context + len(frames) - self._before, 0)
        self._samples = self._samples[dropped * self._hop :]
        self._context += len(frames) - dropped
        self._seen -= dropped
        return frames

    def _blocks(self, frames: Floats) -> list[Floats]:
        return np.split(frames, range(self._block, len(frames), self._block))


class SampleFrames(WindowScorer):
    """Gives each step's own samples (frame, sample), in one block, for a model that has to hear them itself."""

    def __init__(self, sample_rate: int, hop: int, step: float, pause: float) -> None:
        def framed(samples: Floats) -> Floats:
            return np.pad(samples, (0, -len(samples) % hop)).reshape(-1, hop)

        super().__init__(framed, sample_rate, hop, Window(0, step, 0), pause)

    def _blocks(self, frames: Floats) -> list[Floats]:
        return [frames]


def block_frames(frame_seconds: float) -> int:
    return max(round(BLOCK_SECONDS / frame_seconds), 1)
