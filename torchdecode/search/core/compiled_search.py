"""A `Search` that has one engine, on the CPU."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Generic, Self, TypeVar

import torch

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.buffers import Pool
from torchdecode.results.records import Transcript
from torchdecode.search.core.engine import Engine
from torchdecode.search.core.look_ahead import with_look_ahead
from torchdecode.search.core.passes import SearchPass, pass_for, search_batch
from torchdecode.search.core.result import Request
from torchdecode.search.core.search import SearchState, cannot_stream
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace

Options = TypeVar("Options", bound=SearchOptions)


class CompiledSearch(ABC, Generic[Options]):
    def __init__(self, space: SearchSpace, options: Options, engine: str, *, has_overlay: bool = False) -> None:
        if engine not in ("auto", "compiled"):
            raise ArgumentError(f"the {options.SEARCH} search has only the compiled engine, got {engine!r}")
        self.space = space if has_overlay else with_look_ahead(space, options)
        self._options = options
        self._passes = Pool(partial(_new_pass, self.new_engine, self.space, options))

    @staticmethod
    @abstractmethod
    def new_engine(space: SearchSpace, options: Options) -> Engine: ...

    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        return search_batch(self._passes, batch, request)

    def start(self, stride: int | None = None) -> SearchState:
        raise cannot_stream(self._options.SEARCH)

    def takes_batches(self, device: torch.device) -> bool:
        return False

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> Self:
        return type(self)(space, self._options, "compiled", has_overlay=True)


def _new_pass(new_engine: Callable[[SearchSpace, Options], Engine], space: SearchSpace, options: Options) -> SearchPass:
    return pass_for(new_engine(space, options), space, options)
