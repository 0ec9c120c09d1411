"""Acoustic look-ahead: how well each tied state could go on to explain the frames that follow.

It is a backward Viterbi pass over the network with words and histories forgotten, which leaves one node for each tied
state. Searches rank hypotheses by score plus this heuristic; it never enters a path's score.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.simd import LANES
from torchdecode.search.space.network import LOWEST_SCORE, START, Network, spread
from torchdecode.search.space.overlay import Overlay

# Forgetting the words allows far too many paths, so a step to another state costs this times ln(its choices).
_BRANCHING_COST = 3.0
# Only states this close to a frame's best tell their predecessors. The others count as FAR_BEHIND, so that no state
# is ever ruled out.
NEAR = -32.0
FAR_BEHIND = -45.0
WORST_HEURISTIC = -200.0  # Far outside any beam, and yet finite, so that the look-ahead alone ends no search.
_ROW = 4  # Predecessors at a time: fixed rows spare the kernel a mispredicted branch for most states.


class StateGraph(NamedTuple):
    """Which tied states can lead to which. States are padded to a multiple of LANES."""

    stay: NDArray[np.float32]  # (state,)
    leave: NDArray[np.float32]  # (state,)
    closing: NDArray[np.float32]  # (state,) the heuristic after a recording's last frame
    first_row: NDArray[np.uint32]  # (state + 1,)
    predecessors: NDArray[np.uint32]  # (row * _ROW,) a state's last row is filled up with repeats

    def successors(self) -> NDArray[np.int64]:
        """Return the state that each of `predecessors` leads to."""
        return np.repeat(np.arange(len(self.stay)), np.diff(self.first_row) * _ROW)


def forget_words(network: Network, state_count: int) -> StateGraph:
    size = simd.round_up(state_count)
    stay, leave, closing, links = _summarise(network, START + 1, size)
    leave -= _BRANCHING_COST * np.log(np.bincount(links % size, minlength=size).clip(min=1))
    return StateGraph(stay, leave, closing, *_in_rows(links, size))


def with_overlay(graph: StateGraph, network: Network, overlay: Overlay) -> StateGraph:
    """Add the states and links of an overlay that is installed in `network`, or its new words would look hopeless."""
    size = len(graph.stay)
    first_added = len(network.nodes) - len(overlay.added.nodes)
    stay, leave, closing, links = _summarise(network, first_added, size)
    gates, arcs = spread(overlay.first_new_exits, overlay.end_exits)
    entering = network.arcs["state"][arcs].astype(np.int64) * size + network.nodes["state"][overlay.gate_nodes][gates]
    links = np.unique(np.concatenate([graph.successors() * size + graph.predecessors, links, entering]))
    leave = np.where(graph.leave > -np.inf, graph.leave, leave)
    graph = StateGraph(np.maximum(graph.stay, stay), leave, np.maximum(graph.closing, closing), *_in_rows(links, size))
    for array in graph:
        array.flags.writeable = False  # The type that kernels were compiled for.
    return graph


def _summarise(network: Network, first_node: int, size: int) -> tuple[NDArray[Any], ...]:
    """Return these nodes' `stay`, `leave` and `closing`, and their links, each as target * size + source."""
    nodes = network.nodes[first_node:]
    owners, numbers = spread(np.r_[nodes["first_arc"], nodes["first_exit"]], np.r_[nodes["end_arc"], nodes["end_exit"]])
    arcs = network.arcs.take(numbers)
    sources = np.tile(nodes["state"], 2)[owners]
    stay, leave = np.full((2, size), -np.inf, np.float32)
    np.maximum.at(stay, nodes["state"], nodes["loop"])
    np.maximum.at(leave, sources, arcs["weight"])
    closing = np.full(size, WORST_HEURISTIC, np.float32)
    closing[nodes["state"][network.finals[first_node:] > -np.inf]] = 0
    return stay, leave, closing, np.unique(arcs["state"].astype(np.int64) * size + sources)


def _in_rows(links: NDArray[np.int64], size: int) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """Return `first_row` and `predecessors` for sorted links."""
    firsts = links.searchsorted(np.arange(size + 1) * size)
    rows = -(-np.diff(firsts) // _ROW)
    targets, places = spread(firsts[:-1], firsts[:-1] + rows * _ROW)
    predecessors = links[np.minimum(places, firsts[targets + 1] - 1)] % size
    return np.r_[0, rows.cumsum()].astype(np.uint32), predecessors.astype(np.uint32)


def look_ahead(graph: StateGraph, scores: NDArray[np.float32], heuristic: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return score plus heuristic for padded `scores` (frame, state), given the last frame's `heuristic` (state,).

    This is the plain twin of `fill_pruning_scores`.
    """
    successors = graph.successors()
    pruning_scores = np.empty_like(scores)
    for frame in reversed(range(len(scores))):
        pruning_scores[frame] = scores[frame] + heuristic
        ahead = pruning_scores[frame] - pruning_scores[frame].max(initial=LOWEST_SCORE)
        best_successor = np.full_like(ahead, FAR_BEHIND)
        np.maximum.at(best_successor, graph.predecessors, np.where(ahead >= NEAR, ahead, -np.inf)[successors])
        heuristic = np.maximum(ahead + graph.stay, best_successor + graph.leave).clip(min=WORST_HEURISTIC)
    return pruning_scores


@kernel
def fill_pruning_scores(
    graph: StateGraph,
    scores: NDArray[np.float32],
    heuristic: NDArray[np.float32],
    pruning_scores: NDArray[np.float32],
    best_successor: NDArray[np.float32],
) -> None:
    """Write what `look_ahead` returns to `pruning_scores`. `best_successor` (state,) is scratch space."""
    last = len(scores) - 1
    top = simd.repeat(LOWEST_SCORE)
    for state in range(0, len(heuristic), LANES):
        pruning_score = simd.load(scores, (last, state)) + simd.load(heuristic, (state,))
        simd.store(pruning_scores, (last, state), pruning_score)
        simd.store(best_successor, (state,), FAR_BEHIND)
        top = simd.maximum(top, pruning_score)
    for frame in range(last - 1, -1, -1):
        best = simd.largest(top)
        top = simd.repeat(LOWEST_SCORE)
        _tell_predecessors(graph, pruning_scores[frame + 1], best, best_successor)
        for state in range(0, len(heuristic), LANES):
            staying = simd.load(pruning_scores, (frame + 1, state)) - best + simd.load(graph.stay, (state,))
            leaving = simd.load(best_successor, (state,)) + simd.load(graph.leave, (state,))
            pruning_score = simd.load(scores, (frame, state)) + simd.maximum(
                simd.maximum(staying, leaving), WORST_HEURISTIC
            )
            simd.store(pruning_scores, (frame, state), pruning_score)
            earlier = (frame - 1) * len(heuristic) + state
            simd.prefetch_floats(scores, earlier, earlier + LANES)
            simd.prefetch_floats(pruning_scores, earlier, earlier + LANES)
            simd.store(best_successor, (state,), FAR_BEHIND)
            top = simd.maximum(top, pruning_score)


@step
def _tell_predecessors(
    graph: StateGraph, ahead: NDArray[np.float32], best: np.float32, best_successor: NDArray[np.float32]
) -> None:
    for first in range(0, len(ahead), LANES):
        near = simd.at_least(simd.load(ahead, (first,)) - best, NEAR)
        while near:
            state = np.uint32(first + trailing_zeros(near))
            near &= near - 1  # Clears that lane's bit.
            value = ahead[state] - best
            for row in range(graph.first_row[state], graph.first_row[state + 1]):
                for column in range(_ROW):
                    predecessor = graph.predecessors[np.uint32(row * _ROW + column)]
                    known = best_successor[predecessor]
                    best_successor[predecessor] = value if value > known else known
