"""From pieces of any size to blocks of scores. The blocks lie on a fixed grid, so the sizes change nothing."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError

Floats = NDArray[np.float32]

BLOCK_SECONDS = 0.16  # Shorter blocks answer sooner, and cost more calls.

# A network's window: what it hears before a step, the step, and what it waits for.
_BEFORE_SECONDS = 2.0
_STEP_BLOCKS = 8
_AFTER_SECONDS = 0.6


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
    """A network looks both ways, so each step is scored in a window around it."""

    def __init__(self, score: Callable[[Sequence[Floats]], ScoreBatch], sample_rate: int, frame_seconds: float) -> None:
        """score: a model's `score_lazily`."""
        self._score_lazily = score
        self._hop = round(frame_seconds * sample_rate)
        self._step = _STEP_BLOCKS * block_frames(frame_seconds)
        self._before = round(_BEFORE_SECONDS / frame_seconds)
        self._after = round(_AFTER_SECONDS / frame_seconds)
        self._samples = np.empty(0, np.float32)
        self._context = 0  # Frames at their start that have been scored already.

    def take(self, piece: Floats | None) -> Iterator[Floats]:
        if piece is not None:
            self._samples = np.concatenate([self._samples, piece])
        while len(self._samples) >= (needed := (self._context + self._step + self._after) * self._hop):
            scored = self._context + self._step
            yield from np.split(self._score(self._samples[:needed])[: self._step], _STEP_BLOCKS)
            dropped = max(scored - self._before, 0)
            self._samples = self._samples[dropped * self._hop :]
            self._context = scored - dropped
        if piece is None:
            yield self._score(self._samples)

    def _score(self, window: Floats) -> Floats:
        """Leave out the context."""
        batch = self._score_lazily([window])
        return batch.block(self._context, batch.frames)[0].cpu().numpy()


def block_frames(frame_seconds: float) -> int:
    return max(round(BLOCK_SECONDS / frame_seconds), 1)
