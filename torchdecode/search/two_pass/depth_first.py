"""The second pass: feeds the depth-first walk a block of frames at a time, and owns its buffers."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from torchdecode.search.core.histories import histories_for
from torchdecode.search.core.segments import Tracer
from torchdecode.search.space.space import SearchSpace
from torchdecode.search.two_pass.branches import START, BranchGraph
from torchdecode.search.two_pass.buckets import NONE, ROOT, Store
from torchdecode.search.two_pass.descent import DONE, STATUS, STORE_IS_FULL, Walk, descend, measure_leads
from torchdecode.search.two_pass.forward import Block, Work
from torchdecode.search.two_pass.good_paths import ENDING, trace
from torchdecode.search.two_pass.options import TwoPassOptions

FineScores = Callable[[int, int], NDArray[np.float32]]  # From a first frame and a count to (frame, column).

_STATES = 512  # Room to begin with.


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
