"""The settings of a search."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from torchdecode.errors import ArgumentError

_LARGEST_WEIGHT = 1e6  # Scores are float32.


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """A search maximises, in natural logs,

        acoustic + lm_weight * ln P(words) + word_bonus * words - silence_cost * silences - noise_cost * noises

    The other three settings prune. Raising one loses fewer paths and takes longer, and inf turns it off.
    """

    lm_weight: float = 7.5
    word_bonus: float = -9.0  # Higher gives more and shorter words.
    silence_cost: float = 5.0
    noise_cost: float = 18.0
    beam: float = 85.0  # How far behind the best a hypothesis may be.
    word_beam: float = 55.0  # How far behind the best it may be, and still begin another word.
    max_hypotheses: float = 600  # In each frame.

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            self._require(name, isinstance(value, Real), "a number")
        for name in ("lm_weight", "word_bonus", "silence_cost", "noise_cost"):
            self._require(name, abs(getattr(self, name)) <= _LARGEST_WEIGHT, f"at most {_LARGEST_WEIGHT:.0f} in size")
        self._require("lm_weight", self.lm_weight >= 0, "at least 0")
        self._require("beam", self.beam > 0, "positive")
        self._require("word_beam", self.word_beam > 0, "positive")
        count = self.max_hypotheses
        whole = isinstance(count, Integral) or count == math.inf or float(count).is_integer()
        self._require("max_hypotheses", whole and count >= 1, "a positive whole number, or inf")

    def _require(self, name: str, condition: bool, expected: str) -> None:
        if not condition:
            raise ArgumentError(f"{name} must be {expected}, got {getattr(self, name)!r}")

    def weigh(self, lm_score: float) -> float:
        """Apply the LM weight. What the LM rules out stays impossible, even at weight 0."""
        return self.lm_weight * lm_score if lm_score > -math.inf else lm_score
