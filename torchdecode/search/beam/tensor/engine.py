"""Runs the tensor search over a batch, by the kernels or by their twins, and reads the results."""

from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.kernels.gpu import Stopwatch, kernel_or_twin
from torchdecode.results.records import Transcript
from torchdecode.search.beam.tensor.raw_lattice import RawLattice, bring_back, ending_slack
from torchdecode.search.beam.tensor.room import Room
from torchdecode.search.beam.tensor.tables import Tables
from torchdecode.search.beam.tensor.twin import lattice as twin_lattice
from torchdecode.search.beam.tensor.twin import search as twin_search
from torchdecode.search.beam.tensor.windows import Window, windows
from torchdecode.search.core.blanks import Thinning, thin_batch
from torchdecode.search.core.engine import TALLY
from torchdecode.search.core.histories import OwnHistories
from torchdecode.search.core.reader import ResultReader, Run
from torchdecode.search.core.result import Request
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

_CPU = torch.device("cpu")
_TRIAL_FRAMES = 4
_TRIAL_BEAM = 20.0  # A wide one would make the trial long.
_TRIAL_TOLERANCE = 0.01

Windows = Callable[[], Iterable[Window]]  # From the start, each time.


class TensorEngine:
    """Holds the network on one device. A search has its own buffers, so threads can share it."""

    def __init__(self, space: SearchSpace, options: BeamOptions, tables: Tables) -> None:
        self._space = space
        self._options = options
        self.tables = tables
        self._reader = ResultReader(space, OwnHistories(space), options, has_few_word_ends=True)
        self._room = Room.at_first(options.max_hypotheses)  # What the kernels last needed.

    @classmethod
    def on(cls, device: torch.device, space: SearchSpace, options: BeamOptions) -> "TensorEngine":
        """Where there are kernels, they must first pass a trial."""
        engine = cls(space, options, Tables.of(space, options, device))
        kernel_or_twin(device, engine._try_kernels, lambda: None)
        return engine

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> "TensorEngine":
        """Return an engine for the space that has this overlay. It shares the LM with this one."""
        return TensorEngine(space, self._options, self.tables.with_overlay(space, self._options, overlay))

    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        return [self._reader.transcript(run, request) for run in self.runs(batch)]

    @torch.inference_mode()
    def runs(self, batch: ScoreBatch) -> list[Run]:
        """Do all that needs the device."""
        device = self.tables.device
        with torch.cuda.device_of(self.tables.tree.state):
            watch = Stopwatch(device)
            skips = None
            if self._space.units.blank is not None:
                batch, skips = thin_batch(batch, Thinning.of(self._space.units, self._options))
            lengths = torch.tensor(batch.lengths, dtype=torch.int32, device=device)
            raw = self.search(partial(windows, batch, watch), lengths, batch.frames)
            frontiers = bring_back(raw, self.worth_keeping(raw, lengths, batch.frames))
            tallies = raw.tally.cpu().numpy().view(TALLY)[:, 0]
            frames = tallies["frames"].tolist()
            seconds_per_frame = watch.stop() / max(sum(frames), 1)

        runs = []
        for item, (frontier, searched) in enumerate(zip(frontiers, frames, strict=True)):
            at_last_frame = searched == batch.lengths[item]
            own_skips = skips[item] if skips else None
            runs.append(Run(frontier, tallies[item], at_last_frame, searched * seconds_per_frame, own_skips))
        return runs

    def search(self, windows: Windows, lengths: Tensor, frames: int) -> RawLattice:
        return kernel_or_twin(
            lengths.device,
            lambda: self._search_by_kernels(self.tables, windows, lengths, frames),
            lambda: twin_search.search(self.tables, windows(), lengths),
        )

    def worth_keeping(self, raw: RawLattice, lengths: Tensor, frames: int) -> Tensor:
        """Return bool (batch, room). A CTC search makes few word ends, and its rivals may need any of them."""
        if self._space.of_tokens:
            return raw.before(raw.size)
        slack = ending_slack(self.tables, raw, lengths)
        arguments = self.tables, raw, raw.frame_starts(frames), slack

        def by_kernel() -> None:
            from torchdecode.search.beam.tensor.cuda import lattice

            lattice.pass_slack_back(*arguments)

        kernel_or_twin(slack.device, by_kernel, partial(twin_lattice.pass_slack_back, *arguments))
        return slack >= 0

    def _search_by_kernels(self, tables: Tables, windows: Windows, lengths: Tensor, frames: int) -> RawLattice:
        """A search that lacked room starts again with more, so the room changes no result."""
        from torchdecode.search.beam.tensor.cuda import search

        room = self._room
        while True:
            raw, needed = search.search(tables, windows(), lengths, frames, room)
            if needed == room:
                return raw
            room = self._room = needed

    @torch.inference_mode()
    def _try_kernels(self) -> None:
        """Search a few frames of noise, and compare the result with the twin's on the CPU."""
        shape = (1, _TRIAL_FRAMES, self._space.units.columns)
        scores = -20 * torch.rand(shape, generator=torch.Generator().manual_seed(0))
        lengths = torch.tensor([_TRIAL_FRAMES], dtype=torch.int32)
        rules = self.tables.rules._replace(beam=_TRIAL_BEAM, word_beam=_TRIAL_BEAM)
        on_cpu = Tables.of(self._space, self._options, _CPU)._replace(rules=rules)
        expected = twin_search.search(on_cpu, [Window(0, scores)], lengths)

        device = self.tables.device
        window = Window(0, scores.to(device))
        tables = self.tables._replace(rules=rules)
        found = self._search_by_kernels(tables, lambda: [window], lengths.to(device), _TRIAL_FRAMES)
        expected_best, found_best = (
            raw.ends.score[0, int(raw.first_last) : int(raw.size)].max().item() for raw in (expected, found)
        )
        if not abs(found_best - expected_best) < _TRIAL_TOLERANCE:
            raise RuntimeError(f"a trial search scored {found_best:.3f}, and its twin {expected_best:.3f}")
