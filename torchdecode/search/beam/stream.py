"""One recording's beam search, fed its scores in pieces of any size."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from torchdecode.kernels import simd
from torchdecode.network.acoustic_look_ahead import fill_prospects
from torchdecode.network.space import SearchSpace
from torchdecode.results import Transcript
from torchdecode.search.beam import outcome
from torchdecode.search.beam.engine import REACH, STRIDE, Engine
from torchdecode.search.options import SearchOptions
from torchdecode.search.path import to_transcript


class BeamStream:
    """Call `begin`, then `step` any number of times, then `end`. After that it can serve another recording."""

    def __init__(self, space: SearchSpace, options: SearchOptions, engine: Engine) -> None:
        self._space, self._options, self._engine = space, options, engine
        width = simd.round_up(space.state_count)
        self._scores, self._prospects = simd.aligned((2, STRIDE + REACH, width))
        self._scores[:] = -np.inf
        self._unknown_outlook, self._scratch = simd.aligned((2, width))
        self._closing_outlook = space.state_graph.closing.copy()

    def begin(self) -> None:
        self._waiting, self._alive, self._seconds = 0, True, 0.0
        self._engine.begin()

    def step(self, scores: NDArray[np.floating]) -> None:
        """Take more (frame, state) log likelihoods, which the caller has checked."""
        with self._timed():
            while len(scores):
                if self._waiting == STRIDE + REACH:
                    self._search(STRIDE, self._unknown_outlook)
                    self._scores[:REACH], self._waiting = self._scores[STRIDE:], REACH
                count = min(len(scores), STRIDE + REACH - self._waiting)
                self._scores[self._waiting : self._waiting + count, : scores.shape[1]] = scores[:count]
                self._waiting, scores = self._waiting + count, scores[count:]

    def end(self, frame_seconds: float) -> Transcript:
        with self._timed():
            self._search(self._waiting, self._closing_outlook)
            frontier, word_ends = self._engine.frontier(), self._engine.word_ends
            path = outcome.best_path(self._space, self._options, frontier, word_ends, at_last_frame=self._alive)
        effort = outcome.effort(self._engine.tally[0], self._seconds)
        return to_transcript(path, self._space, self._options, frame_seconds, effort)

    def _search(self, frames: int, outlook: NDArray[np.float32]) -> None:
        if frames and self._alive:
            fill_prospects(
                self._space.state_graph, self._scores[: self._waiting], outlook, self._prospects, self._scratch
            )
            self._alive = self._engine.advance(self._scores[:frames], self._prospects[:frames])

    @contextmanager
    def _timed(self) -> Iterator[None]:
        started = time.thread_time()
        yield
        self._seconds += time.thread_time() - started
