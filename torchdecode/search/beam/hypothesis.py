"""What the reference engine passes around."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.search.core.engine import NO_WORD_END
from torchdecode.search.space.network import NO_LEAF

Key = tuple[int, int, int]


class Frame(NamedTuple):
    scores: list[float]  # (state,) emissions
    pruning_scores: list[float]  # (state,) the same, with the acoustic look-ahead
    startable: NDArray[np.bool_] | None  # (phone,) what phoneme look-ahead allows, if it is on


class PhoneSoFar(NamedTuple):
    """The acoustic score of the phone under way. Only HMM state look-ahead reads it."""

    score: float = 0.0
    frames: int = 0

    def extended(self, transition: float, emission: float) -> "PhoneSoFar":
        return PhoneSoFar(self.score + transition + emission, self.frames + 1)


class Hypothesis(NamedTuple):
    """A token: the best path into one node, for one LM history."""

    history: int
    node: int
    word_hash: int = 0  # Of its words, if the options track sentences.
    score: float = 0.0  # Includes `look_ahead`.
    look_ahead: float = 0.0  # The LM score paid in advance for the word under way.
    pruning_score: float = 0.0  # The score plus the acoustic look-ahead.
    leaf: int = NO_LEAF  # The word under way, once it is known.
    word_end: int = NO_WORD_END  # The back-pointer to the last word's end,
    entry: int = 0  # and the arc by which it left that.
    phone: PhoneSoFar = PhoneSoFar()
    sentences: tuple[tuple[float, int], ...] = ((0.0, 0),)  # For `top_n`: how far behind each word sequence is.

    @property
    def key(self) -> Key:
        """Hypotheses recombine if this is the same."""
        return self.history, self.node, self.word_hash


class WordEnd(NamedTuple):
    """One row of WORD_END."""

    previous: int
    entry: int
    leaf: int
    node: int
    history: int
    frame: int
    score: float
