"""The beam search as a `Search`. It picks an engine for each batch, and keeps engines between calls."""

import threading
from functools import partial

import torch

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.buffers import Pool
from torchdecode.base.kernels.gpu import uses_triton
from torchdecode.results.records import Transcript
from torchdecode.search.beam.compiled.engine import CompiledEngine
from torchdecode.search.beam.reference import ReferenceEngine
from torchdecode.search.beam.tensor.engine import TensorEngine
from torchdecode.search.core.engine import Engine
from torchdecode.search.core.look_ahead import adapted
from torchdecode.search.core.passes import PassState, SearchPass, pass_for, recovered, search_batch, widened
from torchdecode.search.core.result import Request
from torchdecode.search.options import BeamOptions
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

# Estimates. A CPU searches a CTC frame in about 2 microseconds, and a GPU waits longer than that at each barrier.
_LEAST_CTC_BATCH = 128
_MOST_CTC_TOKENS = 256  # The kernels try every arc, where a CPU looks up the few that are likely.


def cpu_engine(space: SearchSpace, options: BeamOptions, name: str) -> Engine:
    return ReferenceEngine(space, options) if name == "reference" else CompiledEngine(space, options)


def _new_pass(space: SearchSpace, options: BeamOptions, engine: str) -> SearchPass:
    return pass_for(cpu_engine(space, options, engine), space, options)


class BeamSearch:
    def __init__(
        self, space: SearchSpace, options: BeamOptions, engine: str, base: "tuple[BeamSearch, Overlay] | None" = None
    ) -> None:
        """base: the search that this one adds an overlay to."""
        if engine == "tensor" and options.filters:
            raise ArgumentError(f"the tensor engine does not have {options.filters[0]}; use another engine")
        if engine == "tensor" and space.outside_lm:
            advice = "use ARPA or a KenLM trie, or another engine"
            raise ArgumentError(f"the tensor engine cannot ask a KenLM binary of hashes, or a function; {advice}")
        self.space = space if base else adapted(space, options)
        self.passes = Pool(partial(_new_pass, self.space, options, engine))
        self._wider_passes = Pool(lambda: _new_pass(self.space, widened(options), engine))
        self._options = options
        self._engine = engine
        self._base = base
        self._tensor_engines: dict[torch.device, TensorEngine] = {}
        self._making_engine = threading.Lock()

    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        if self._engine == "tensor" or self._suits_the_kernels(batch):
            batch = batch.searchable()
            found = self.tensor_engine(batch.device).decode(batch, request)
        else:
            found = search_batch(self.passes, batch, request)
        return recovered(found, self._wider_passes, batch, request)

    def start(self, stride: int | None = None) -> PassState:
        return PassState(self.passes, self.space, stride)

    def takes_batches(self, device: torch.device) -> bool:
        return self._engine == "tensor"

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> "BeamSearch":
        return BeamSearch(space, self._options, self._engine, (self, overlay))

    def tensor_engine(self, device: torch.device) -> TensorEngine:
        with self._making_engine:
            if device not in self._tensor_engines:
                self._tensor_engines[device] = self._new_tensor_engine(device)
            return self._tensor_engines[device]

    def _new_tensor_engine(self, device: torch.device) -> TensorEngine:
        if not self._base:
            return TensorEngine.on(device, self.space, self._options)
        base, overlay = self._base
        return base.tensor_engine(device).with_overlay(self.space, overlay)

    def _suits_the_kernels(self, batch: ScoreBatch) -> bool:
        """Whether `auto` should search where the scores are. The twins would be slower than a CPU."""
        units = self.space.units
        if self._engine != "auto" or batch.ready is not None or self.space.outside_lm or self._options.filters:
            return False
        if units.blank is not None and (len(batch.lengths) < _LEAST_CTC_BATCH or units.columns > _MOST_CTC_TOKENS):
            return False
        if uses_triton(batch.device):
            self.tensor_engine(batch.device)  # Its trial may turn the kernels off.
        return uses_triton(batch.device)
