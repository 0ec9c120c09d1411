"""One recording's beam search, fed its scores in pieces of any size."""

import math
import time
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.kernels import simd
from torchdecode.results.records import Transcript
from torchdecode.search.core import blanks
from torchdecode.search.core.engine import REACH, STRIDE, Engine
from torchdecode.search.core.handover import BLOCK_FRAMES
from torchdecode.search.core.look_ahead import PHONEME_FRAMES, startable_phones
from torchdecode.search.core.reader import ResultReader, Run
from torchdecode.search.core.result import Partial, Request
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.acoustic_look_ahead import fill_pruning_scores
from torchdecode.search.space.space import SearchSpace


def feeder_for(engine: Engine, space: SearchSpace, options: SearchOptions) -> "Feeder":
    if isinstance(space.units, Tokens):
        return CtcFeeder(space, options, engine, space.units.blank)
    return HmmFeeder(space, options, engine, space.units)


class Feeder(ABC):
    """Call `begin`, then `step` any number of times, then `end`. After that it can serve another recording."""

    def __init__(self, space: SearchSpace, options: SearchOptions, engine: Engine) -> None:
        self._options, self._engine, self._reader = options, engine, ResultReader(space, engine.histories, options)
        self._columns = space.columns

    def begin(self, stride: int | None = None) -> None:
        """stride: the most frames that wait to be searched together. Fewer answer sooner, and prune a little worse."""
        self._alive, self._seconds, self._stride = True, 0.0, min(stride or STRIDE, STRIDE)
        self._engine.begin()

    def step(self, scores: NDArray[np.float32]) -> None:
        """Take more (frame, column) scores, which the caller has checked."""
        started = time.thread_time()
        self._take(scores)
        self._seconds += time.thread_time() - started

    def peek(self) -> Partial:
        return self._reader.partial(self._engine.frontier())

    def take_back(self) -> NDArray[np.float32]:
        """Return the scores that are still waiting, which `end` will then leave out."""
        return np.empty((0, self._columns), np.float32)

    def end(self, request: Request) -> Transcript:
        started, engine = time.thread_time(), self._engine
        self._flush()
        frontier, seconds = engine.frontier(), self._seconds + time.thread_time() - started
        return self._reader.transcript(Run(frontier, engine.tally[0], self._alive, seconds, self._skips()), request)

    @abstractmethod
    def _take(self, scores: NDArray[np.float32]) -> None: ...

    def _flush(self) -> None:  # noqa: B027
        """Search the frames that are still waiting."""

    def _skips(self) -> blanks.Skips | None:
        """Describe the frames that the engine never saw."""
        return None


class HmmFeeder(Feeder):
    """Adds the acoustic and the phoneme look-ahead."""

    def __init__(self, space: SearchSpace, options: SearchOptions, engine: Engine, topology: Topology) -> None:
        super().__init__(space, options, engine)
        self._topology, self._graph = topology, space.state_graph
        self._looks_at_phones = options.phoneme_beam < math.inf
        self._reach = max(REACH, PHONEME_FRAMES) if self._looks_at_phones else REACH
        self._scores, self._pruning_scores = simd.aligned((2, STRIDE + self._reach, simd.round_up(space.columns)))
        self._scores[:] = -np.inf
        self._unknown_heuristic, self._closing_heuristic, self._scratch = simd.aligned((3, self._scores.shape[1]))
        if self._graph:
            self._closing_heuristic[:] = self._graph.closing

    def begin(self, stride: int | None = None) -> None:
        super().begin(stride)
        self._waiting = 0

    def take_back(self) -> NDArray[np.float32]:
        waiting, self._waiting = self._waiting, 0
        return np.array(self._scores[:waiting, : self._columns])

    def _take(self, scores: NDArray[np.float32]) -> None:
        while len(scores):
            if self._waiting == self._stride + self._reach:
                self._search_stride()
            count = min(len(scores), self._stride + self._reach - self._waiting)
            self._scores[self._waiting : self._waiting + count, : scores.shape[1]] = scores[:count]
            self._waiting, scores = self._waiting + count, scores[count:]

    def _flush(self) -> None:
        if self._waiting > self._stride + REACH:
            self._search_stride()
        self._search(self._waiting, self._closing_heuristic)

    def _search_stride(self) -> None:
        self._search(self._stride, self._unknown_heuristic)
        self._waiting -= self._stride
        self._scores[: self._waiting] = self._scores[self._stride : self._stride + self._waiting]

    def _search(self, frames: int, heuristic: NDArray[np.float32]) -> None:
        if not (frames and self._alive):
            return
        scores, startable = self._scores[: self._waiting], None
        if self._graph:
            fill_pruning_scores(self._graph, scores[: frames + REACH], heuristic, self._pruning_scores, self._scratch)
        if self._looks_at_phones:
            startable = startable_phones(self._topology, scores, self._options.phoneme_beam)
        pruning_scores = self._pruning_scores if self._graph else scores
        self._alive = self._engine.advance(scores[:frames], pruning_scores[:frames], startable)


class CtcFeeder(Feeder):
    """Skips the frames that are surely blank."""

    def __init__(self, space: SearchSpace, options: SearchOptions, engine: Engine, blank: int) -> None:
        super().__init__(space, options, engine)
        self._blank, self._progress = blank, np.zeros(1, blanks.PROGRESS)
        self._kept = simd.aligned((BLOCK_FRAMES, simd.round_up(space.columns)))
        self._kept[:] = -np.inf

    def begin(self, stride: int | None = None) -> None:
        super().begin(stride)
        self._progress[0] = (0, 0.0, False)
        self._places: list[NDArray[np.int32]] = []  # Where each frame that was kept stood.

    def _take(self, scores: NDArray[np.float32]) -> None:
        for first in range(0, len(scores), BLOCK_FRAMES):
            if self._alive:
                block = np.ascontiguousarray(scores[first : first + BLOCK_FRAMES])
                places, token_beam = np.empty(len(block), np.int32), float(self._options.token_beam)
                count = blanks.thin_frames(block, self._blank, token_beam, self._progress, self._kept, places)
                self._places.append(places[:count])
                self._alive = self._engine.advance(self._kept[:count], self._kept[:count])

    def _skips(self) -> blanks.Skips:
        frames, skipped_score, _ = self._progress.item()
        return blanks.Skips(np.concatenate([*self._places, np.array([frames], np.int32)]), skipped_score)
