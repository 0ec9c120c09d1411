"""A lattice's arcs, and the dynamic programming over them.

Nodes are numbered so that every arc leads to a higher one, from the start at 0 to the end. Arcs are sorted by source.
"""

import math
from typing import Any, NamedTuple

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


_DELETED = -1  # As a way into a cell of edits. Any other is twice its arc, plus the reference words that it takes.


class LatticeArc(NamedTuple):
    """One row of ARC, for plain Python."""

    source: int
    target: int
    word: int = NO_WORD
    acoustic: float = 0.0
    lm: float = 0.0
    pronunciation: float = 0.0
    penalty: float = 0.0


class _LabelledArcs(NamedTuple):
    sources: NDArray[np.int32]
    targets: NDArray[np.int32]
    labels: NDArray[np.int32]


def pause_arc(source: int) -> LatticeArc:
    """Return a free one, to the next node."""
    return LatticeArc(source, source + 1)


def totals(arcs: NDArray[np.void], lm_weight: float) -> NDArray[np.float64]:
    """Return each arc's whole score. What the LM rules out stays impossible, even at weight 0."""
    language = arcs["lm"] + arcs["pronunciation"]
    weighted = np.multiply(language, lm_weight, out=language, where=language > -math.inf)
    scores: NDArray[np.float64] = arcs["acoustic"] + weighted + arcs["penalty"]
    return scores


def forward_backward(
    arcs: NDArray[np.void], scores: NDArray[np.float64], nodes: int, *, log_sum: bool = False
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the best or summed score (node,) from the start to each node, and from each to the end."""
    forward, backward = np.full((2, nodes), -np.inf)
    forward[0] = backward[-1] = 0
    sources, targets = arcs["source"], arcs["target"]
    _sweep(sources.copy(), targets.copy(), scores, log_sum, forward)
    _sweep(targets[::-1].copy(), sources[::-1].copy(), scores[::-1].copy(), log_sum, backward)
    return forward, backward


def closest_path(
    arcs: NDArray[np.void], labels: NDArray[Any], nodes: int, reference: list[int]
) -> tuple[list[int], int]:
    """Return the arcs of a path with the fewest edits from the reference, and their number. Labels are by arc."""
    # A cell is a node, and the number of the reference's words that have been used on the way to it.
    costs, ways = np.full((2, nodes, len(reference) + 1), np.iinfo(np.int32).max // 2, np.int32)
    costs[0] = np.arange(len(reference) + 1)
    ways[0] = _DELETED
    labelled = _LabelledArcs._make(column.astype(np.int32) for column in (arcs["source"], arcs["target"], labels))
    _count_edits(labelled, np.array(reference, np.int32), costs, ways)

    path = []
    node = nodes - 1
    place = len(reference)
    while node:
        if ways[node, place] == _DELETED:
            place -= 1
            continue
        arc, words_taken = divmod(int(ways[node, place]), 2)
        path.append(arc)
        node = labelled.sources[arc]
        place -= words_taken
    return path[::-1], int(costs[-1, -1])


@kernel
def _sweep(
    sources: NDArray[np.int32],
    targets: NDArray[np.int32],
    scores: NDArray[np.float64],
    log_sum: bool,
    sums: NDArray[np.float64],
) -> None:
    for arc in range(len(scores)):
        old = sums[targets[arc]]
        new = sums[sources[arc]] + scores[arc]
        if new > -math.inf:
            from_the_worse = math.log1p(math.exp(-abs(old - new))) if log_sum else 0.0
            sums[targets[arc]] = max(old, new) + from_the_worse


@kernel
def _count_edits(
    arcs: _LabelledArcs, reference: NDArray[np.int32], costs: NDArray[np.int32], ways: NDArray[np.int32]
) -> None:
    """The Levenshtein recurrence, along every arc."""
    for arc in range(len(arcs.labels)):
        label = arcs.labels[arc]
        before = costs[arcs.sources[arc]]
        after = costs[arcs.targets[arc]]
        way = ways[arcs.targets[arc]]
        for place in range(len(before)):
            inserted = before[place] + (label != NO_WORD)
            if inserted < after[place]:
                after[place] = inserted
                way[place] = 2 * arc
            if place == 0:
                continue
            matched = before[place - 1] + (label != reference[place - 1])
            if label != NO_WORD and matched < after[place]:
                after[place] = matched
                way[place] = 2 * arc + 1
            deleted = after[place - 1] + 1
            if deleted < after[place]:
                after[place] = deleted
                way[place] = _DELETED
