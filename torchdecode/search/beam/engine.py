"""What the engines share, and what a stream asks of one."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

# Frames are searched STRIDE at a time, once REACH more are there to look ahead at. The strides lie on a fixed grid,
# so the result does not depend on how the scores arrive.
STRIDE, REACH = 64, 4
NO_WORD_END = -1
CENSUS_INTERVAL = 8  # Distinct nodes and histories are counted in every eighth frame only, since counting is slow.

_COUNTS = ("frames", "hypotheses", "word_ends", "capped_frames", "overflow_frames", "censuses", "nodes", "histories")
TALLY = np.dtype([(name, "i8") for name in _COUNTS], align=True)


class Frontier(NamedTuple):
    """The hypotheses after the latest frame. Each field is (hypothesis,)."""

    nodes: NDArray[np.integer[Any]]
    histories: NDArray[np.integer[Any]]
    scores: NDArray[np.float64]  # With LM look-ahead.
    look_aheads: NDArray[np.floating[Any]]


class Engine(Protocol):
    """Searches one recording at a time."""

    tally: NDArray[np.void]  # One TALLY: sums over the frames since `begin`.

    def begin(self) -> None:
        """Start a recording."""

    def advance(self, scores: NDArray[np.float32], prospects: NDArray[np.float32]) -> bool:
        """Search more frames, given their (frame, state) scores alone and with the acoustic outlook.

        Stop before a frame that no hypothesis can explain, and return False.
        """

    def frontier(self) -> Frontier: ...

    def word_ends(self, hypothesis: int) -> Sequence[tuple[int, int]]:
        """Return the leaves on the path to one hypothesis of the frontier, each with the frame after its last."""
