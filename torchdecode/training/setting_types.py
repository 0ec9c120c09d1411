"""The keywords that `**settings` takes, for editors and mypy. Written by scripts/write_keywords.py."""

from typing import Literal, TypedDict


class TrainSettings(TypedDict, total=False):
    emissions: Literal["diagonal", "full", "vq"]
    front_end: Literal["mfcc", "syllabic"]
    states: int
    gaussians: int
    rounds: int
    vary_speed: bool
    sample_rate: int
    layers: int
    copies: int
    epochs: int
