"""Tells the user of work that is done once and then cached. A run of such steps gets one notice."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from torchdecode.base.progress import log

_SAME_RUN_SECONDS = 5  # From one step's end to the next one's start.


class _Notices:
    def __init__(self) -> None:
        self._latest = -math.inf

    @contextmanager
    def during(self, activity: str) -> Iterator[None]:
        if time.monotonic() - self._latest > _SAME_RUN_SECONDS:
            log.warning("First use: %s, and whatever else the cache lacks...", activity)
        else:
            log.info("First use: %s...", activity)
        self._latest = math.inf
        try:
            yield
        finally:
            self._latest = time.monotonic()


during: Callable[[str], AbstractContextManager[object]] = _Notices().during  # On a terminal, commands put a bar here.
