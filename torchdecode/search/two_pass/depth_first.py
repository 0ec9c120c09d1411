"""The second pass: feeds the depth-first walk a block of frames at a time, and traces its good paths back."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.results.lattice.arcs import totals
from torchdecode.results.lattice.paths import distinct_paths
from torchdecode.search.core.histories import histories_for
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.core.segments import SEGMENT, Tracer, language_score, renumbered
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF, NO_WORD
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.two_pass.buckets import NONE, ROOT, START, BranchGraph, Store, size
from torchdecode.search.two_pass.descent import DONE, STATUS, STORE_IS_FULL, Walk, descend, measure_leads
from torchdecode.search.two_pass.forward import Block, Work
from torchdecode.search.two_pass.options import TwoPassOptions

FineScores = Callable[[int, int], NDArray[np.float32]]  # From a first frame and a count to (frame, column).

_STATES = 512  # Room to begin with.
# A cell where the sentence can end. `score` is of both parts, weighted.
ENDING = np.dtype([("cell", "i8"), ("frame", "i8"), ("acoustic", "f8"), ("lm", "f8"), ("score", "f8")])


class DepthFirst:
    """Searches one recording at a time."""

    def __init__(self, space: SearchSpace, options: TwoPassOptions, ranged_nodes: NDArray[np.void]) -> None:
        self._space = space
        self._options = options
        self._ranged_nodes = ranged_nodes
        self._histories = histories_for(space)
        self._work = Work.allocate(len(space.network.nodes), _STATES)
        self.paths_extended = 0

    def search(self, graph: BranchGraph, fine_scores: FineScores) -> NDArray[np.void] | None:
        """Return the segments of the good paths, unless none reaches the end."""
        walk = self._begin(graph)
        waiting = _best_first(walk, np.array([ROOT]))
        while len(waiting):
            known = walk.store.used[0]["hypotheses"]
            walk = self._search_block(self._with_block(walk, waiting, fine_scores), waiting)
            waiting = _best_first(walk, np.append(waiting, np.arange(known, walk.store.used[0]["hypotheses"])))
        self._work = walk.work
        self.paths_extended = int(walk.status[0]["paths_extended"])
        endings = self._endings(walk)
        return trace(walk.block.tracer, walk.store, endings, self._options.lm_weight) if len(endings) else None

    def _begin(self, graph: BranchGraph) -> Walk:
        space = self._space
        options = self._options
        frames = graph.frames[-1]
        self._histories.begin()
        block = Block(
            Tracer.of(space, self._histories, options),
            self._ranged_nodes,
            space.bars_repeats,
            first=0,
            scores=np.zeros((0, space.units.columns), np.float32),
            envelopes=np.full((2, frames + 1), -math.inf),
            thresholds=(float(options.word_envelope), float(options.phone_envelope)),
        )
        store = Store.with_root(len(graph.frames), self._histories.start, graph.first_branch[START + 1])
        reach = int(min(options.boundary_frames, frames))
        return Walk(graph, block, self._work, store, np.zeros(1, STATUS), reach, options.merging)

    def _with_block(self, walk: Walk, waiting: NDArray[np.int64], fine_scores: FineScores) -> Walk:
        """Begin a block at the earliest hypothesis. Hold the scores that its branches can reach, and only those."""
        graph = walk.graph
        block = walk.block
        store = walk.store
        status = walk.status[0]
        start = graph.frames[store.buckets["node"][store.hypotheses["bucket"][waiting]].min()]
        status["block_end"] = min(start + self._options.block_frames, graph.frames[-1] + 1)
        status["root"] = 0
        status["current"] = NONE
        branches = slice(*graph.first_branch[graph.frames.searchsorted([start, status["block_end"]])])
        reached = graph.frames[graph.branches["target"][branches].max()]
        first = int(max(start - walk.reach, 0))
        end = int(min(reached + walk.reach, graph.frames[-1]))
        held = block.first + len(block.scores)
        scores = np.concatenate([block.scores, fine_scores(held, end - held)]) if end > held else block.scores
        return walk._replace(block=block._replace(first=first, scores=scores[first - block.first :]))

    def _search_block(self, walk: Walk, waiting: NDArray[np.int64]) -> Walk:
        while True:
            outcome = descend(walk, waiting)
            self._histories.raise_failure()
            if outcome == DONE:
                return walk
            if outcome == STORE_IS_FULL:
                walk = walk._replace(store=walk.store.grown(walk.work))
            else:
                walk = walk._replace(work=Work.allocate(len(walk.work.places), 2 * len(walk.work.states)))

    def _endings(self, walk: Walk) -> NDArray[np.void]:
        store = walk.store
        endings = []
        buckets = store.buckets[: store.used[0]["buckets"]]
        for bucket in buckets[walk.graph.is_final[buckets["node"]]]:
            lm = self._histories.finish(np.array([bucket["history"]])).item()
            for row in range(bucket["rows"]):
                cell = bucket["first_cell"] + (row + 1) * bucket["width"] - 1
                final = self._space.network.finals.item(store.rows[bucket["first_row"] + row])
                score = final + self._options.weigh(lm)
                if store.cells[cell] + score > -math.inf:
                    endings.append((cell, walk.graph.frames[-1], final, lm, score))
        return np.array(endings, ENDING)


def _best_first(walk: Walk, hypotheses: NDArray[np.int64]) -> NDArray[np.int64]:
    """Keep those that have branches left and are not beaten, with the closest to the word envelope first."""
    records = walk.store.hypotheses
    unfinished = hypotheses[records["branch"][hypotheses] < records["end_branch"][hypotheses]]
    leads = np.empty(len(unfinished))
    measure_leads(walk, unfinished, leads)
    return unfinished[(-leads).argsort(kind="stable")[: np.count_nonzero(leads > -math.inf)]]


def trace(tracer: Tracer, store: Store, endings: NDArray[np.void], lm_weight: float) -> NDArray[np.void]:
    """Return the segments of the paths within the tracer's beam of the best, last first."""
    used = store.used[0]
    scores = store.cells[endings["cell"]] + endings["score"]
    floor = max(scores.max() - tracer.beam, LOWEST_SCORE)
    endings = endings[scores >= floor]
    to_end = np.full(used["cells"], -math.inf)
    to_end[endings["cell"]] = endings["score"]
    latest_first = (-store.buckets["node"][store.hypotheses["bucket"][: used["hypotheses"]]]).argsort()
    words = np.empty(used["tokens"], SEGMENT)
    words = words[: _sweep(tracer, store, latest_first, float(floor), to_end, words)]
    segments = _without_repeats(np.concatenate([words, _last_segments(endings, used["cells"])]))
    segments, nodes = renumbered(segments, _keys_by_time(segments))
    segments["best"][next(distinct_paths(segments, totals(segments, lm_weight), len(nodes)))] = True
    return segments[::-1].copy()


@kernel
def _sweep(
    tracer: Tracer,
    store: Store,
    latest_first: NDArray[np.int64],
    floor: float,
    to_end: NDArray[np.float64],
    segments: NDArray[np.void],
) -> int:
    """Give a segment to each token that is on a good path, or is the best way into a cell on one. Count them."""
    count = 0
    for number in latest_first:
        own = store.hypotheses[number]
        bucket = store.buckets[own["bucket"]]
        for place in range(size(bucket)):
            score = store.tokens[own["first_token"] + place]["score"]
            cell = bucket["first_cell"] + place
            if score + to_end[cell] >= floor or (to_end[cell] > -math.inf and score == store.cells[cell]):
                segments[count] = store.segments[number]
                gain = _fill(tracer, store, number, place, segments[count])
                origin = segments[count]["source"]
                count += 1
                to_end[origin] = max(to_end[origin], gain + to_end[cell])
    return count


@step
def _fill(tracer: Tracer, store: Store, number: Number, place: int, segment: np.void) -> Number:
    """Describe the way from a token's origin to it, and return its whole score."""
    own = store.hypotheses[number]
    parent = store.hypotheses[own["parent"]]
    token = store.tokens[own["first_token"] + place]
    before, after = store.buckets[parent["bucket"]], store.buckets[own["bucket"]]
    gain = token["score"] - store.tokens[parent["first_token"] + token["origin"]]["score"]
    segment["source"] = before["first_cell"] + token["origin"]
    segment["target"] = after["first_cell"] + place
    segment["start"] = before["first_frame"] + token["origin"] % before["width"]
    segment["end"] = after["first_frame"] + place % after["width"]
    segment["acoustic"] = gain - language_score(tracer, segment)
    return gain


def _last_segments(endings: NDArray[np.void], end: int) -> NDArray[np.void]:
    last = np.zeros(len(endings), SEGMENT)
    last["source"], last["target"] = endings["cell"], end
    last["acoustic"] = endings["acoustic"]
    last["lm"] = endings["lm"]
    last["word"] = NO_WORD
    last["leaf"] = NO_LEAF
    last["start"] = last["end"] = endings["frame"]
    return last


def _without_repeats(segments: NDArray[np.void]) -> NDArray[np.void]:
    """Two hypotheses of one bucket can leave the same cell by the same branch."""
    _, firsts = np.unique([segments["source"], segments["target"], segments["leaf"]], return_index=True, axis=1)
    return segments[firsts]


def _keys_by_time(segments: NDArray[np.void]) -> NDArray[np.int64]:
    """Return (2, segment): for each source and target, a number that sorts by frame and then by cell."""
    frames = np.array([segments["start"], segments["end"]], np.int64)
    cells = np.array([segments["source"], segments["target"]])
    return np.asarray(frames * (cells.max() + 1) + cells)
