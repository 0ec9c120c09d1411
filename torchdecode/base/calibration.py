"""Turns log odds that are too sure into probabilities: Platt scaling."""

import math
from typing import NamedTuple

_LEAST_WORD_COST = 0.1
_LARGEST_EXPONENT = 700


def probability(log_odds: float) -> float:
    return 1 / (1 + math.exp(min(-log_odds, _LARGEST_EXPONENT)))


class Calibration(NamedTuple):
    scale: float  # Of the scores that the odds are worked out from.
    slope: float  # Of the log odds.
    offset: float
    cost_slope: float = 0.0  # Of the log of a recording's acoustic cost for each word, where that is at least 0.

    def for_recording(self, word_cost: float) -> "Calibration":
        """Where all the speech is unsure, the graph lacks more rivals."""
        shift = self.cost_slope * math.log(max(word_cost, 0) + _LEAST_WORD_COST)
        return Calibration(self.scale, self.slope, self.offset + shift)
