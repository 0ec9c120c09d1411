"""What the engines share, and what a stream asks of one."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from torchdecode.search.core.blanks import Thinner
from torchdecode.search.core.histories import Histories

# Frames are searched STRIDE at a time, once REACH more are there to look ahead at. The strides lie on a fixed grid,
# so the result does not depend on how the scores arrive.
STRIDE = 64  # The look-ahead computes REACH frames twice for each, so longer wastes less.
REACH = 4  # For a stride's last frame. The earlier ones see to its end, too.
NO_WORD_END = NO_MERGE = -1
CENSUS_INTERVAL = 8  # Distinct nodes and histories are counted in every eighth frame only, since counting is slow.
# Hashes a word sequence in 32 bits: add one more than the next word's id, and multiply by this.
WORD_HASH_FACTOR = 0x61C88647


class Tally(NamedTuple):
    """A search's effort, summed over its frames."""

    frames: int
    hypotheses: int
    word_ends: int
    capped_frames: int
    censuses: int  # The frames in which the next two were counted.
    nodes: int
    histories: int
    paths: int


TALLY = np.dtype([(name, "i8") for name in Tally._fields], align=True)


# A word end closes a segment of a path: one word, one pause, or one token of a word that is spelled out.
WORD_END = np.dtype(
    [
        ("previous", "i4"),  # The word end that the segment began at.
        ("entry", "i4"),  # The arc by which it left that one.
        ("leaf", "i4"),
        ("node", "i4"),
        ("history", "i4"),
        ("frame", "i4"),  # The one after the segment's last.
        ("score", "f8"),  # Without look-ahead.
    ],
    align=True,
)

# A recombination inside a word, which `search.core.merges` explains.
MERGE = np.dtype(
    [
        ("previous", "i4"),  # The word end that the loser's segment began at.
        ("leaf", "i4"),  # The loser's.
        ("lag", "f4"),  # How far it was behind.
        ("of_winner", "i4"),  # The latest merge of each before this one.
        ("of_loser", "i4"),
    ],
    align=True,
)


class Merges(NamedTuple):
    log: NDArray[np.void]
    latest: NDArray[np.int32]  # (word end,) the last merge on the best way into it


Startable = NDArray[np.bool_] | None  # (frame, phone): what phoneme look-ahead allows


class Frontier(NamedTuple):
    """The hypotheses after the latest frame, and how they got there."""

    word_ends: NDArray[np.void]  # By frame. The hypotheses follow as the last, each closed where it stands.
    word_hashes: NDArray[np.integer[Any]]  # (hypothesis,) equal for the same words so far, if sentences are tracked
    look_aheads: NDArray[np.floating[Any]]  # (hypothesis,)
    caught_up: bool = True  # Whether they have consumed every frame that `advance` accepted.
    merges: Merges | None = None  # If they were logged.

    @property
    def first(self) -> int:
        """Return the first hypothesis's place among the word ends."""
        return len(self.word_ends) - len(self.word_hashes)


class Engine(Protocol):
    """Searches one recording at a time."""

    histories: Histories
    tally: NDArray[np.void]  # One TALLY: sums over the frames since `begin`.

    def begin(self) -> None:
        """Start a recording."""

    def advance(
        self, scores: NDArray[np.float32], pruning_scores: NDArray[np.float32], startable: Startable = None
    ) -> bool:
        """Search more frames, given their (frame, state) scores alone and with the acoustic look-ahead.

        Stop before a frame that no hypothesis can explain, and return False.
        """

    def frontier(self) -> Frontier: ...


@runtime_checkable
class ThinningEngine(Protocol):
    """One that can thin CTC scores out as it goes."""

    def thin_and_advance(self, thinner: Thinner, row: NDArray[np.float32], scores: NDArray[np.float32]) -> bool:
        """Like `advance`, for contiguous scores. row: scratch space for one frame, with a padding of -inf."""
