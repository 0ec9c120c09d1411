"""The trellis as `nn.Module`s.

The N best state sequences follow equations 5 to 8 of Steinbiss, "Sentence-Hypotheses Generation": a path that is not
among the N best into its state cannot be part of the N best overall, so each state keeps a list.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdecode.acoustic.score_batch import Lengths, ScoreBatch
from torchdecode.base.errors import checked_count
from torchdecode.search.trellis.graphs import START, Graphs
from torchdecode.search.trellis.passes import BLOCK_FRAMES, NO_STATE, ForwardPass, check_graphs
from torchdecode.search.trellis.recurrence import sweep


class BestPaths(NamedTuple):
    scores: Tensor  # float64 (batch,), -inf where there is no path
    states: Tensor  # int64 (batch, frame), -1 in the padding and where there is no path


class Viterbi(nn.Module):
    """The best path through each graph. Ties go to the lower final state, and then to the earlier arc."""

    def forward(self, scores: Tensor, graphs: Graphs, lengths: Lengths | None = None) -> BestPaths:
        forward = ForwardPass(graphs, _checked(scores, graphs, lengths), log_sum=False)
        return BestPaths(forward.score, forward.best_path())


class TopN(nn.Module):
    """The `count` best state sequences, best first: scores (batch, rank) and states (batch, rank, frame)."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = checked_count(count)

    def forward(self, scores: Tensor, graphs: Graphs, lengths: Lengths | None = None) -> BestPaths:
        return BestPaths(*top_paths(graphs, _checked(scores, graphs, lengths), self.count))


class Forward(nn.Module):
    """The log-sum over all paths, float64 (batch,). It is differentiable in the scores."""

    def forward(self, scores: Tensor, graphs: Graphs, lengths: Lengths | None = None) -> Tensor:
        score: Callable[..., Tensor] = _ForwardScore.apply
        return score(scores, graphs, lengths)


class Backward(nn.Module):
    """The log-sum over all ways to finish from each state, its own emission included: (batch, frame, state)."""

    def forward(self, scores: Tensor, graphs: Graphs, lengths: Lengths | None = None) -> Tensor:
        batch = _checked(scores, graphs, lengths)
        reverse = graphs.to(batch.device).reverse()
        active = batch.inside(0, scores.shape[1])
        betas = sweep(reverse, reverse.at_start(), batch.inputs.float().flip(1), active.flip(1), log_sum=True)
        return betas[:, 1:].flip(1).where(active[..., None], -math.inf)


class Posteriors(nn.Module):
    """The probability of being in each state, (batch, frame, state). It is 0 in the padding and without a path."""

    def forward(self, scores: Tensor, graphs: Graphs, lengths: Lengths | None = None) -> Tensor:
        forward = ForwardPass(graphs, _checked(scores, graphs, lengths), log_sum=True)
        result = scores.new_zeros(*scores.shape[:2], graphs.labels.shape[1], dtype=torch.float32)
        for first, posteriors in forward.posteriors():
            result[:, first : first + posteriors.shape[1]] = posteriors
        return result


class _ForwardScore(torch.autograd.Function):
    """A score's gradient is the posterior of the states that emit it, so autograd need not record the frames."""

    @staticmethod
    def forward(context: Any, scores: Tensor, graphs: Graphs, lengths: Lengths | None) -> Tensor:
        context.save_for_backward(scores)
        context.labels = graphs.labels.to(scores.device, torch.int64)
        context.forward_pass = forward = ForwardPass(graphs, _checked(scores, graphs, lengths), log_sum=True)
        return forward.score.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (scores,) = context.saved_tensors
        gradient = torch.zeros_like(scores, dtype=torch.float32)
        for first, posteriors in context.forward_pass.posteriors():
            columns = context.labels[:, None].expand_as(posteriors)
            gradient[:, first : first + BLOCK_FRAMES].scatter_add_(2, columns, posteriors)
        return gradient.mul_(upstream.float()[:, None, None]).to(scores.dtype), None, None


def _checked(scores: Tensor, graphs: Graphs, lengths: Lengths | None) -> ScoreBatch:
    batch = ScoreBatch.checked(scores, lengths)
    check_graphs(graphs, scores)
    return batch


def top_paths(graphs: Graphs, batch: ScoreBatch, count: int) -> tuple[Tensor, Tensor]:
    """Return float64 scores (batch, rank) and int64 states (batch, rank, frame).

    A cell is a place in a state's list: state * count + rank.
    """
    labels, final, sources, _ = graphs = graphs.to(batch.device)
    items, states = labels.shape
    ranks = torch.arange(count, device=batch.device)
    cells = torch.arange(states * count, device=batch.device)
    source_cells = (sources[..., None] * count + ranks).flatten(2)  # (batch, state, arc and rank)
    weights = _without_parallel_arcs(graphs).repeat_interleave(count, dim=2)
    lists = torch.where(cells == START * count, 0, -math.inf).double().repeat(items, 1)
    scores = batch.inputs
    inside = batch.inside(0, batch.inputs.shape[1])
    pointers = []
    for frame in range(batch.frames):
        arriving = lists.gather(1, source_cells.flatten(1)).view_as(weights) + weights
        best, ways = arriving.topk(count, dim=2)
        best += scores[:, frame].gather(1, labels.long())[..., None]
        lists = best.flatten(1).where(inside[:, frame, None], lists)
        pointers.append(source_cells.gather(2, ways).flatten(1).where(inside[:, frame, None], cells).int())

    totals, cell = (lists + final.repeat_interleave(count, dim=1)).topk(count, dim=1)
    paths = torch.full((items, count, scores.shape[1]), NO_STATE, device=batch.device)
    for frame in reversed(range(batch.frames)):
        paths[..., frame] = (cell // count).where(inside[:, frame, None] & (totals > -math.inf), NO_STATE)
        cell = pointers[frame].gather(1, cell).long()
    return totals, paths


def _without_parallel_arcs(graphs: Graphs) -> Tensor:
    """Return weights that leave only the best arc between two states, since the others repeat its sequences."""
    weights, order = graphs.weights.sort(dim=2, descending=True)
    sources, by_source = graphs.sources.gather(2, order).sort(dim=2, stable=True)
    weights = weights.gather(2, by_source)
    order = order.gather(2, by_source)
    weights[..., 1:].masked_fill_(sources[..., 1:] == sources[..., :-1], -math.inf)
    return torch.empty_like(weights).scatter(2, order, weights)
