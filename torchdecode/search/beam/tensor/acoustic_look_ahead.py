"""`space.acoustic_look_ahead` for a whole batch."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdecode.search.beam.tensor.state import Work
from torchdecode.search.space.acoustic_look_ahead import FAR_BEHIND, NEAR, WORST_HEURISTIC, StateGraph
from torchdecode.search.space.network import LOWEST_SCORE


class StateArcs(NamedTuple):
    stay: Tensor
    leave: Tensor
    closing: Tensor
    sources: Tensor  # int64 (arc,)
    targets: Tensor  # int64 (arc,)

    @classmethod
    def of(cls, graph: StateGraph, device: torch.device) -> "StateArcs":
        size = len(graph.stay)
        arcs = np.divmod(np.unique(graph.predecessors.astype(np.int64) * size + graph.successors()), size)
        return cls._make(torch.tensor(array).to(device) for array in (graph.stay, graph.leave, graph.closing, *arcs))


def fill_pruning_scores(arcs: StateArcs, work: Work) -> None:
    """Add the heuristic to the window of scores that begins at the clock."""
    batch, window, _ = work.scores.shape
    frames = work.clock + torch.arange(window, device=work.clock.device).view(-1, 1, 1)
    is_last = frames == work.lengths.unsqueeze(1) - 1
    heuristic = torch.zeros_like(arcs.closing)
    sources = arcs.sources.expand(batch, -1)
    targets = arcs.targets.expand(batch, -1)
    for frame in reversed(range(window)):
        pruning_scores = work.pruning_scores.select(1, frame)
        torch.add(
            work.scores.select(1, frame), arcs.closing.where(is_last.select(0, frame), heuristic), out=pruning_scores
        )
        ahead = pruning_scores - pruning_scores.amax(dim=1, keepdim=True).clamp(min=float(LOWEST_SCORE))
        told = ahead.masked_fill(ahead < NEAR, FAR_BEHIND).gather(1, targets)
        best_successor = torch.full_like(ahead, FAR_BEHIND).scatter_reduce_(1, sources, told, "amax")
        heuristic = torch.maximum(ahead + arcs.stay, best_successor + arcs.leave).clamp(min=WORST_HEURISTIC)
