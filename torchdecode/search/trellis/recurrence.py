"""The one recurrence behind Viterbi, forward and backward, and the trace back through it.

    alpha[t, s] = score[t, label[s]] + the maximum or log-sum, over the arcs into s, of alpha[t - 1, source] + weight

Both are defined here in torch. `sweep` and `trace_back` hand over to a kernel where the device has one.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchdecode.base.kernels.gpu import kernel_or_twin
from torchdecode.search.trellis import cpu
from torchdecode.search.trellis.graphs import Graphs


def sweep(graphs: Graphs, before: Tensor, scores: Tensor, active: Tensor, *, log_sum: bool) -> Tensor:
    """Return alphas (batch, 1 + frame, state), of which the first are `before` (batch, state).

    scores: float32 (batch, frame, column). active: bool (batch, frame); an inactive frame repeats the one before.
    """
    shape = (len(before), 1 + scores.shape[1], before.shape[1])
    # NumPy asks for huge pages. Without them, first touching this memory costs a CPU more than filling it.
    alphas = torch.from_numpy(np.empty(shape, np.float32)) if before.is_cpu else before.new_empty(shape)
    alphas[:, 0] = before
    _run(alphas.device, lambda own: own.fill_alphas(graphs, scores.contiguous(), active.contiguous(), alphas, log_sum))
    return alphas


def trace_back(graphs: Graphs, alphas: Tensor, active: Tensor, last: Tensor) -> Tensor:
    """Return the int32 states (batch, 1 + frame) of the best paths that end in `last`. Ties go to the earlier arc."""
    path = torch.empty(alphas.shape[:2], dtype=torch.int32, device=alphas.device)
    path[:, -1] = last
    _run(alphas.device, lambda own: own.fill_path(graphs, alphas, active.contiguous(), path))
    return path


def _run(device: torch.device, work: Callable[[ModuleType], None]) -> None:
    """Give `work` the module whose `fill_alphas` and `fill_path` suit the device."""
    without_triton = cpu if device.type == "cpu" else sys.modules[__name__]
    kernel_or_twin(device, lambda: work(import_module(f"{__package__}.cuda")), lambda: work(without_triton))


def fill_alphas(graphs: Graphs, scores: Tensor, active: Tensor, alphas: Tensor, log_sum: bool) -> None:
    labels = graphs.labels.long()
    sources = graphs.sources.long().flatten(1)
    for frame, (previous, frame_scores) in enumerate(zip(alphas.unbind(1), scores.unbind(1), strict=False)):
        arriving = previous.gather(1, sources).view_as(graphs.weights) + graphs.weights
        combined = arriving.logsumexp(dim=2) if log_sum else arriving.amax(dim=2)
        current = (combined + frame_scores.gather(1, labels)).where(active.select(1, frame).unsqueeze(1), previous)
        alphas.select(1, frame + 1).copy_(current)


def fill_path(graphs: Graphs, alphas: Tensor, active: Tensor, path: Tensor) -> None:
    for frame in reversed(range(active.shape[1])):
        state = path.select(1, frame + 1)
        rows = state.long().view(-1, 1, 1).expand(-1, 1, graphs.sources.shape[2])
        sources = graphs.sources.gather(1, rows).squeeze(1)
        weights = graphs.weights.gather(1, rows).squeeze(1)
        best = (alphas.select(1, frame).gather(1, sources.long()) + weights).argmax(dim=1, keepdim=True)
        path.select(1, frame).copy_(sources.gather(1, best).squeeze(1).where(active.select(1, frame), state))
