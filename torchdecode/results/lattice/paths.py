"""The best paths through a lattice, one for each word sequence."""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.results.lattice.arcs import NO_WORD, forward_backward

# A path's last arc, and the same for the path before that. Paths with a common beginning share it.
_BackPointer = tuple[int, "_BackPointer"] | None


class _Detour(NamedTuple):
    """A path that is about to take an arc other than its node's best. The heap orders by the first two fields."""

    loss: float  # Against the best path, if it takes only the best arcs after this one.
    recency: int  # Among equals the latest goes first, or ties would all be tried side by side.
    loss_before: float
    node: int
    arc: int
    history: int
    back_pointer: _BackPointer


class HistoryTree:
    """Gives every word sequence a number. The empty one is 0."""

    def __init__(self) -> None:
        self._children: dict[tuple[int, int], int] = {}
        self._links = [(0, NO_WORD)]

    def extend(self, history: int, word: int) -> int:
        if word == NO_WORD:
            return history
        child = self._children.setdefault((history, word), len(self._links))
        if child == len(self._links):
            self._links.append((history, word))
        return child

    def words(self, history: int) -> list[int]:
        words = []
        while history:
            history, word = self._links[history]
            words.append(word)
        return words[::-1]


def distinct_paths(arcs: NDArray[np.void], scores: NDArray[np.float64], nodes: int) -> Iterator[list[int]]:
    """Yield lists of arcs, best first, and only as many as are asked for.

    This is A* with the true score to the end as its estimate. A path follows the best arcs until it ends, or reaches a
    node that a better one has reached with the same words. Each step leaves the next best arc on the heap.
    """
    _, to_end = forward_backward(arcs, scores, nodes)
    losses = to_end[arcs["source"]] - (scores + to_end[arcs["target"]])
    order = np.lexsort((losses, arcs["source"]))  # From here on, each node's arcs are best first.
    first_arc = arcs["source"].searchsorted(np.arange(nodes + 1)).tolist()
    targets, words, loss_of = (column[order].tolist() for column in (arcs["target"], arcs["word"], losses))

    tree = HistoryTree()
    seen = set()
    recency = itertools.count(-1, -1)
    heap = [_Detour(loss=0.0, recency=0, loss_before=0.0, node=0, arc=0, history=0, back_pointer=None)]
    while heap:
        loss, _, loss_before, node, arc, history, back_pointer = heapq.heappop(heap)
        while node != nodes - 1:
            if arc + 1 < first_arc[node + 1]:
                next_loss = loss_before + loss_of[arc + 1]
                heapq.heappush(
                    heap, _Detour(next_loss, next(recency), loss_before, node, arc + 1, history, back_pointer)
                )
            node = targets[arc]
            history = tree.extend(history, words[arc])
            back_pointer = (arc, back_pointer)
            if (node, history) in seen:
                break
            seen.add((node, history))
            arc = first_arc[node]
            loss_before = loss
        else:
            yield order[_unwind(back_pointer)].tolist()


def _unwind(back_pointer: _BackPointer) -> list[int]:
    arcs = []
    while back_pointer:
        arc, back_pointer = back_pointer
        arcs.append(arc)
    return arcs[::-1]
