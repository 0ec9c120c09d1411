"""Whole passes over the trellis, in blocks of frames, so that long inputs take little memory."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.recurrence import sweep, trace_back

BLOCK_FRAMES = 256  # Between checkpoints: about the root of a long recording's frames, which takes the least memory.
KEPT_BYTES = 1 << 28  # Alphas beyond this are dropped, and computed again from their block's first when needed.
NO_STATE = -1

_NEGLIGIBLE = -30.0  # Smaller shares would make slow denormals.


class ForwardPass:
    """Runs the recurrence, with the maximum or the log-sum. `score` is float64 (batch,), and -inf without a path."""

    def __init__(self, graphs: Graphs, batch: ScoreBatch, *, log_sum: bool) -> None:
        self._graphs = graphs.to(batch.device)
        self._batch = batch
        self._log_sum = log_sum
        # One tensor: many small ones among the large, passing blocks would keep the heap from shrinking.
        self._checkpoints = self._graphs.final.new_empty(-(-batch.frames // BLOCK_FRAMES), *graphs.final.shape)
        self._kept: list[Tensor] = []
        last = self._graphs.at_start()
        offset = torch.zeros(len(batch.lengths), dtype=torch.float64, device=batch.device)
        for first in range(0, batch.frames, BLOCK_FRAMES):
            self._checkpoints[first // BLOCK_FRAMES] = last
            alphas = self._sweep(first)
            if (first + BLOCK_FRAMES) * last.nbytes <= KEPT_BYTES:
                self._kept.append(alphas)
            last, shift = _rebased(alphas[:, -1])
            offset += shift
        self._ending = last + self._graphs.final
        self.score = offset + (self._ending.logsumexp(dim=1) if log_sum else self._ending.amax(dim=1))

    def best_path(self) -> Tensor:
        """Return int64 states (batch, frame), with NO_STATE in the padding and where there is no path."""
        path = torch.full(self._batch.inputs.shape[:2], NO_STATE, device=self._batch.device)
        state = self._ending.argmax(dim=1)
        for first, alphas, active in self._backwards():
            states = trace_back(self._graphs, alphas, active, state)
            path[:, first : first + active.shape[1]] = states[:, 1:].where(active, NO_STATE)
            state = states[:, 0]
        return path

    def posteriors(self) -> Iterator[tuple[int, Tensor]]:
        """Run the backward pass. Yield each block's first frame and its (batch, frame, state) probabilities."""
        return ((first, posteriors) for first, posteriors, _, _ in self._backward_pass())

    def posteriors_and_stays(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Also yield the probabilities of being in each state after having been there a frame before."""
        loops = self._graphs.weights.where(self._graphs.is_loop(), -math.inf).logsumexp(dim=2)[:, None]
        for first, posteriors, alphas, emitted in self._backward_pass():
            shares = (alphas[:, :-1] + loops + emitted - alphas[:, 1:]).nan_to_num_(nan=_NEGLIGIBLE)
            yield first, posteriors, posteriors * shares.clamp_(_NEGLIGIBLE, 0).exp_()

    def _backward_pass(self) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        reverse = self._graphs.reverse()
        following = self._graphs.at_start()
        for first, alphas, active in self._backwards():
            scores = self._batch.block(first, BLOCK_FRAMES)
            betas = sweep(reverse, following, scores.flip(1), active.flip(1), log_sum=True)[:, 1:].flip(1)
            following, _ = _rebased(betas[:, 0])
            emitted = scores.gather(2, self._graphs.labels.long()[:, None].expand_as(betas))
            through = (alphas[:, 1:] + (betas - emitted)).nan_to_num(nan=-math.inf, neginf=-math.inf)
            yield first, through.softmax(dim=2).where(active[..., None], 0), alphas, emitted

    def _sweep(self, first: int) -> Tensor:
        scores = self._batch.block(first, BLOCK_FRAMES)
        before = self._checkpoints[first // BLOCK_FRAMES]
        return sweep(self._graphs, before, scores, self._batch.inside(first, scores.shape[1]), log_sum=self._log_sum)

    def _backwards(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield each block's first frame, its alphas, and which of its frames lie on a path."""
        for block in reversed(range(len(self._checkpoints))):
            first = block * BLOCK_FRAMES
            alphas = self._kept[block] if block < len(self._kept) else self._sweep(first)
            yield first, alphas, self._batch.inside(first, alphas.shape[1] - 1) & (self.score > -math.inf)[:, None]


def check_graphs(graphs: Graphs, scores: Tensor) -> None:
    """Kernels follow the graphs' indices unchecked."""
    labels, final, sources, weights = graphs
    shapes = [tuple(tensor.shape) for tensor in graphs]
    if not (sources.ndim == 3 and labels.shape == final.shape == sources.shape[:2] and sources.shape == weights.shape):
        raise ArgumentError(f"the graphs' tensors do not fit together: {shapes}")
    if len(labels) != len(scores) or 0 in sources.shape[1:]:
        raise ArgumentError(
            f"graphs of the shape {tuple(sources.shape)} do not fit scores of the shape {tuple(scores.shape)}"
        )
    kinds = [tensor.dtype for tensor in graphs]
    if kinds != [torch.int32, torch.float32] * 2:
        raise ArgumentError(f"the graphs' tensors must be int32 and float32 by turns, got {kinds}")
    for name, indices, limit in (("label", labels, scores.shape[2]), ("source", sources, labels.shape[1])):
        for index in map(int, indices.aminmax()) if len(scores) else ():
            if not 0 <= index < limit:
                raise ArgumentError(f"a graph has the {name} {index}, which is not between 0 and {limit - 1}")
    if not ((weights < math.inf).all() and (final < math.inf).all()):
        raise ArgumentError("the graphs' weights must be finite or -inf")


def _rebased(alphas: Tensor) -> tuple[Tensor, Tensor]:
    """Take out each item's best, so that float32 stays precise however long the input."""
    shift = alphas.amax(dim=1).nan_to_num(neginf=0)
    return alphas - shift[:, None], shift
