"""Runs the tensor search over a batch, and reads the results back."""

import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.kernels.gpu import replayable, uses_triton
from torchdecode.results.records import Transcript
from torchdecode.search.beam.tensor import state, steps
from torchdecode.search.beam.tensor.acoustic_look_ahead import StateArcs, fill_pruning_scores
from torchdecode.search.beam.tensor.state import Ends, Hypotheses, Lm, Settings, Tree, Work
from torchdecode.search.core.blanks import Thinning, thin_batch
from torchdecode.search.core.engine import CENSUS_INTERVAL, NO_WORD_END, REACH, STRIDE, TALLY, WORD_END, Frontier
from torchdecode.search.core.histories import OwnHistories
from torchdecode.search.core.reader import ResultReader, Run
from torchdecode.search.core.result import Request
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

Step = Callable[[Tree, Lm, Settings, Work], None]


class _Replays(NamedTuple):
    work: Work
    look_ahead: Callable[[], None]
    search_frame: Callable[[], None]


class _Record(NamedTuple):
    """What comes back from the device. Each is (batch, frame, ...), or (batch, census) for `nodes` and `histories`."""

    offset: Any
    capped: Any
    overflow: Any
    word_ends: Any
    hypotheses: Any
    nodes: Any
    histories: Any
    previous: Any  # From here on, the fields of Ends.
    entry: Any
    leaf: Any
    node: Any
    history: Any
    score: Any


class TensorEngine:
    """Holds the network on one device, and the buffers for the latest batch size. Threads take turns."""

    def __init__(
        self, space: SearchSpace, options: BeamOptions, device: torch.device, tables: tuple[Tree, Lm] | None = None
    ) -> None:
        self._space = space
        self._options = options
        self._device = device
        self._histories = OwnHistories(space)
        self.settings = Settings.of(space, options)
        self.steps = _steps_for(device)
        self.tree, self.lm = tables or (
            state.load_tree(space.network, options, device),
            state.load_lm(space.leaf_ngram, device),
        )
        self.state_arcs = StateArcs.of(space.state_graph, device) if space.state_graph else None
        self._replays: _Replays | None = None
        self._reader = ResultReader(space, self._histories, options)
        self._turn = threading.Lock()

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> "TensorEngine":
        """Return an engine for the space that has this overlay. It shares the LM with this one."""
        tables = state.extend_tree(self.tree, overlay, self._options), self.lm
        return TensorEngine(space, self._options, self._device, tables)

    def look_ahead(self, work: Work) -> None:
        if self.state_arcs:
            fill_pruning_scores(self.state_arcs, work)
        else:
            work.pruning_scores.copy_(work.scores)

    def search_frame(self, work: Work) -> None:
        for step in self.steps:
            step(self.tree, self.lm, self.settings, work)
        work.clock.add_(1)

    @torch.inference_mode()
    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        with self._turn, torch.cuda.device_of(batch.inputs):
            replays = self._prepare(len(batch.lengths))
            watch = _Stopwatch(self._device)
            skips = None
            if self._space.units.blank is not None:
                watch.mark()
                batch, skips = thin_batch(batch, Thinning.of(self._space.units.blank, self._options))
                watch.mark()
            record = self._search(batch, replays, watch)
            frontier = [field.cpu().numpy() for field in replays.work.frontier]
            frames = replays.work.frames.tolist()
            seconds_per_frame = watch.seconds() / max(sum(frames), 1)

            transcripts = []
            for item, searched in enumerate(frames):
                own = _Record._make(field[item] for field in record)
                last = Hypotheses._make(field[item] for field in frontier)
                run = Run(
                    frontier=self._frontier(last, own, searched),
                    tally=self._tally(own, searched)[0],
                    at_last_frame=searched == batch.lengths[item],
                    seconds=searched * seconds_per_frame,
                    skips=skips[item] if skips else None,
                )
                transcripts.append(self._reader.transcript(run, request))
            return transcripts

    def _search(self, batch: ScoreBatch, replays: _Replays, watch: "_Stopwatch") -> _Record:
        """Run every frame, and bring back what they left behind."""
        work = replays.work
        state.begin(work, torch.tensor(batch.lengths), self._histories.start)
        strides = []
        for first in range(0, max(batch.frames, 1), STRIDE):
            self._fill_window(work, batch.block(first, STRIDE + REACH))
            watch.mark()
            replays.look_ahead()
            for _ in range(min(STRIDE, batch.frames - first)):
                replays.search_frame()
            strides.append(_summarise(work.log))
            watch.mark()
        return _Record._make(torch.cat(parts, dim=1).cpu().numpy() for parts in zip(*strides, strict=True))

    def _prepare(self, batch_size: int) -> _Replays:
        if self._replays is None or len(self._replays.work.frames) != batch_size:
            self._replays = None  # Frees the old buffers first.
            work = state.allocate(self.settings, batch_size, self._device)
            state.begin(work, work.lengths, self._histories.start)
            tasks = (functools.partial(task, work) for task in (self.look_ahead, self.search_frame))
            self._replays = _Replays(work, *(replayable(task, self._device) for task in tasks))
        return self._replays

    def _fill_window(self, work: Work, scores: Tensor) -> None:
        """Copy in the next frames. Zeros replace the padding, which may hold anything."""
        window = work.scores.narrow(2, 0, scores.shape[2])
        window.narrow(1, 0, scores.shape[1]).copy_(scores)
        frames = work.clock + torch.arange(window.shape[1], device=self._device)
        window.masked_fill_((frames >= work.lengths.unsqueeze(1)).unsqueeze(2), 0)

    def _frontier(self, last: Any, record: _Record, frames: int) -> Frontier:
        """Pack the word ends, which lie in rows of a fixed length, and add the last hypotheses to them."""
        counts = record.word_ends[:frames]
        live = last.score > -math.inf
        used = np.arange(self.settings.word_ends) < counts[:, None]
        columns = zip(Ends._fields, (getattr(record, name) for name in Ends._fields), steps.close(last), strict=True)
        ends = np.zeros(counts.sum() + live.sum(), WORD_END)
        for name, logged, own in columns:
            ends[name] = np.concatenate([logged[:frames][used], own[live]])
        ends["frame"] = np.repeat(np.arange(frames + 1), [*counts, live.sum()])
        ends["score"] += np.append(record.offset[:frames], 0).cumsum(dtype=np.float64)[ends["frame"]]
        ends["previous"] = np.append(used.cumsum() - 1, NO_WORD_END)[ends["previous"]]
        return Frontier(ends, last.word_hash[live], last.look_ahead[live])

    def _tally(self, record: _Record, frames: int) -> NDArray[np.void]:
        tally = np.zeros(1, TALLY)
        censuses = -(-frames // CENSUS_INTERVAL)
        capped = record.capped[:frames] > 0
        overflow = record.overflow[:frames] > 0
        if self.settings.hypotheses < self._options.max_hypotheses:  # Then the limit is ours, and not the user's.
            overflow = capped | overflow
            capped = np.zeros_like(capped)
        tally["frames"] = frames
        tally["capped_frames"] = capped.sum()
        tally["overflow_frames"] = overflow.sum()
        tally["hypotheses"] = record.hypotheses[:frames].sum()
        tally["word_ends"] = record.word_ends[:frames].sum()
        tally["censuses"] = censuses
        tally["nodes"] = record.nodes[:censuses].sum()
        tally["histories"] = record.histories[:censuses].sum()
        return tally


class _Stopwatch:
    """Adds up the time between pairs of marks. On CUDA they are events, so that marking does not wait."""

    def __init__(self, device: torch.device) -> None:
        self._on_cuda = device.type == "cuda"
        self._marks: list[Any] = []

    def mark(self) -> None:
        self._marks.append(torch.cuda.Event(enable_timing=True) if self._on_cuda else time.process_time())
        if self._on_cuda:
            self._marks[-1].record()

    def seconds(self) -> float:
        """Call this once the device has finished."""
        pairs = zip(self._marks[::2], self._marks[1::2], strict=True)
        return float(sum(start.elapsed_time(end) / 1000 if self._on_cuda else end - start for start, end in pairs))


def _steps_for(device: torch.device) -> Sequence[Step]:
    if uses_triton(device):
        from torchdecode.search.beam.tensor import cuda

        return cuda.STEPS
    return steps.STEPS


def _summarise(log: state.Log) -> _Record:
    """Keep a stride's word ends, and reduce its lists of survivors to counts."""

    def count_distinct(values: Tensor) -> Tensor:
        ordered = values.unflatten(1, (-1, CENSUS_INTERVAL)).select(2, 0).sort(dim=2).values
        return (torch.nn.functional.pad(ordered, (1, 0), value=-1).diff(dim=2) != 0).sum(dim=2)

    kept = (field.clone() for field in (log.offset, log.capped, log.overflow, log.word_ends))
    counts = (log.nodes >= 0).sum(dim=2), count_distinct(log.nodes), count_distinct(log.histories)
    return _Record._make([*kept, *counts, *(field.clone() for field in log.ends)])
