"""The Numba twins of `recurrence.fill_alphas` and `recurrence.fill_path`."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.search.trellis.graphs import Graphs

_NEGLIGIBLE = -20.0  # In a float32 log-sum.
_BAND = 3  # Stay, advance and skip: all the arcs of a chain such as CTC's.


class _Arrays(NamedTuple):
    labels: NDArray[np.uint32]
    sources: NDArray[np.uint32]
    weights: NDArray[np.float32]


class _Packed(NamedTuple):
    """One graph's arcs without the padding, which one busy state can make many times their number."""

    ends: NDArray[np.uint32]  # (state,) where each state's arcs end
    sources: NDArray[np.uint32]
    weights: NDArray[np.float32]
    band: NDArray[np.float32]  # (distance, state) the weights of arcs from the state itself and the two before it


def fill_alphas(graphs: Graphs, scores: Tensor, active: Tensor, alphas: Tensor, log_sum: bool) -> None:
    _, states, width = graphs.sources.shape
    arcs = (np.empty(states * width, np.uint32), np.empty(states * width, np.float32))
    room = _Packed(np.empty(states, np.uint32), *arcs, np.empty((_BAND, states), np.float32))
    _fill_alphas(_arrays(graphs), room, scores.numpy(), active.numpy(), alphas.numpy(), log_sum)


def fill_path(graphs: Graphs, alphas: Tensor, active: Tensor, path: Tensor) -> None:
    _fill_path(_arrays(graphs), alphas.numpy(), active.numpy(), path.numpy())


def _arrays(graphs: Graphs) -> _Arrays:
    return _Arrays(
        graphs.labels.numpy().view(np.uint32), graphs.sources.numpy().view(np.uint32), graphs.weights.numpy()
    )


@kernel
def _fill_alphas(
    graphs: _Arrays,
    packed: _Packed,
    scores: NDArray[np.float32],
    active: NDArray[np.bool_],
    alphas: NDArray[np.float32],
    log_sum: bool,
) -> None:
    for item in range(len(scores)):
        labels = graphs.labels[item]
        states, banded = _pack(graphs.sources[item], graphs.weights[item], packed)
        for frame in range(scores.shape[1]):
            previous = alphas[item, frame]
            current = alphas[item, frame + 1]
            emitted = scores[item, frame]
            if not active[item, frame]:
                for state in range(len(current)):
                    current[state] = previous[state]
                continue
            if banded and not log_sum:
                _combine(packed, _BAND - 1, previous, current, False)
                _best_in_band(packed.band, previous, current)
            else:
                _combine(packed, len(current), previous, current, log_sum)
            for state in range(states):
                current[state] += emitted[labels[state]]


@step
def _pack(sources: NDArray[np.uint32], weights: NDArray[np.float32], packed: _Packed) -> tuple[int, bool]:
    """Return the number of states up to the last that an arc leads to, and whether the band holds every arc."""
    count = 0
    states = 0
    banded = len(weights) >= _BAND
    packed.band[:] = -np.inf
    for state in range(len(weights)):
        for arc in range(weights.shape[1]):
            source = sources[state, arc]
            weight = weights[state, arc]
            if weight > -np.inf:
                packed.sources[count] = source
                packed.weights[count] = weight
                count += 1
                states = state + 1
                banded = banded and 0 <= state - source < _BAND
                if banded:
                    packed.band[state - source, state] = max(packed.band[state - source, state], weight)
        packed.ends[state] = count
    return states, banded


@step
def _combine(
    packed: _Packed, states: int, previous: NDArray[np.float32], current: NDArray[np.float32], log_sum: bool
) -> None:
    first = np.uint32(0)
    for state in range(states):
        best = np.float32(-np.inf)
        for arc in range(first, packed.ends[state]):
            arriving = previous[packed.sources[arc]] + packed.weights[arc]
            best = arriving if arriving > best else best
        if log_sum and best > -np.inf:
            total = np.float32(0)
            for arc in range(first, packed.ends[state]):
                behind = previous[packed.sources[arc]] + packed.weights[arc] - best
                if behind == 0:  # Most often the best arc is all that counts, and needs no exp or log.
                    total += np.float32(1)
                elif behind > _NEGLIGIBLE:
                    total += math.exp(behind)
            if total > 1:
                best += math.log(total)
        current[state] = best
        first = packed.ends[state]


@step
def _best_in_band(band: NDArray[np.float32], previous: NDArray[np.float32], current: NDArray[np.float32]) -> None:
    """`_combine` for chains such as CTC's, from the third state on. It reads no indices, so it vectorises."""
    for first in range(len(current) - 2):
        stay = previous[first + 2] + band[0, first + 2]
        advance = previous[first + 1] + band[1, first + 2]
        skip = previous[first] + band[2, first + 2]
        best = stay if stay > advance else advance
        current[first + 2] = skip if skip > best else best


@kernel
def _fill_path(
    graphs: _Arrays, alphas: NDArray[np.float32], active: NDArray[np.bool_], path: NDArray[np.int32]
) -> None:
    for item in range(len(path)):
        for frame in range(active.shape[1] - 1, -1, -1):
            state = path[item, frame] = path[item, frame + 1]
            best = -np.inf
            for arc in range(graphs.sources.shape[2] if active[item, frame] else 0):
                source = graphs.sources[item, state, arc]
                arriving = alphas[item, frame, source] + graphs.weights[item, state, arc]
                if arc == 0 or arriving > best:
                    best = arriving
                    path[item, frame] = source
