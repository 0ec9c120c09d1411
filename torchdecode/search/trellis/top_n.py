"""The N best state sequences: equations 5 to 8 of Steinbiss, "Sentence-Hypotheses Generation".

A path that is not among the N best into its state cannot be part of the N best overall, so each state keeps a list.
"""

import math

import torch
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.search.trellis.graphs import START, Graphs
from torchdecode.search.trellis.passes import NO_STATE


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
