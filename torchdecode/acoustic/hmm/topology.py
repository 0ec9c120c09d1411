"""How a phone in context becomes a chain of HMM states. In a language without a lexicon, letters are the phones."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import count
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.script import fold

SILENCE = "SIL"
_QUIET_SHORTFALL = 3.0  # A block is quiet if silence or a noise is this close to the best state, in its mean frame.
_HANGUL_SYLLABLES = range(0xAC00, 0xD7A4)


class Position(IntEnum):
    """Where a phone stands in its word."""

    INSIDE = 0
    FIRST = 1
    LAST = 2
    ALONE = 3

    @classmethod
    def of(cls, index: int, length: int) -> "Position":
        """Return that of a word's phone with this index."""
        return cls((index == 0) * cls.FIRST + (index == length - 1) * cls.LAST)


_POSITIONS = tuple(Position)


class Hmm(NamedTuple):
    matrix: int  # Its transitions.
    states: tuple[int, ...]  # Its columns in the score matrix.


@dataclass(frozen=True, kw_only=True, eq=False)
class Topology:
    """Left-to-right triphone HMMs with tied states (senones), as `Units`.

    A unit is a phone in one context. The first units are the phones without any.
    """

    KIND: ClassVar[str] = "HMM"
    UNIT: ClassVar[str] = "phone"
    CAN_SPELL: ClassVar[bool] = False
    MODELS_PAUSES: ClassVar[bool] = True

    phones: tuple[str, ...]
    fillers: frozenset[int]  # Silence and noises, which as neighbours all count as silence.
    state_count: int
    unit_context: NDArray[np.int32]  # (unit, 4): position, phone, left and right neighbour
    unit_states: NDArray[np.int32]  # (unit, depth)
    unit_matrix: NDArray[np.int32]  # (unit,)
    transitions: NDArray[np.float32]  # (matrix, from depth, to depth), natural logs; the last column leaves the phone
    unit_table: NDArray[np.int32] | None = None  # (position, phone, left, right), if every context has a unit
    garbage: int | None = None  # The phone that stands for any speech, if there is one.
    of_letters: bool = False  # Whether its phones are letters, so that any word can be said as it is spelled.
    can_skip_frames: bool = True  # Whether they are so short that a first pass can do with every second one.

    @cached_property
    def silence(self) -> int:
        return self.phones.index(SILENCE)

    @property
    def unit_phones(self) -> NDArray[np.int32]:
        _, phones, _, _ = self.unit_context.T
        return np.asarray(phones)

    @property
    def depth(self) -> int:
        """The number of states in a phone."""
        return int(self.unit_states.shape[1])

    def as_neighbour(self, phone: int) -> int:
        return self.silence if phone in self.fillers or phone == self.garbage else phone

    def hmm(self, left: int, phone: int, right: int, position: Position) -> Hmm:
        return self._unit_hmm(self.unit(left, phone, right, position))

    def unit(self, left: int, phone: int, right: int, position: Position) -> int:
        """Return the unit of a triphone, or of the nearest one that was trained."""
        left, right = self.as_neighbour(left), self.as_neighbour(right)
        if self.unit_table is not None:
            return int(self.unit_table[position, phone, left, right])
        return self._find_unit(left, phone, right, position)

    def plain_hmm(self, phone: int) -> Hmm:
        """Return the HMM of a phone in any context."""
        return self._unit_hmm(phone)

    @cached_property
    def state_phones(self) -> NDArray[np.int32]:
        """Return the phone that each tied state belongs to."""
        phones = np.zeros(self.state_count, np.int32)
        phones[self.unit_states] = self.unit_phones[:, None]
        return phones

    @cached_property
    def state_depths(self) -> NDArray[np.int32]:
        """Return each tied state's place in its phone, from 0."""
        depths = np.zeros(self.state_count, np.int32)
        depths[self.unit_states] = np.arange(self.depth)
        return depths

    def fingerprint(self) -> bytes:
        contexts = self.unit_context if self.unit_table is None else self.unit_table
        arrays = (contexts, self.unit_states, self.unit_matrix, self.transitions)
        sizes = (
            self.phones,
            sorted(self.fillers),
            self.of_letters,
            self.state_count,
            [array.shape for array in arrays],
        )
        return repr(sizes).encode() + b"".join(array.tobytes() for array in arrays)

    @property
    def columns(self) -> int:
        return self.state_count

    @property
    def blank(self) -> None:
        return None

    @property
    def unit_names(self) -> Sequence[str]:
        return self.phones

    def advise_on_columns(self, columns: int) -> str:
        return f"the model has {self.state_count} tied states"

    def for_vocabulary(self, words: Sequence[str] | None) -> Self:
        return self

    def with_garbage(self) -> Self:
        """To its neighbours it is silence. Its unit goes where those of the phones without a context end."""
        phone = len(self.phones)
        table = self.unit_table
        if table is not None:
            table = np.pad(table + (table >= phone), ((0, 0), *[(0, 1)] * 3), constant_values=phone)
        return replace(
            self,
            phones=(*self.phones, "+GARBAGE+"),
            garbage=phone,
            state_count=self.state_count + 1,
            unit_context=np.insert(
                self.unit_context, phone, (Position.ALONE, phone, self.silence, self.silence), axis=0
            ),
            unit_states=np.insert(self.unit_states, phone, self.state_count, axis=0),
            unit_matrix=np.insert(self.unit_matrix, phone, self.unit_matrix[self.silence]),
            unit_table=table,
        )

    @property
    def between_words(self) -> tuple[int, ...]:
        return ()

    def sounds(self, units: Sequence[int]) -> tuple[int, ...]:
        return tuple(units)

    def spellings(self, word: str) -> list[tuple[int, ...]]:
        return [spelling] if self.of_letters and (spelling := spell_in(self.phones, word)) else []

    def written(self, units: Sequence[int]) -> str:
        return ""

    def normalised(self, scores: Tensor) -> Tensor:
        return scores

    def coarse(self, batch: ScoreBatch) -> ScoreBatch:
        return batch.coarse or (batch.halved() if self.can_skip_frames else batch)

    @cached_property
    def silence_columns(self) -> list[int]:
        return np.flatnonzero(self.state_phones == self.silence).tolist()

    def count_quiet(self, scores: NDArray[np.float32], before: int) -> int:
        if not len(scores):
            return before
        shortfalls = scores.max(axis=1) - scores[:, self._filler_states].max(axis=1)
        return before + len(scores) if shortfalls.mean() < _QUIET_SHORTFALL else 0

    @cached_property
    def _filler_states(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.isin(self.state_phones, list(self.fillers)))

    @cached_property
    def _triphones(self) -> dict[int, int]:
        first = len(self.phones)
        return dict(zip(self.context_number(*self.unit_context[first:].T.astype(np.int64)).tolist(), count(first)))

    def context_number(self, position: Any, phone: Any, left: Any, right: Any) -> Any:
        size = len(self.phones)
        return ((position * size + phone) * size + left) * size + right

    def _unit_hmm(self, unit: int) -> Hmm:
        return Hmm(self.unit_matrix.item(unit), tuple(self.unit_states[unit].tolist()))

    def _find_unit(self, left: int, phone: int, right: int, position: Position) -> int:
        unit = self._triphones.get(self.context_number(position, phone, left, right))
        if unit is not None:
            return unit
        pause_left = self.silence if position & Position.FIRST else left
        pause_right = self.silence if position & Position.LAST else right
        for neighbours in ((left, right), (pause_left, pause_right)):
            for place in (position, *_POSITIONS):
                unit = self._triphones.get(self.context_number(place, phone, *neighbours))
                if unit is not None:
                    return unit
        return phone


def letters_of(word: str) -> list[str]:
    """Return them in lower case, without punctuation. A Korean syllable is taken apart, since there are thousands."""
    parts = (unicodedata.normalize("NFD", one) if ord(one) in _HANGUL_SYLLABLES else one for one in fold(word))
    return [letter for letter in "".join(parts) if not unicodedata.category(letter).startswith(("P", "C", "Z"))]


def is_spoken_as_written(word: str) -> bool:
    """Digits and signs are not."""
    letters = letters_of(word)
    return bool(letters) and all(unicodedata.category(letter).startswith(("L", "M")) for letter in letters)


def spell_in(alphabet: Sequence[str], word: str) -> tuple[int, ...] | None:
    letters = letters_of(word)
    return tuple(map(alphabet.index, letters)) if letters and set(letters) <= set(alphabet) else None
