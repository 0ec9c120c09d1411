"""A word graph's arcs, and the dynamic programming over them.

Nodes are numbered so that every arc leads to a higher one, from the start at 0 to the end. Arcs are sorted by source.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel

NO_WORD = -1
SCORES = [
    ("acoustic", "f8"),
    ("lm", "f8"),  # ln P(word | history), unweighted.
    ("pronunciation", "f8"),  # ln P(sounds or spelling | word), which takes the LM's weight too.
    ("penalty", "f8"),
]
ARC = np.dtype([("source", "i4"), ("target", "i4"), ("word", "i4"), *SCORES], align=True)


def totals(arcs: NDArray[np.void], lm_weight: float) -> NDArray[np.float64]:
    """Return each arc's whole score. What the LM rules out stays impossible, even at weight 0."""
    language = arcs["lm"] + arcs["pronunciation"]
    weighted = np.multiply(language, lm_weight, out=language, where=language > -math.inf)
    scores: NDArray[np.float64] = arcs["acoustic"] + weighted + arcs["penalty"]
    return scores


def forward_backward(
    arcs: NDArray[np.void], scores: NDArray[np.float64], nodes: int, *, log_sum: bool = False
) -> NDArray[np.float64]:
    """Return (2, node): the best or summed score from the start to each node, and from each to the end."""
    sums = np.full((2, nodes), -np.inf)
    sums[0, 0] = sums[1, -1] = 0
    ends = np.array([arcs["source"], arcs["target"]])
    _sweep(ends, scores, log_sum, sums[0])
    _sweep(ends[::-1, ::-1].copy(), scores[::-1].copy(), log_sum, sums[1])
    return sums


def closest_path(
    arcs: NDArray[np.void], labels: NDArray[Any], nodes: int, reference: list[int]
) -> tuple[list[int], int]:
    """Return the arcs of a path with the fewest edits from the reference, and their number. Labels are by arc."""
    places = np.arange(len(reference) + 1, dtype=np.int32)
    costs, ways = np.full((2, nodes, len(places)), np.iinfo(np.int32).max // 2, np.int32)
    costs[0], ways[0] = places, _DELETED
    table = np.array([arcs["source"], arcs["target"], labels], np.int32)
    _count_edits(table, np.array(reference, np.int32), costs, ways)
    path, node, place = [], nodes - 1, len(reference)
    while node:
        arc, step = (None, 1) if ways[node, place] == _DELETED else divmod(int(ways[node, place]), 2)
        if arc is not None:
            path.append(arc)
            node = table[0, arc]
        place -= step
    return path[::-1], int(costs[-1, -1])


_DELETED = -1  # As a way into a cell. Any other is twice its arc, plus the reference words that it takes.


@kernel
def _sweep(ends: NDArray[np.int32], scores: NDArray[np.float64], log_sum: bool, sums: NDArray[np.float64]) -> None:
    for arc in range(len(scores)):
        old, new = sums[ends[1, arc]], sums[ends[0, arc]] + scores[arc]
        if new > -math.inf:
            sums[ends[1, arc]] = max(old, new) + (math.log1p(math.exp(-abs(old - new))) if log_sum else 0.0)


@kernel
def _count_edits(
    table: NDArray[np.int32], reference: NDArray[np.int32], costs: NDArray[np.int32], ways: NDArray[np.int32]
) -> None:
    for arc in range(table.shape[1]):
        before, after, way, label = costs[table[0, arc]], costs[table[1, arc]], ways[table[1, arc]], table[2, arc]
        for place in range(len(before)):
            if before[place] + (label != NO_WORD) < after[place]:
                after[place], way[place] = before[place] + (label != NO_WORD), 2 * arc
            if place and label != NO_WORD and before[place - 1] + (label != reference[place - 1]) < after[place]:
                after[place], way[place] = before[place - 1] + (label != reference[place - 1]), 2 * arc + 1
            if place and after[place - 1] + 1 < after[place]:
                after[place], way[place] = after[place - 1] + 1, _DELETED
