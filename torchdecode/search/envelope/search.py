"""The envelope search as a `Search`."""

from functools import partial

import torch

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.base.pool import Pool
from torchdecode.results.records import Transcript
from torchdecode.search.core.feeder import Feeder, feed_batch, feeder_for
from torchdecode.search.core.look_ahead import with_look_ahead
from torchdecode.search.core.result import Request
from torchdecode.search.envelope.engine import EnvelopeEngine
from torchdecode.search.envelope.options import EnvelopeOptions
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace


def new_feeder(space: SearchSpace, options: EnvelopeOptions) -> Feeder:
    return feeder_for(EnvelopeEngine(space, options), space, options)


class EnvelopeSearch:
    def __init__(self, space: SearchSpace, options: EnvelopeOptions, engine: str, *, has_overlay: bool = False) -> None:
        if engine not in ("auto", "compiled"):
            raise ArgumentError(f"the envelope search has only the compiled engine, got {engine!r}")
        self.space = space if has_overlay else with_look_ahead(space, options)
        self._options = options
        self._feeders = Pool(partial(new_feeder, self.space, options))

    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        return feed_batch(self._feeders, batch, request)

    def takes_batches(self, device: torch.device) -> bool:
        return False

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> "EnvelopeSearch":
        return EnvelopeSearch(space, self._options, "compiled", has_overlay=True)
