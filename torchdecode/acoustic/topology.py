"""How a phone in context becomes a chain of HMM states."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SILENCE = "SIL"


class Position(IntEnum):
    """Where a phone stands in its word."""

    INSIDE = 0
    FIRST = 1
    LAST = 2
    ALONE = 3


class Hmm(NamedTuple):
    matrix: int  # Its transitions.
    states: tuple[int, ...]  # Its columns in the score matrix.


@dataclass(frozen=True, kw_only=True, eq=False)
class Topology:
    """Left-to-right triphone HMMs with tied states. A unit is a phone in one context; the first have no context."""

    phones: tuple[str, ...]
    fillers: frozenset[int]  # Silence and noises, which as neighbours all count as silence.
    state_count: int
    unit_context: NDArray[np.int32]  # (unit, 4): position, phone, left and right neighbour
    unit_states: NDArray[np.int32]  # (unit, depth)
    unit_matrix: NDArray[np.int32]  # (unit,)
    transitions: NDArray[np.float32]  # (matrix, from depth, to depth), natural logs; the last column leaves the phone

    @cached_property
    def silence(self) -> int:
        return self.phones.index(SILENCE)

    def as_neighbour(self, phone: int) -> int:
        return self.silence if phone in self.fillers else phone

    def hmm(self, left: int, phone: int, right: int, position: Position) -> Hmm:
        return self._unit_hmm(self.unit(left, phone, right, position))

    def unit(self, left: int, phone: int, right: int, position: Position) -> int:
        """Return the unit of a triphone, or of the nearest one that was trained."""
        return self._find_unit(self.as_neighbour(left), phone, self.as_neighbour(right), position)

    def plain_hmm(self, phone: int) -> Hmm:
        """Return the HMM of a phone in any context."""
        return self._unit_hmm(phone)

    @cached_property
    def state_phones(self) -> NDArray[np.int32]:
        """Return the phone that each tied state belongs to."""
        phones = np.zeros(self.state_count, np.int32)
        phones[self.unit_states] = self.unit_context[:, 1:2]
        return phones

    @cached_property
    def state_depths(self) -> NDArray[np.int32]:
        """Return each tied state's place in its phone, from 0."""
        depths = np.zeros(self.state_count, np.int32)
        depths[self.unit_states] = np.arange(self.unit_states.shape[1])
        return depths

    def fingerprint(self) -> bytes:
        """Return bytes that differ between topologies which make different networks."""
        arrays = (self.unit_context, self.unit_states, self.unit_matrix, self.transitions)
        sizes = (self.phones, sorted(self.fillers), self.state_count, [array.shape for array in arrays])
        return repr(sizes).encode() + b"".join(array.tobytes() for array in arrays)

    @cached_property
    def _triphones(self) -> dict[tuple[int, ...], int]:
        first = len(self.phones)
        return {tuple(context): unit for unit, context in enumerate(self.unit_context[first:].tolist(), first)}

    def _unit_hmm(self, unit: int) -> Hmm:
        return Hmm(int(self.unit_matrix[unit]), tuple(self.unit_states[unit].tolist()))

    def _find_unit(self, left: int, phone: int, right: int, position: Position) -> int:
        pause_left = self.silence if position in (Position.FIRST, Position.ALONE) else left
        pause_right = self.silence if position in (Position.LAST, Position.ALONE) else right
        for neighbours in ((left, right), (pause_left, pause_right)):
            for place in (position, *Position):
                if (unit := self._triphones.get((place, phone, *neighbours))) is not None:
                    return unit
        return phone
