"""Tells the user of long work through the package's logger: how it is getting on, and what is done only once."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

log = logging.getLogger("torchdecode")  # Notices are warnings, so that they show where logging is not set up.

_QUIET_SECONDS = 10
_SAME_RUN_SECONDS = 5  # From one step's end to the next one's start.


class Progress:
    """Says nothing about work that is soon done."""

    def __init__(self, activity: str) -> None:
        self._activity = activity
        self._latest = time.monotonic()

    def reach(self, share: float) -> None:
        self.tell(f"{int(100 * share)}%")

    def tell(self, state: str) -> None:
        if time.monotonic() - self._latest >= _QUIET_SECONDS:
            log.warning("Still %s: %s", self._activity, state)
            self._latest = time.monotonic()


class _Notices:
    """A run of steps that fill the cache gets one notice."""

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


# On a terminal, commands put a bar here.
during_first_use: Callable[[str], AbstractContextManager[object]] = _Notices().during
