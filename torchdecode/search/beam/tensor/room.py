"""The sizes of the kernels' buffers, for each recording."""

from typing import NamedTuple

from torchdecode.search.beam.tensor.tables import Rules

_CANDIDATES_FOR_EACH = 12  # Hypothesis. On real speech, that is enough for the hardest frames.
_LEAST_CANDIDATES = 1 << 10
_MOST_CANDIDATES_AT_FIRST = 1 << 15
_WORD_ENDS_PER_FRAME = 48


class Room(NamedTuple):
    candidates: int  # In one frame. A power of two.
    word_ends_per_frame: int  # On average.

    @classmethod
    def at_first(cls, rules: Rules) -> "Room":
        wanted = min(max(_CANDIDATES_FOR_EACH * rules.max_hypotheses, _LEAST_CANDIDATES), _MOST_CANDIDATES_AT_FIRST)
        return cls(_power_of_two(wanted), _WORD_ENDS_PER_FRAME)

    def word_ends(self, frames: int) -> int:
        """The last hypotheses are closed as word ends too."""
        return frames * self.word_ends_per_frame + self.candidates

    def enough_for(self, candidates: int, word_ends: int, frames: int) -> "Room":
        """Return this room if it holds them, and otherwise one with some to spare."""
        return Room(
            self.candidates if candidates <= self.candidates else _power_of_two(2 * candidates),
            self.word_ends_per_frame if word_ends <= self.word_ends(frames) else 2 * word_ends // frames,
        )


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
