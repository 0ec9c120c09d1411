"""Score matrices as searches take them: checked, and a block of frames at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.gpu import widest_float

Lengths = Tensor | NDArray[Any] | Sequence[int]

_LARGEST_SCORE = 1e30  # Sums of larger ones would overflow float32.
_SUM_TOLERANCE = 0.02  # Enough for bfloat16.


class ScoreBatch(NamedTuple):
    """`score` turns a slice (batch, frame, ...) of `inputs` into scores, so that they need never all exist at once."""

    inputs: Tensor
    lengths: list[int]
    score: Callable[[Tensor], Tensor] = Tensor.float
    coarse: "ScoreBatch | None" = None  # Cheaper scores of the same frames and columns.
    ready: NDArray[np.float32] | None = None  # The inputs, if a search on the CPU can take them as they are.

    @classmethod
    def checked(
        cls,
        scores: Tensor | NDArray[Any],
        lengths: Lengths | None,
        columns: int | None = None,
        advise: Callable[[int], str] | None = None,
    ) -> "ScoreBatch":
        """Wrap a user's log likelihoods (batch, frame, column), or say what is wrong with them.

        advise: explains a wrong number of columns.
        """
        given = _as_array(scores) if isinstance(scores, Tensor) else np.asarray(scores)
        if given.ndim != 3 or columns not in (None, given.shape[2]):
            raise _shape_error(tuple(given.shape), columns, advise)
        if not (given.is_floating_point() if isinstance(given, Tensor) else given.dtype.kind == "f"):
            raise ArgumentError(f"scores must be floating-point log likelihoods, got {given.dtype}")
        counts = _checked_lengths(lengths, *given.shape[:2])
        if isinstance(given, Tensor):
            batch = cls(given, counts)
        elif isinstance(scores, Tensor):
            batch = cls(scores, counts, ready=given)
        else:
            given = np.require(given, np.float32, ["C", "W"])
            batch = cls(torch.from_numpy(given), counts, ready=given)
        if 0 not in given.shape and not given.max() < _LARGEST_SCORE:  # It may be only the padding.
            tensor = batch.inputs
            frame_peaks = tensor.amax(dim=2).to(widest_float(tensor.device))
            peaks = frame_peaks.where(batch.inside(0, tensor.shape[1]), 0).amax(dim=1)
            for item, largest in enumerate(peaks.tolist()):
                if not largest < _LARGEST_SCORE:
                    raise ArgumentError(f"scores must be log likelihoods or -inf, but recording {item} holds {largest}")
        return batch

    def refuse_probabilities(self) -> None:
        """Raise an error if the longest recording's rows are all non-negative, and add up to 1."""
        frames = self.frames
        if not frames:
            return
        longest = self.lengths.index(frames)
        scores = self.inputs if self.ready is None else self.ready
        if scores[longest, 0, 0] < 0 or scores[longest, 0].min() < 0:  # One frame settles nearly every call.
            return
        rows = self.inputs[longest, :frames].float()
        if rows.min() >= 0 and (rows.sum(dim=1) - 1).abs().max() < _SUM_TOLERANCE:
            raise ArgumentError("the scores are probabilities, since each frame adds up to 1; pass their logs")

    @property
    def device(self) -> torch.device:
        return self.inputs.device

    @property
    def frames(self) -> int:
        return max(self.lengths, default=0)

    def block(self, first: int, count: int) -> Tensor:
        """Return float32 (batch, frame, column) for up to `count` frames. Padding may hold anything."""
        count = min(count, self.frames - first)
        return self.score(self.inputs if count == self.inputs.shape[1] else self.inputs.narrow(1, first, count))

    def blocks(self, frames: int) -> Iterator[Tensor]:
        return (self.block(first, frames) for first in range(0, self.frames, frames))

    def inside(self, first: int, count: int) -> Tensor:
        """Return bool (batch, frame): which of these frames are not padding."""
        lengths = torch.tensor(self.lengths, dtype=torch.int64, device=self.device)
        return torch.arange(first, first + count, device=self.device) < lengths.unsqueeze(1)

    def select(self, items: Sequence[int]) -> "ScoreBatch":
        if len(self.lengths) == 1:
            return self
        lengths = [self.lengths[item] for item in items]
        inputs = self.inputs[:, : max(lengths)]
        return ScoreBatch(inputs[items[0]][None] if len(items) == 1 else inputs[list(items)], lengths, self.score)

    def searchable(self) -> "ScoreBatch":
        """Batched searches run on a CPU or on CUDA. Any other device only computes the scores."""
        if self.device.type in ("cpu", "cuda"):
            return self
        return ScoreBatch(self.inputs.cpu(), self.lengths, lambda inputs: self.score(inputs.to(self.device)).cpu())

    def halved(self) -> "ScoreBatch":
        """Score every second frame, and let it stand for the next too. Searches take their blocks from even frames."""

        def score(inputs: Tensor) -> Tensor:
            return self.score(inputs[:, ::2]).repeat_interleave(2, dim=1)[:, : inputs.shape[1]]

        return self.scored_by(score)

    def scored_by(self, score: Callable[[Tensor], Tensor]) -> "ScoreBatch":
        return self._replace(score=score, ready=None)


def _as_array(scores: Tensor) -> Tensor | NDArray[np.float32]:
    """A small call costs NumPy a fraction of what it costs torch, which shows beside a CTC search."""
    is_plain = scores.dtype is torch.float32 and scores.is_cpu and not scores.requires_grad
    return scores.numpy() if is_plain else scores.detach()


def _shape_error(shape: tuple[int, ...], columns: int | None, advise: Callable[[int], str] | None) -> ArgumentError:
    message = f"scores must have the shape (batch, frame, {columns or 'column'}), got {shape}"
    if len(shape) == 2 and shape[1] == columns:
        message += "; for one recording, pass scores[None]"
    elif len(shape) == 3 and columns in shape[:2]:
        message += "; the axes look swapped"
    elif len(shape) == 3 and advise:
        message += f": {advise(shape[2])}"
    return ArgumentError(message)


def _checked_lengths(lengths: Lengths | None, batch: int, frames: int) -> list[int]:
    if lengths is None:
        return [frames] * batch
    counts = np.asarray(lengths.tolist() if isinstance(lengths, Tensor) else lengths)
    if counts.shape != (batch,):
        raise ArgumentError(f"lengths must have the shape ({batch},) to match the scores, got {counts.shape}")
    if batch and counts.dtype.kind not in "iu":
        raise ArgumentError(f"lengths must be whole numbers of frames, got {counts.dtype}")
    for item, count in enumerate(counts.tolist()):
        if not 0 <= count <= frames:
            raise ArgumentError(f"recording {item} has the length {count}, but the scores have {frames} frames")
    return [int(count) for count in counts]
