"""The sizes of the kernels' buffers, for each recording."""

from typing import NamedTuple

from torchdecode.acoustic.units import Units
from torchdecode.search.core.handover import DEVICE_BLOCK_FRAMES

_CANDIDATES_FOR_EACH = 12  # Hypothesis. On real speech, that is enough for the hardest frames.
_LEAST_CANDIDATES = 1 << 10
_MOST_CANDIDATES_AT_FIRST = 1 << 15
_WORD_ENDS_PER_FRAME = 48
_CANDIDATE_BYTES = 160  # In the lists and the hash table.
_WORD_END_BYTES = 100  # In the raw lattice, and while that is traced back.
_BLOCKS_OF_SCORES = 3  # That exist at once.
_THINNING_COPIES = 6  # Of a CTC model's scores, which are thinned whole.


class Room(NamedTuple):
    candidates: int  # In one frame. A power of two.
    word_ends_per_frame: int  # On average.

    @classmethod
    def at_first(cls, max_hypotheses: float) -> "Room":
        wanted = min(max(_CANDIDATES_FOR_EACH * max_hypotheses, _LEAST_CANDIDATES), _MOST_CANDIDATES_AT_FIRST)
        return cls(_power_of_two(int(wanted)), _WORD_ENDS_PER_FRAME)

    def word_ends(self, frames: int) -> int:
        """The last hypotheses are closed as word ends too."""
        return frames * self.word_ends_per_frame + self.candidates

    def enough_for(self, candidates: int, word_ends: int, frames: int) -> "Room":
        """Return this room if it holds them, and otherwise one with some to spare."""
        return Room(
            self.candidates if candidates <= self.candidates else _power_of_two(2 * candidates),
            self.word_ends_per_frame if word_ends <= self.word_ends(frames) else 2 * word_ends // frames,
        )


def search_bytes(units: Units, max_hypotheses: float) -> tuple[int, int]:
    """Estimate the memory that one recording's search takes on a device: in any case, and for each frame."""
    room = Room.at_first(max_hypotheses)
    frame_of_scores = 4 * units.columns
    blocks = _BLOCKS_OF_SCORES * DEVICE_BLOCK_FRAMES * frame_of_scores
    thinning = 0 if units.blank is None else _THINNING_COPIES * frame_of_scores
    fixed = room.candidates * (_CANDIDATE_BYTES + _WORD_END_BYTES) + blocks
    return fixed, room.word_ends_per_frame * _WORD_END_BYTES + thinning


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
