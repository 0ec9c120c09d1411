"""Small graphs of emitting states, padded into a batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdecode.base.errors import ArgumentError

START = 0  # Where every path is before its first frame. No arc leads to it, and its final weight is the empty path's.


@dataclass
class Graph:
    """One graph under construction. Taking an arc consumes a frame, which the arc's target emits."""

    labels: list[int] = field(default_factory=lambda: [0])
    arcs: list[tuple[int, int, float]] = field(default_factory=list)  # Source, target and weight.
    finals: dict[int, float] = field(default_factory=dict)

    def add_state(self, label: int) -> int:
        self.labels.append(label)
        return len(self.labels) - 1


class Graphs(NamedTuple):
    """Each state lists the arcs that lead to it. Weights are natural logs, and -inf fills what is unused."""

    labels: Tensor  # int32 (batch, state): columns of the score matrix
    final: Tensor  # float32 (batch, state)
    sources: Tensor  # int32 (batch, state, arc)
    weights: Tensor  # float32 (batch, state, arc)

    @classmethod
    def pad(cls, graphs: Sequence[Graph]) -> "Graphs":
        states = max((len(graph.labels) for graph in graphs), default=1)
        labels = torch.zeros(len(graphs), states, dtype=torch.int32)
        final = torch.full((len(graphs), states), -math.inf, dtype=torch.float32)
        for item, graph in enumerate(graphs):
            labels[item, : len(graph.labels)] = torch.tensor(graph.labels)
            final[item, list(graph.finals)] = torch.tensor(list(graph.finals.values()), dtype=torch.float32)
        arcs = [(item, *arc) for item, graph in enumerate(graphs) for arc in graph.arcs]
        *ends, weights = torch.tensor(arcs, dtype=torch.float64).view(-1, 4).T
        items, sources, targets = (column.long() for column in ends)
        if ((targets <= START) | (targets >= states)).any():
            raise ArgumentError(f"arcs must lead to the states 1 to {states - 1}")
        return cls(labels, final, *_by_target(labels, items, sources, targets, weights.float()))

    @classmethod
    def ctc(cls, targets: Tensor, lengths: Tensor, blank: int = 0) -> "Graphs":
        """Spell (batch, token) targets of these lengths. After START come a blank, a token, a blank, and so on."""
        if targets.ndim != 2 or lengths.shape != targets.shape[:1]:
            shapes = f"{tuple(targets.shape)} and {tuple(lengths.shape)}"
            raise ArgumentError(f"expected targets (batch, token) and lengths (batch,), got {shapes}")
        if wrong := [length for length in lengths.tolist() if not 0 <= length <= targets.shape[1]]:
            raise ArgumentError(f"a target has the length {wrong[0]}, but there are {targets.shape[1]} tokens")
        states = torch.arange(2 * targets.shape[1] + 2, dtype=torch.int32, device=targets.device)
        last = 2 * lengths.to(targets.device)[:, None] + 1
        labels = torch.full((len(targets), len(states)), blank, dtype=torch.int32, device=targets.device)
        labels[:, 2::2] = targets
        labels.masked_fill_(states > last, blank)
        used = (states > START) & (states <= last)
        may_skip = used & (states % 2 == 0) & ((labels != labels.roll(2, dims=1)) | (states == 2))
        sources = torch.stack([states, states - 1, states - 2], dim=1).clamp(min=0).repeat(len(targets), 1, 1)
        final = (states == last) | (states == last - 1)
        weights = torch.stack([used, used, may_skip], dim=2)
        return cls(labels, final.float().log(), sources, weights.float().log())

    @classmethod
    def join(cls, batches: Sequence["Graphs"]) -> "Graphs":
        states, arcs = (max(one.sources.shape[axis] for one in batches) for axis in (1, 2))

        def padded(part: Tensor) -> Tensor:
            room = (0, arcs - part.shape[2]) if part.ndim == 3 else ()
            return pad(part, (*room, 0, states - part.shape[1]), value=-math.inf if part.is_floating_point() else 0)

        return cls._make(torch.cat(list(map(padded, parts))) for parts in zip(*batches, strict=True))

    def is_loop(self) -> Tensor:
        """Return bool (batch, state, arc): whether an arc comes from the state itself."""
        return self.sources == torch.arange(self.labels.shape[1], device=self.labels.device)[:, None]

    def to(self, device: torch.device) -> "Graphs":
        return Graphs(*(tensor.to(device).contiguous() for tensor in self))

    def at_start(self) -> Tensor:
        """Return each state's (batch, state) score before the first frame."""
        scores = torch.full_like(self.final, -math.inf)
        scores[:, START] = 0
        return scores

    def reverse(self) -> "Graphs":
        """Return graphs with the same states, whose paths are these backwards. Their final weights are not set."""
        items, targets, slots = ((self.weights > -math.inf) & (self.sources != START)).nonzero(as_tuple=True)
        final_items, finals = (self.final[:, START + 1 :] > -math.inf).nonzero(as_tuple=True)
        finals = finals + START + 1
        arcs = _by_target(
            self.labels,
            items=torch.cat([items, final_items]),
            sources=torch.cat([targets, torch.full_like(finals, START)]),
            targets=torch.cat([self.sources[items, targets, slots], finals]),
            weights=torch.cat([self.weights[items, targets, slots], self.final[final_items, finals]]),
        )
        return Graphs(self.labels, torch.full_like(self.final, -math.inf), *arcs)


def _by_target(
    labels: Tensor, items: Tensor, sources: Tensor, targets: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Lay a list of arcs out as (batch, state, arc) sources and weights, keeping their order."""
    rows, order = (items * labels.shape[1] + targets).sort(stable=True)
    slots = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    width = int(slots.max()) + 1 if len(rows) else 1
    all_sources = labels.new_zeros(labels.numel(), width)
    all_weights = weights.new_full((labels.numel(), width), -math.inf)
    all_sources[rows, slots] = sources[order].int()
    all_weights[rows, slots] = weights[order]
    return all_sources.view(*labels.shape, width), all_weights.view(*labels.shape, width)
