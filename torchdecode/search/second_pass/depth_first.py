"""The second pass: a depth-first search of the word graph, a block of frames at a time. Sections are the paper's."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from torchdecode.network.space import SearchSpace
from torchdecode.search.histories import histories_for
from torchdecode.search.options import SearchOptions
from torchdecode.search.second_pass.branches import START, Branch, BranchGraph
from torchdecode.search.second_pass.buckets import Bucket, Cell, Ending, Hypothesis, trace
from torchdecode.search.second_pass.forward import NO_ROOM, WORDS, Boundary, Scene, Work, propagate
from torchdecode.search.segments import Tracer

FineScores = Callable[[int, int], NDArray[np.float32]]  # From a first frame and a count to (frame, column).

_STATES = 512  # Room to begin with.


class DepthFirst:
    """Searches one recording at a time."""

    def __init__(self, space: SearchSpace, options: SearchOptions, ranged_nodes: NDArray[np.void]) -> None:
        self._space, self._options, self._ranged_nodes = space, options, ranged_nodes
        self._histories = histories_for(space)
        self._work = Work.with_room(len(space.network.nodes), _STATES)
        self.paths_extended = 0

    def search(self, graph: BranchGraph, fine_scores: FineScores) -> NDArray[np.void] | None:
        """Return the segments of the good paths, unless none reaches the end."""
        self._begin(graph)
        self._buckets: dict[tuple[int, int, bytes], Bucket] = {}
        waiting: list[Hypothesis | None] = [None]  # Before the first branch.
        while waiting:
            self._block_end = min(map(self._frame, waiting)) + self._options.block_frames
            self._load_block(waiting, fine_scores)
            self._later = [one for one in waiting if self._frame(one) >= self._block_end]
            for hypothesis in waiting:
                if self._frame(hypothesis) < self._block_end:
                    self._descend(hypothesis)
            waiting = self._prune_between_blocks()
        endings, self._buckets = list(self._endings()), {}
        return trace(endings, self._options.graph_beam, self._options.lm_weight) if endings else None

    def _begin(self, graph: BranchGraph) -> None:
        space, options = self._space, self._options
        self._histories.begin()
        self._graph, self.paths_extended = graph, 0
        self._scene = Scene(
            Tracer.of(space, self._histories, options),
            self._ranged_nodes,
            space.bars_repeats,
            first=0,
            scores=np.zeros((0, space.columns), np.float32),
            envelopes=np.full((2, graph.frames[-1] + 1), -math.inf),
            thresholds=(float(options.word_envelope), float(options.phone_envelope)),
        )

    def _frame(self, hypothesis: Hypothesis | None) -> int:
        return self._graph.frames[hypothesis.bucket.node if hypothesis else START]

    def _window(self, frame: int) -> tuple[int, int]:
        """Return the frames within the uncertainty of a first-pass boundary."""
        reach = self._options.boundary_frames
        return int(max(frame - reach, 0)), int(min(frame + reach, self._graph.frames[-1])) + 1

    def _load_block(self, waiting: list[Hypothesis | None], fine_scores: FineScores) -> None:
        """Hold the scores that this block's branches can reach, and only those."""
        frames, scene, start = self._graph.frames, self._scene, min(map(self._frame, waiting))
        nodes = range(bisect_left(frames, start), bisect_left(frames, self._block_end))
        reached = max(frames[branch.target] for node in nodes for branch in self._graph.branches[node])
        first, end, held = self._window(start)[0], self._window(reached)[1] - 1, scene.first + len(scene.scores)
        new = [fine_scores(held, end - held)] if end > held else []
        self._scene = scene._replace(first=first, scores=np.concatenate([scene.scores, *new])[first - scene.first :])

    def _descend(self, root: Hypothesis | None) -> None:
        """Try every path on from a hypothesis, until it is pruned or leaves the block."""
        stack = [self._children(root)]
        while stack:
            if (child := next(stack[-1], None)) is None:
                stack.pop()
            elif self._frame(child) < self._block_end:
                stack.append(self._children(child))
            else:
                self._later.append(child)

    def _children(self, parent: Hypothesis | None) -> Iterator[Hypothesis]:
        if parent:
            node, history, before = parent.bucket.node, parent.bucket.history, self._survivors(parent)
        else:
            node, history, before = START, self._histories.start, Boundary(np.zeros(0, "i4"), 0, np.zeros((0, 1)))
        for branch in self._graph.branches[node]:
            if branch.target != self._graph.end and (child := self._extend(parent, before, history, branch)):
                yield child

    def _extend(self, parent: Hypothesis | None, before: Boundary, history: int, branch: Branch) -> Hypothesis | None:
        """Follow a branch (section 2), and return the new hypothesis unless its bucket dominates it (2.2)."""
        self.paths_extended += 1
        first, end = self._window(self._graph.frames[branch.target])
        while (count := propagate(self._scene, self._work, before, history, branch.leaf, first, end)) == NO_ROOM:
            self._work = Work.with_room(len(self._work.places), 2 * len(self._work.states))
        self._histories.raise_failure()
        if not count:
            return None
        nodes, segment = self._work.ends[:count], self._work.segment.item()
        arrivals = self._work.arrivals[: count * (end - first)].reshape(count, -1)
        scores, key = arrivals["score"].copy(), (branch.target, segment[-1], nodes.tobytes())
        if (bucket := self._buckets.get(key)) is None:
            nothing = Boundary(nodes.copy(), first, np.full(scores.shape, -math.inf))
            bucket = self._buckets[key] = Bucket(*key[:2], nothing)
        bucket.arrivals.append(child := Hypothesis(bucket, parent, segment, scores, arrivals["origin"].copy()))
        dominated = self._options.merging and not (scores > bucket.best.scores).any()
        np.maximum(bucket.best.scores, scores, out=bucket.best.scores)
        return None if dominated else child

    def _survivors(self, hypothesis: Hypothesis) -> Boundary:
        """Leave out the scores that a rival in its bucket has beaten, or that the word envelope has left behind."""
        best, scores = hypothesis.bucket.best, hypothesis.scores
        floor = self._envelope(best) - self._options.word_envelope
        if self._options.merging:
            floor = np.maximum(floor, best.scores)
        return best._replace(scores=np.where(scores >= floor, scores, -math.inf))

    def _envelope(self, boundary: Boundary) -> NDArray[np.float64]:
        return self._scene.envelopes[WORDS, boundary.first : boundary.first + boundary.scores.shape[1]]

    def _prune_between_blocks(self) -> list[Hypothesis | None]:
        """Keep what the finished block has not beaten since (2.3), with the closest to the envelope first."""
        leads = []
        for hypothesis in filter(None, self._later):
            left = self._survivors(hypothesis)
            best = left.scores.max(axis=0)
            if (alive := best > -math.inf).any():
                leads.append(((best[alive] - self._envelope(left)[alive]).max(), hypothesis))
        return [hypothesis for _, hypothesis in sorted(leads, key=lambda pair: -pair[0])]

    def _endings(self) -> Iterator[Ending]:
        last_nodes = {node for node, own in enumerate(self._graph.branches) if self._graph.end in dict(own).values()}
        for bucket in self._buckets.values():
            if bucket.node in last_nodes:
                lm, (nodes, _, scores) = self._histories.finish(np.array([bucket.history])).item(), bucket.best
                for row, final in enumerate(self._space.network.finals[nodes].tolist()):
                    if scores[row, -1] + (score := final + self._options.weigh(lm)) > -math.inf:
                        yield Ending(Cell(bucket, row, scores.shape[1] - 1), final, lm, score)
