"""Turns log odds that are too sure into probabilities: Platt scaling."""

from typing import NamedTuple


class Calibration(NamedTuple):
    scale: float  # Of the scores that the odds are worked out from.
    slope: float  # Of the log odds.
    offset: float
