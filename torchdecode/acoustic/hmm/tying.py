"""Which contexts share which state, in the models that we train."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.hmm.topology import SILENCE, Position, Topology

DEPTH = 3  # States in a phone, with frames of 10 ms.
MOST_PHONES = 250  # Every context has a place in a table.


class Tying(NamedTuple):
    """The leaves of decision trees. Each question is about one thing, so a leaf is three sets."""

    phone: NDArray[np.int32]  # (state,)
    depth: NDArray[np.int32]  # (state,) Of a phone's states at one depth, the commonest comes first.
    positions: NDArray[np.bool_]  # (state, position)
    lefts: NDArray[np.bool_]  # (state, phone)
    rights: NDArray[np.bool_]  # (state, phone)

    @classmethod
    def monophones(cls, phones: int, depths: int = DEPTH) -> "Tying":
        phone, depth = np.divmod(np.arange(phones * depths, dtype=np.int32), depths)
        positions, lefts, rights = (np.ones((len(phone), size), bool) for size in (len(Position), phones, phones))
        return cls(phone, depth, positions, lefts, rights)

    @property
    def depths(self) -> int:
        """The number of states in a phone."""
        return int(self.depth.max()) + 1

    def states_of(self, phone: int) -> NDArray[np.int32]:
        """Return a phone's states (position, left, right, depth), with -1 where no leaf has the context."""
        states = np.full((len(Position), self.lefts.shape[1], self.lefts.shape[1], self.depths), -1, np.int32)
        for state in np.flatnonzero(self.phone == phone):
            contexts = np.ix_(self.positions[state], self.lefts[state], self.rights[state])
            states[..., self.depth[state]][contexts] = state
        return states

    def _commonest_states(self, phone: int) -> list[int]:
        return [int(np.argmax((self.phone == phone) & (self.depth == depth))) for depth in range(self.depths)]

    def topology(self, phones: tuple[str, ...], loops: NDArray[np.float32]) -> Topology:
        """loops: (phone, depth) the probability of staying in a state. Otherwise a path goes on to the next."""
        size = len(phones)
        table = np.empty((len(Position), size, size, size), np.int32)
        states: list[Any] = [self._commonest_states(phone) for phone in range(size)]
        contexts: list[Any] = [(Position.INSIDE, phone, 0, 0) for phone in range(size)]
        for phone in range(size):
            own = self.states_of(phone)
            keys = np.ravel_multi_index(tuple(own.reshape(-1, self.depths).T), (len(self.phone),) * self.depths)
            _, examples, units = np.unique(keys, return_index=True, return_inverse=True)
            table[:, phone] = len(states) + units.reshape(own.shape[:-1])
            for position, left, right in zip(*np.unravel_index(examples, own.shape[:-1]), strict=True):
                contexts.append((position, phone, left, right))
                states.append(own[position, left, right])
        unit_context = np.array(contexts, np.int32)
        return Topology(
            phones=phones,
            fillers=find_fillers(phones),
            state_count=len(self.phone),
            unit_context=unit_context,
            unit_states=np.array(states, np.int32),
            unit_matrix=np.array([phone for _, phone, _, _ in contexts], np.int32),
            transitions=chain_transitions(np.log(loops), np.log1p(-loops)),
            unit_table=table,
        )


def find_fillers(phones: tuple[str, ...]) -> frozenset[int]:
    """Noises are written as in Sphinx, +COUGH+."""
    return frozenset(phone for phone, name in enumerate(phones) if name == SILENCE or name[0] == name[-1] == "+")


def chain_transitions(staying: NDArray[Any], leaving: NDArray[Any]) -> NDArray[np.float32]:
    phones, size = staying.shape
    transitions = np.full((phones, size, size + 1), -np.inf, np.float32)
    depths = np.arange(size)
    transitions[:, depths, depths] = staying
    transitions[:, depths, depths + 1] = leaving
    return transitions
