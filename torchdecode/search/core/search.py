"""What a decoder asks of a search. `search.choice` lists the searches that there are."""

from typing import Protocol, runtime_checkable

import torch

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.pool import Pool
from torchdecode.results.records import Transcript
from torchdecode.search.core.feeder import Feeder
from torchdecode.search.core.result import Request
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace


class Search(Protocol):
    """Made as `Search(space, options, engine)`, which refuses an engine that it lacks. Threads can share it."""

    @property
    def space(self) -> SearchSpace:
        """The space as it is searched, with the look-ahead that the options ask for."""

    def decode(self, batch: ScoreBatch, request: Request) -> list[Transcript]:
        """Return a transcript for each recording of checked scores."""

    def takes_batches(self, device: torch.device) -> bool:
        """Whether it is faster on several recordings at once than on one after another."""

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> "Search":
        """Return the same search for hotwords: `space` is this one's, with the overlay laid over it."""


@runtime_checkable
class StreamingSearch(Search, Protocol):
    """One that can tell its best words so far."""

    @property
    def feeders(self) -> Pool[Feeder]: ...
