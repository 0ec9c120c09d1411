"""The best paths through a word graph, one for each word sequence."""

import heapq
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.results.lattice.arcs import NO_WORD, forward_backward


class HistoryTree:
    """Gives every word sequence a number. The empty one is 0."""

    def __init__(self) -> None:
        self._children: dict[tuple[int, int], int] = {}
        self._links = [(0, NO_WORD)]

    def extend(self, history: int, word: int) -> int:
        if word == NO_WORD:
            return history
        if (child := self._children.setdefault((history, word), len(self._links))) == len(self._links):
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
    to_end = forward_backward(arcs, scores, nodes)[1]
    losses = to_end[arcs["source"]] - (scores + to_end[arcs["target"]])
    order = np.lexsort((losses, arcs["source"]))
    firsts = arcs["source"].searchsorted(np.arange(nodes + 1)).tolist()
    targets, words, loss_of = (column[order].tolist() for column in (arcs["target"], arcs["word"], losses))
    tree, seen, pushed = HistoryTree(), set(), 0
    heap: list[Any] = [(0.0, pushed, 0.0, 0, 0, 0, None)]
    while heap:
        loss, _, loss_before, node, arc, history, back_pointer = heapq.heappop(heap)
        while node != nodes - 1:
            if arc + 1 < firsts[node + 1]:
                pushed -= 1  # Among equals the latest goes first, or ties would all be tried side by side.
                heapq.heappush(
                    heap, (loss_before + loss_of[arc + 1], pushed, loss_before, node, arc + 1, history, back_pointer)
                )
            node, history, back_pointer = targets[arc], tree.extend(history, words[arc]), (arc, back_pointer)
            if (node, history) in seen:
                break
            seen.add((node, history))
            arc, loss_before = firsts[node], loss
        else:
            yield order[_unwind(back_pointer)].tolist()


def _unwind(back_pointer: Any) -> list[int]:
    arcs = []
    while back_pointer:
        arc, back_pointer = back_pointer
        arcs.append(arc)
    return arcs[::-1]
