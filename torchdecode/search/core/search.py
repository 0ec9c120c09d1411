"""What a decoder asks of a search. `search.choice` lists the searches that there are."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import torch

from torchdecode.acoustic.model import Frames
from torchdecode.base.errors import ArgumentError
from torchdecode.language.hotwords import Hotword
from torchdecode.results.records import Transcript
from torchdecode.search.core.result import Partial, Request
from torchdecode.search.space.overlay import Overlay
from torchdecode.search.space.space import SearchSpace


class SearchState(Protocol):
    """One recording in one search."""

    def accept(self, frames: Frames) -> None: ...

    def partial(self) -> Partial:
        """Return the best words so far, and how long it has been quiet."""

    def take_back(self) -> Frames:
        """Return the frames that are still waiting, which `finish` will then leave out."""

    def finish(self, request: Request) -> Transcript: ...

    def close(self) -> None:
        """Give the buffers back. Call it once, finished or not."""


class Search(Protocol):
    """Made as `Search(space, options, engine)`, which refuses an engine that it lacks. Threads can share it."""

    @property
    def space(self) -> SearchSpace:
        """The space as it is searched, with the look-ahead that the options ask for."""

    def decode(self, batch: Frames, request: Request) -> list[Transcript]:
        """Return a transcript for each recording."""

    def start(self, stride: int | None = None) -> SearchState:
        """Begin a recording that arrives in blocks, or raise ArgumentError. stride: the most frames that may wait."""

    def takes_batches(self, device: torch.device) -> bool:
        """Whether it is faster on several recordings at once than on one after another."""


class TakesOverlay(Search, Protocol):
    """A search of a network, which takes hotwords as a second one."""

    def with_overlay(self, space: SearchSpace, overlay: Overlay) -> Search:
        """Return the same search for hotwords: `space` is this one's, with the overlay laid over it."""


@runtime_checkable
class MatchesHotwords(Protocol):
    """A search without a network, which takes hotwords as they are."""

    def with_hotwords(self, hotwords: Sequence[Hotword]) -> Search: ...


def cannot_stream(search: str) -> ArgumentError:
    return ArgumentError(f"only the beam search can stream, and this is the {search} search")
