"""What the rest of the package asks of a topology: an HMM's `Topology`, or a CTC model's `Tokens`."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch


class Units(Protocol):
    """Says what the columns of a score matrix mean, and how words are made of them."""

    KIND: ClassVar[str]  # "HMM" or "CTC"
    UNIT: ClassVar[str]  # What a lexicon lists: "phone" or "token".
    CAN_SPELL: ClassVar[bool]  # Whether a search may spell out unknown words, if the units are letters.
    MODELS_PAUSES: ClassVar[bool]  # Whether a path names its silences and noises.

    @property
    def columns(self) -> int: ...

    @property
    def blank(self) -> int | None: ...

    @property
    def unit_names(self) -> Sequence[str]:
        """By number. One that no word may use has an empty name."""

    @property
    def state_phones(self) -> NDArray[np.int32]:
        """The phone that each column is a part of. Empty if each column is a whole unit."""

    @property
    def between_words(self) -> Any:
        """What goes between the `sounds` of two words, to make those of both."""

    def fingerprint(self) -> bytes:
        """Return bytes that differ between units which make different networks."""

    def advise_on_columns(self, columns: int) -> str:
        """Explain why scores with another number of columns do not fit."""

    def for_vocabulary(self, words: Sequence[str] | None) -> Self:
        """Return the units as they are to be matched with an LM's words."""

    def with_garbage(self) -> Self:
        """Return them with one more unit, the last, which is a word alone and has one more column."""

    def sounds(self, units: Sequence[int]) -> Any:
        """Return a lexicon's entry in the form that networks are built from."""

    def spellings(self, word: str) -> Sequence[Any]:
        """Return the ways to give a word's letters in that form. There are none unless the units have them all."""

    def written(self, units: Sequence[int]) -> str:
        """Return the letters that these units write."""

    def normalised(self, scores: Tensor) -> Tensor:
        """Return scores (..., column) on the scale that a search reports."""

    def coarse(self, batch: ScoreBatch) -> ScoreBatch:
        """Return scores for a first pass."""

    @property
    def silence_columns(self) -> list[int]:
        """Those that model silence itself. A CTC model's blank is no such column, since it lies inside words too."""

    def count_quiet(self, scores: NDArray[np.float32], before: int) -> int:
        """Return the frames without speech that end a block (frame, column), given that count for the last block."""
