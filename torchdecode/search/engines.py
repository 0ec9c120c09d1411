"""Picks an engine for a batch, and keeps engines between calls, since their buffers and LM look-ups stay of use."""

import torch

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.results.records import Transcript
from torchdecode.search.beam.compiled.engine import CompiledEngine
from torchdecode.search.beam.reference import ReferenceEngine
from torchdecode.search.beam.tensor.engine import TensorEngine
from torchdecode.search.core.engine import Engine
from torchdecode.search.core.feeder import Feeder, feeder_for
from torchdecode.search.core.handover import blocks_on_cpu
from torchdecode.search.core.look_ahead import with_look_ahead
from torchdecode.search.core.result import Request
from torchdecode.search.envelope.engine import EnvelopeEngine
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

ENGINES = ("auto", "compiled", "tensor", "reference")


class Searchers:
    """The engines for one space and one set of options. Threads can share it."""

    def __init__(
        self, space: SearchSpace, options: SearchOptions, engine: str, base: "tuple[Searchers, Overlay] | None" = None
    ) -> None:
        if engine not in ENGINES:
            raise ArgumentError(f"engine must be one of {', '.join(ENGINES)}, got {engine!r}")
        if options.search == "envelope" and engine not in ("auto", "compiled"):
            raise ArgumentError(f"the envelope search has only the compiled engine, got {engine!r}")
        if engine == "tensor" and options.filters:
            raise ArgumentError(f"the tensor engine does not have {options.filters[0]}; use another engine")
        if engine == "tensor" and space.outside_lm:
            raise ArgumentError(
                "the tensor engine cannot ask a KenLM binary or a function; use ARPA, or another engine"
            )
        self.space = space if base else with_look_ahead(space, options)
        self.options, self._engine, self._base = options, engine, base
        self._idle_streams: list[Feeder] = []
        self._tensor_engines: dict[torch.device, TensorEngine] = {}

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> "Searchers":
        """Return searchers for the space that has this overlay."""
        return type(self)(space, self.options, self._engine, (self, overlay))

    def uses_tensors(self, device: torch.device) -> bool:
        if self._engine == "auto":
            return device.type == "cuda" and not (
                self.space.outside_lm or self.options.filters or self.options.search == "envelope"
            )
        return self._engine == "tensor"

    def search(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        if self.uses_tensors(batch.device):
            return self._tensor_engine(batch.device).decode(batch, request)
        streams = [self.begin_stream() for _ in batch.lengths]
        for first, block in blocks_on_cpu(batch):
            for stream, scores, length in zip(streams, block, batch.lengths, strict=True):
                stream.step(scores[: max(length - first, 0)])
        transcripts = [stream.end(request) for stream in streams]
        self._idle_streams += streams
        return transcripts

    def begin_stream(self) -> Feeder:
        try:
            stream = self._idle_streams.pop()
        except IndexError:
            stream = feeder_for(new_engine(self.space, self.options, self._engine), self.space, self.options)
        stream.begin()
        return stream

    def release(self, stream: Feeder) -> None:
        self._idle_streams.append(stream)

    def _tensor_engine(self, device: torch.device) -> TensorEngine:
        if device not in self._tensor_engines:
            if self._base:
                base, overlay = self._base
                self._tensor_engines[device] = base._tensor_engine(device).with_overlay(self.space, overlay)
            else:
                self._tensor_engines[device] = TensorEngine(self.space, self.options, device)
        return self._tensor_engines[device]


def new_engine(space: SearchSpace, options: SearchOptions, name: str) -> Engine:
    if options.search == "envelope":
        return EnvelopeEngine(space, options)
    return ReferenceEngine(space, options) if name == "reference" else CompiledEngine(space, options)
