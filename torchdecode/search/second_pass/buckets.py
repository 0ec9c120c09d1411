"""Merge buckets (section 2.2), and the word graph that their arrivals make."""

import heapq
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.graph.arcs import totals
from torchdecode.graph.paths import distinct_paths
from torchdecode.network.graph import NO_LEAF, NO_WORD
from torchdecode.search.second_pass.forward import Boundary
from torchdecode.search.segments import PAUSE, SEGMENT


@dataclass(eq=False, slots=True)
class Bucket:
    """The hypotheses at one node of the graph that have the same look-behind and fine LM history."""

    node: int
    history: int
    best: Boundary
    arrivals: list["Hypothesis"] = field(default_factory=list)


class Hypothesis(NamedTuple):
    """A partial path through the graph. Its arrays are (network node, frame), like its bucket's."""

    bucket: Bucket
    parent: "Hypothesis | None"
    segment: Any  # A SEGMENT as a tuple, with the last branch's leaf and language scores.
    scores: NDArray[np.float64]
    origins: NDArray[np.int32]  # Flat places in the parent's scores.


class Cell(NamedTuple):
    """One place in a bucket's arrays."""

    bucket: Bucket
    row: int
    column: int

    @property
    def frame(self) -> int:
        return self.bucket.best.first + self.column


class Ending(NamedTuple):
    cell: Cell
    acoustic: float
    lm: float
    score: float  # Of both, weighted.


def trace(endings: list[Ending], beam: float, lm_weight: float) -> NDArray[np.void]:
    """Return the segments of the paths within a beam of the best, last first. Their nodes are cells."""
    floor = max(_forward(ending.cell) + ending.score for ending in endings) - beam
    to_end = {ending.cell: ending.score for ending in endings if _forward(ending.cell) + ending.score >= floor}
    waiting = [(-cell.frame, number, cell) for number, cell in enumerate(to_end)]  # A heap already: all are the last.
    numbers: dict[Cell, int] = {}
    found: dict[tuple[Cell, Cell | None, int], tuple[Any, float]] = {}
    while waiting:
        cell = heapq.heappop(waiting)[2]
        numbers[cell] = -len(numbers)
        for arrival in cell.bucket.arrivals:
            score = arrival.scores.item(cell[1:])
            if score == -math.inf or (score + to_end[cell] < floor and score < _forward(cell)):
                continue
            origin = None
            if parent := arrival.parent:
                origin = Cell(parent.bucket, *divmod(arrival.origins.item(cell[1:]), parent.scores.shape[1]))
                score -= parent.scores.item(origin[1:])
                if origin not in to_end:
                    heapq.heappush(waiting, (-origin.frame, len(to_end), origin))
                to_end[origin] = max(to_end.get(origin, -math.inf), score + to_end[cell])
            found[cell, origin, arrival.segment[-2]] = arrival.segment, score

    segments, scores = zip(*found.values(), strict=True)
    words = np.array(list(segments), SEGMENT)
    words["acoustic"] = scores - totals(words, lm_weight)
    words["source"] = [numbers[origin] + len(numbers) if origin else 0 for _, origin, _ in found]
    words["target"] = [numbers[cell] + len(numbers) for cell, _, _ in found]
    words["start"] = [origin.frame if origin else 0 for _, origin, _ in found]
    words["end"] = [cell.frame for cell, _, _ in found]
    return _with_best_marked(np.concatenate([_last_segments(endings, numbers), words]), len(numbers) + 2, lm_weight)


def _forward(cell: Cell) -> float:
    return cell.bucket.best.scores.item(cell[1:])


def _last_segments(endings: list[Ending], numbers: dict[Cell, int]) -> NDArray[np.void]:
    cells, acoustic, lm, _ = zip(*(ending for ending in endings if ending.cell in numbers), strict=True)
    last = np.zeros(len(cells), SEGMENT)
    last["source"], last["target"] = [numbers[cell] + len(numbers) for cell in cells], len(numbers) + 1
    last["word"], last["leaf"], last["kind"], last["acoustic"], last["lm"] = NO_WORD, NO_LEAF, PAUSE, acoustic, lm
    last["start"] = last["end"] = cells[0].frame
    return last


def _with_best_marked(segments: NDArray[np.void], nodes: int, lm_weight: float) -> NDArray[np.void]:
    segments = segments[segments["source"].argsort(kind="stable")]
    segments["best"][next(distinct_paths(segments, totals(segments, lm_weight), nodes))] = True
    return segments[::-1].copy()
