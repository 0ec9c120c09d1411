"""Acoustic look-ahead: how well each tied state could go on to explain the frames that follow.

It is a backward Viterbi pass over the network with words and histories forgotten, which leaves one node for each tied
state. Searches rank hypotheses by score plus this outlook; it never enters a path's score.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.kernels import simd
from torchdecode.kernels.jit import kernel, step
from torchdecode.kernels.simd import LANES
from torchdecode.network.graph import LOWEST_SCORE, START, Network

# Forgetting the words allows far too many paths, so a step to another state costs this times ln(its choices).
_BRANCHING_COST = 2.5
WORST_OUTLOOK = -200.0  # No state is ruled out: if none can finish, a partial result is still wanted.


class StateGraph(NamedTuple):
    """Which tied states can follow which. States are padded to a multiple of LANES.

    For the kernel, states are ranked by their number of successors and cut into groups of LANES. A row holds one
    successor for each state of a group; a state that has run out of them repeats its last.
    """

    stay: NDArray[np.float32]  # (state,)
    leave: NDArray[np.float32]  # (state,)
    closing: NDArray[np.float32]  # (state,) the outlook after a recording's last frame
    rank: NDArray[np.int32]  # (state,)
    first_row: NDArray[np.int32]  # (group + 1,)
    successors: NDArray[np.int32]  # (row * LANES,)


def forget_words(network: Network, state_count: int) -> StateGraph:
    nodes, size = network.nodes[START + 1 :], simd.round_up(state_count)
    arcs = network.arcs[network.nodes["end_arc"][START] :]
    sources = np.repeat(nodes["state"], nodes["end_arc"] - nodes["first_arc"]).astype(np.int64)
    stay, leave = np.full((2, size), -np.inf, np.float32)
    np.maximum.at(stay, nodes["state"], nodes["loop"])
    np.maximum.at(leave, sources, arcs["weight"])
    closing = np.full(size, WORST_OUTLOOK, np.float32)
    closing[nodes["state"][nodes["final"] > -np.inf]] = 0

    sources, targets = np.divmod(np.unique(sources * size + arcs["state"]), size)
    counts = np.bincount(sources, minlength=size)
    leave -= _BRANCHING_COST * np.log(counts.clip(min=1))
    ranked = np.argsort(-counts, kind="stable")
    ends, targets = np.cumsum(counts), np.append(targets, 0)
    rows = [
        targets[np.minimum(ends[group] - counts[group] + np.arange(counts[group[0]])[:, None], ends[group] - 1)]
        for group in ranked.reshape(-1, LANES)
    ]
    first_row = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    successors = np.concatenate(rows).ravel().astype(np.int32)
    return StateGraph(stay, leave, closing, np.argsort(ranked).astype(np.int32), first_row, successors)


def look_ahead(graph: StateGraph, scores: NDArray[np.float32], outlook: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return score plus outlook for padded `scores` (frame, state), given the last frame's `outlook` (state,).

    This is the plain twin of `fill_prospects`.
    """
    groups = np.split(graph.successors.reshape(-1, LANES), graph.first_row[1:-1])
    prospects = np.empty_like(scores)
    for frame in reversed(range(len(scores))):
        prospects[frame] = ahead = scores[frame] + outlook
        best_successor = np.concatenate([ahead[rows].max(axis=0, initial=-np.inf) for rows in groups])[graph.rank]
        outlook = np.maximum(ahead + graph.stay, best_successor + graph.leave)
        outlook = np.maximum(outlook - ahead.max(initial=LOWEST_SCORE), WORST_OUTLOOK)
    return prospects


@kernel
def fill_prospects(
    graph: StateGraph,
    scores: NDArray[np.float32],
    outlook: NDArray[np.float32],
    prospects: NDArray[np.float32],
    best_successor: NDArray[np.float32],
) -> None:
    """Write what `look_ahead` returns to `prospects`. `best_successor` (state,) is scratch space."""
    last, top = len(scores) - 1, simd.repeat(LOWEST_SCORE)
    for state in range(0, len(outlook), LANES):
        prospect = simd.load(scores, (last, state)) + simd.load(outlook, (state,))
        simd.store(prospects, (last, state), prospect)
        top = simd.maximum(top, prospect)
    best = simd.largest(top)
    for frame in range(last - 1, -1, -1):
        _find_best_successors(graph, prospects[frame + 1], best_successor)
        top = simd.repeat(LOWEST_SCORE)
        for state in range(0, len(outlook), LANES):
            staying = simd.load(prospects, (frame + 1, state)) + simd.load(graph.stay, (state,))
            leaving = simd.gather(best_successor, (0,), graph.rank, (state,)) + simd.load(graph.leave, (state,))
            prospect = simd.load(scores, (frame, state)) + simd.maximum(
                simd.maximum(staying, leaving) - best, WORST_OUTLOOK
            )
            simd.store(prospects, (frame, state), prospect)
            top = simd.maximum(top, prospect)
        best = simd.largest(top)


@step
def _find_best_successors(graph: StateGraph, ahead: NDArray[np.float32], by_rank: NDArray[np.float32]) -> None:
    for group in range(len(graph.first_row) - 1):
        best = simd.repeat(-np.inf)
        for row in range(graph.first_row[group], graph.first_row[group + 1]):
            best = simd.maximum(best, simd.gather(ahead, (0,), graph.successors, (row * LANES,)))
        simd.store(by_rank, (group * LANES,), best)
