"""Lends out a search for each list of hotwords. Those who use the same list share it, and its copy of the network."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

from torchdecode.language.hotwords import Hotword
from torchdecode.search.choice import new_search
from torchdecode.search.core.search import MatchesHotwords, Search, TakesOverlay
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.overlay import OverlayBuffer
from torchdecode.search.space.phrases import add_hotwords
from torchdecode.search.space.space import SearchSpace

_MOST_IDLE = 2  # Searches that are kept without a user, for their hotwords or their buffers.


@dataclass
class _Lent:
    search: Search
    buffer: OverlayBuffer | None
    users: int = 0


class HotwordSearches:
    """Threads can share it."""

    def __init__(self, space: SearchSpace, options: SearchOptions, engine: str) -> None:
        self.plain = new_search(space, options, engine)
        self._space = space
        self._options = options
        self._engine = engine
        self._lent: dict[tuple[Hotword, ...], _Lent] = {}
        self._lock = threading.RLock()  # The collector may close a stream at any moment.

    def lend(self, hotwords: tuple[Hotword, ...], nbest: int = 1) -> tuple[Search, Callable[[], None]]:
        """Return the search, and what to call once it is no longer used."""
        if not hotwords:
            return self._for_alternatives if nbest > 1 else self.plain, lambda: None
        with self._lock:
            lent = self._lent.pop(hotwords, None) or self._build(hotwords)
            lent.users += 1
            self._lent[hotwords] = lent
        return lent.search, partial(self._take_back, lent)

    def _build(self, hotwords: tuple[Hotword, ...]) -> _Lent:
        if isinstance(self._base, MatchesHotwords):
            return _Lent(self._base.with_hotwords(hotwords), None)
        spare = next(filter(None, (self._lent.pop(idle, None) for idle in self._idle())), None)
        buffer = spare.buffer if spare and spare.buffer else OverlayBuffer(self._base.space.network)
        space, overlay = add_hotwords(self._base.space, self._options.with_hotwords or self._options, hotwords, buffer)
        return _Lent(cast(TakesOverlay, self._base).with_overlay(space, overlay), buffer)

    def _take_back(self, lent: _Lent) -> None:
        with self._lock:
            lent.users -= 1
            for hotwords in self._idle()[:-_MOST_IDLE]:
                self._lent.pop(hotwords, None)

    def _idle(self) -> list[tuple[Hotword, ...]]:
        return [hotwords for hotwords, lent in self._lent.copy().items() if not lent.users]

    @cached_property
    def _base(self) -> Search:
        return self._search_with(self._options.with_hotwords)

    @cached_property
    def _for_alternatives(self) -> Search:
        return self._search_with(self._options.with_alternatives)

    def _search_with(self, options: SearchOptions | None) -> Search:
        return new_search(self._space, options, self._engine) if options else self.plain
