"""A pass takes one recording's scores through an engine on the CPU, in pieces of any size."""

import dataclasses
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.defaults import PLAIN_BATCH_SIZE
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels import simd
from torchdecode.base.kernels.buffers import Pool, record, with_room
from torchdecode.results.records import Transcript
from torchdecode.search.core import blanks
from torchdecode.search.core.engine import REACH, STRIDE, Engine, ThinningEngine
from torchdecode.search.core.handover import BLOCK_FRAMES, SparseScores, blocks_on_cpu, possible_scores
from torchdecode.search.core.look_ahead import PHONEME_FRAMES, adapted, startable_phones
from torchdecode.search.core.reader import ResultReader, Run
from torchdecode.search.core.result import Partial, Request, result_of
from torchdecode.search.core.search import SearchState, cannot_stream
from torchdecode.search.options import BeamOptions, SearchOptions
from torchdecode.search.space.acoustic_look_ahead import fill_pruning_scores
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

Options = TypeVar("Options", bound=SearchOptions)

_KEPT_FRAMES = 128  # Of CTC scores, that are thinned out at a time for an engine that does not do so itself.
_WIDENING = 2
_NO_PROGRESS = record(blanks.PROGRESS)


class SearchPass(ABC):
    """Call `begin`, then `step` any number of times, then `end`. After that it can serve another recording."""

    waiting = 0  # Frames that it has taken, and not yet searched.

    def __init__(self, engine: Engine, space: SearchSpace, options: SearchOptions) -> None:
        self._engine = engine
        self._reader = ResultReader(space, engine.histories, options)
        self._columns = space.units.columns
        self._nothing = np.empty((0, self._columns), np.float32)

    def begin(self, stride: int | None = None) -> None:
        """stride: the most frames that wait to be searched together. Fewer answer sooner, and prune a little worse."""
        self._stride = min(stride or STRIDE, STRIDE)
        self._alive = True
        self._seconds = 0.0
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
        return self._nothing

    def end(self, request: Request) -> Transcript:
        return self.end_with(self._nothing, request)

    def end_with(self, scores: NDArray[np.float32], request: Request) -> Transcript:
        """Take the last scores, and end."""
        started = time.thread_time()
        self._take(scores)
        self._flush()
        run = Run(self._engine.frontier(), self._engine.tally[0], self._alive, self._seconds, self._skips())
        return self._reader.transcript(run, request, started)

    @abstractmethod
    def _take(self, scores: NDArray[np.float32]) -> None: ...

    def _flush(self) -> None:  # noqa: B027
        """Search the frames that are still waiting."""

    def _skips(self) -> blanks.Skips | None:
        """Describe the frames that the engine never saw."""
        return None


class PassState:
    """A `SearchState` for a score matrix. It borrows a pass until it is closed."""

    def __init__(self, pool: Pool[SearchPass], space: SearchSpace, stride: int | None) -> None:
        self._pool = pool
        self._units = space.units
        self._has_grammar = bool(space.grammar)
        self._block = stride or 0
        self._quiet_frames = 0
        self._pass = pool.take()
        self._pass.begin(stride)
        self.take_back = self._pass.take_back
        self.finish = self._pass.end

    def accept(self, frames: NDArray[np.float32]) -> None:
        self._pass.step(frames)
        self._quiet_frames = self._units.count_quiet(frames, self._quiet_frames)

    def partial(self) -> Partial:
        best = self._pass.peek()
        if not self._units.MODELS_PAUSES:
            return best._replace(quiet_frames=self._quiet_frames)
        waiting = self._pass.waiting  # A pause goes on through these, if their scores say so.
        in_pause = best.quiet_frames + (waiting if best.quiet_frames and self._quiet_frames >= waiting else 0)
        # A grammar's best path takes speech outside it for a pause, so there the scores must agree, to within a block.
        most = self._quiet_frames and self._quiet_frames + self._block if self._has_grammar else in_pause
        return best._replace(quiet_frames=min(in_pause, most))

    def close(self) -> None:
        self._pool.give_back(self._pass)


def pass_for(engine: Engine, space: SearchSpace, options: SearchOptions) -> SearchPass:
    if space.units.blank is None:
        return _LookAheadPass(engine, space, options)
    return _BlankSkippingPass(engine, space, options)


def search_batch(pool: Pool[SearchPass], batch: ScoreBatch, request: Request) -> list[Transcript]:
    """Search whole recordings. Each engine has caches of its own, so a batch that fills a GPU is taken in parts."""
    if batch.ready is not None:
        return _search_one_by_one(pool, batch.ready, batch.lengths, request)
    items = range(len(batch.lengths))
    if len(items) <= PLAIN_BATCH_SIZE:
        return _search_side_by_side(pool, batch, request)
    parts = (batch.select(items[first : first + PLAIN_BATCH_SIZE]) for first in items[::PLAIN_BATCH_SIZE])
    return [transcript for part in parts for transcript in _search_side_by_side(pool, part, request)]


def widened(options: Options) -> Options:
    beams = {"beam": _WIDENING * options.beam, "word_beam": _WIDENING * options.word_beam}
    return dataclasses.replace(options, **beams, max_hypotheses=_WIDENING**2 * options.max_hypotheses)  # type: ignore[arg-type]


def recovered(
    found: list[Transcript], wider: Pool[SearchPass], batch: ScoreBatch, request: Request
) -> list[Transcript]:
    """Search those again that have dropped a sure token.

    A new word's spelling was pruned there while it still began like a known word, and what follows may be lost too.
    """
    return [
        search_batch(wider, batch.select([item]), request)[0] if result_of(one).has_dropped else one
        for item, one in enumerate(found)
    ]


def _search_one_by_one(
    pool: Pool[SearchPass], scores: NDArray[np.float32], lengths: list[int], request: Request
) -> list[Transcript]:
    search_pass = pool.take()
    transcripts = []
    for item, length in enumerate(lengths):
        search_pass.begin()
        transcripts.append(search_pass.end_with(scores[item, :length], request))
    pool.give_back(search_pass)
    return transcripts


def _search_side_by_side(pool: Pool[SearchPass], batch: ScoreBatch, request: Request) -> list[Transcript]:
    """Each block of scores is computed once, for them all."""
    passes = [pool.take() for _ in batch.lengths]
    for search_pass in passes:
        search_pass.begin()
    skipping = [search_pass for search_pass in passes if isinstance(search_pass, _BlankSkippingPass)]
    if skipping and not batch.inputs.is_cpu:
        _thin_on_device(skipping, batch)
    else:
        for first, block in blocks_on_cpu(batch):
            for search_pass, scores, length in zip(passes, block, batch.lengths, strict=True):
                search_pass.step(scores[: max(length - first, 0)])
    transcripts = [search_pass.end(request) for search_pass in passes]
    for search_pass in passes:
        pool.give_back(search_pass)
    return transcripts


def _thin_on_device(passes: list["_BlankSkippingPass"], batch: ScoreBatch) -> None:
    thinned, skips = blanks.thin_batch(batch, passes[0].thinning)
    for search_pass, scores, frames, own in zip(passes, possible_scores(thinned), thinned.lengths, skips, strict=True):
        search_pass.take_thinned(scores, frames, own)


class _LookAheadPass(SearchPass):
    """Holds frames back until there are some to look ahead at, for the acoustic and the phoneme look-ahead."""

    def __init__(self, engine: Engine, space: SearchSpace, options: SearchOptions) -> None:
        super().__init__(engine, space, options)
        self._space = space
        self._graph = space.state_graph
        self._phoneme_beam = options.phoneme_beam if isinstance(options, BeamOptions) else math.inf
        self._reach = max(REACH, PHONEME_FRAMES) if self._phoneme_beam < math.inf else REACH
        padded_columns = simd.round_up(self._columns)
        self._scores, self._pruning_scores = simd.aligned((2, STRIDE + self._reach, padded_columns))
        self._scores[:] = -np.inf
        self._unknown_heuristic, self._closing_heuristic, self._scratch = simd.aligned((3, padded_columns))
        if self._graph:
            self._closing_heuristic[:] = self._graph.closing

    def begin(self, stride: int | None = None) -> None:
        super().begin(stride)
        self.waiting = 0  # They are at the start of the scores.

    def take_back(self) -> NDArray[np.float32]:
        scores = np.array(self._scores[: self.waiting, : self._columns])
        self.waiting = 0
        return scores

    def _take(self, scores: NDArray[np.float32]) -> None:
        window = self._stride + self._reach
        while len(scores):
            if self.waiting == window:
                self._search_stride()
            count = min(len(scores), window - self.waiting)
            self._scores[self.waiting : self.waiting + count, : scores.shape[1]] = scores[:count]
            self.waiting += count
            scores = scores[count:]

    def _flush(self) -> None:
        if self.waiting > self._stride + REACH:
            self._search_stride()
        self._search(self.waiting, self._closing_heuristic)

    def _search_stride(self) -> None:
        self._search(self._stride, self._unknown_heuristic)
        self.waiting -= self._stride
        self._scores[: self.waiting] = self._scores[self._stride : self._stride + self.waiting]

    def _search(self, frames: int, heuristic: NDArray[np.float32]) -> None:
        """heuristic: (state,) for what follows the last frame that is looked at."""
        if not (frames and self._alive):
            return
        scores = pruning_scores = self._scores[: self.waiting]
        if self._graph:
            pruning_scores = self._pruning_scores
            fill_pruning_scores(self._graph, scores[: frames + REACH], heuristic, pruning_scores, self._scratch)
        startable = None
        if self._phoneme_beam < math.inf:
            startable = startable_phones(self._space.hmm_topology, scores, self._phoneme_beam)
        self._alive = self._engine.advance(scores[:frames], pruning_scores[:frames], startable)


class _BlankSkippingPass(SearchPass):
    """Skips the frames that are surely blank."""

    def __init__(self, engine: Engine, space: SearchSpace, options: SearchOptions) -> None:
        super().__init__(engine, space, options)
        self.thinning = blanks.Thinning.of(space.units, options)
        self._thinner = blanks.Thinner(self.thinning, np.zeros(2, blanks.PROGRESS), np.zeros(BLOCK_FRAMES, np.int32))
        self._kept = simd.aligned((_KEPT_FRAMES, simd.round_up(self._columns)))
        self._kept[:] = -np.inf
        self._advance = engine.thin_and_advance if isinstance(engine, ThinningEngine) else self._thin_and_advance

    def begin(self, stride: int | None = None) -> None:
        super().begin(stride)
        self._thinner.progress[0] = _NO_PROGRESS
        self._thinner.places[0] = self._frames = 0

    def _take(self, scores: NDArray[np.float32]) -> None:
        self._frames += len(scores)
        if self._frames >= len(self._thinner.places):
            self._thinner = self._thinner._replace(places=with_room(self._thinner.places, self._frames + 1))
        self._alive = self._alive and self._advance(self._thinner, self._kept[0], np.ascontiguousarray(scores))

    def _thin_and_advance(self, thinner: blanks.Thinner, _: object, scores: NDArray[np.float32]) -> bool:
        for first in range(0, len(scores), _KEPT_FRAMES):
            kept = self._kept[: blanks.thin_frames(thinner, scores[first : first + _KEPT_FRAMES], self._kept)]
            if not self._engine.advance(kept, kept):
                return False
        return True

    def take_thinned(self, sparse: SparseScores, frames: int, skips: blanks.Skips) -> None:
        """Search a whole recording, of which `frames` were kept."""
        started = time.thread_time()
        self._thinner = self._thinner._replace(places=skips.frames[: frames + 1].copy())
        self._thinner.progress["kept"] = frames
        self._thinner.progress["skipped_score"] = skips.score
        for first in range(0, frames, _KEPT_FRAMES):
            own = slice(*sparse.frames.searchsorted([first, first + _KEPT_FRAMES]))
            block = self._kept[: frames - first]
            block.fill(-np.inf)
            block[sparse.frames[own] - first, sparse.columns[own]] = sparse.scores[own]
            self._alive = self._alive and self._engine.advance(block, block)
        self._seconds += time.thread_time() - started

    def _skips(self) -> blanks.Skips:
        _, kept, skipped_score, *_ = self._thinner.progress.item(0)
        return blanks.Skips(self._thinner.places[: kept + 1].copy(), skipped_score)


class CompiledSearch(ABC, Generic[Options]):
    def __init__(self, space: SearchSpace, options: Options, engine: str, *, has_overlay: bool = False) -> None:
        if engine not in ("auto", "compiled"):
            raise ArgumentError(f"the {options.SEARCH} search has only the compiled engine, got {engine!r}")
        self.space = space if has_overlay else adapted(space, options)
        self._options = options
        self._passes = Pool(partial(_new_pass, self.new_engine, self.space, options))
        self._wider_passes = Pool(lambda: _new_pass(self.new_engine, self.space, widened(options)))

    @staticmethod
    @abstractmethod
    def new_engine(space: SearchSpace, options: Options) -> Engine: ...

    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        return recovered(search_batch(self._passes, batch, request), self._wider_passes, batch, request)

    def start(self, stride: int | None = None) -> SearchState:
        raise cannot_stream(self._options.SEARCH)

    def takes_batches(self, device: torch.device) -> bool:
        return False

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> Self:
        return type(self)(space, self._options, "compiled", has_overlay=True)


def _new_pass(new_engine: Callable[[SearchSpace, Options], Engine], space: SearchSpace, options: Options) -> SearchPass:
    return pass_for(new_engine(space, options), space, options)
