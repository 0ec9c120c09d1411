"""Tells the user how long work is getting on, through the package's logger."""

import logging
import time

log = logging.getLogger("torchdecode")  # Notices are warnings, so that they show where logging is not set up.

_QUIET_SECONDS = 10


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
