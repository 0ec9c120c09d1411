"""Places a track's frames on the file's clock, as a player does."""

import math

_JITTER = 0.1  # Seconds by which a timestamp may be off without meaning a gap. It is FFmpeg's own limit.
_LONGEST_GAP_IN_A_STREAM = 10.0  # Likewise: in formats that may be joined end to end, a longer one is such a joint.


class Timeline:
    """A gap in the timestamps is silence. Where they go back, the sound simply goes on, so that none is lost."""

    def __init__(self, origin: float, *, may_be_joined: bool) -> None:
        self.end: float | None = None  # Of the frames so far, in seconds.
        self._shift = -origin
        self._longest_gap = _LONGEST_GAP_IN_A_STREAM if may_be_joined else math.inf

    def place(self, timestamp: float | None, seconds: float) -> float:
        """Return when a frame of this length starts."""
        following = self.end or 0.0
        start = following if timestamp is None else timestamp + self._shift
        if self.end is None:
            start = max(start, 0.0)
        elif abs(start - following) <= _JITTER:
            start = following
        elif not 0 < start - following <= self._longest_gap:
            self._shift += following - start
            start = following
        self.end = start + seconds
        return start
