"""The settings of training."""

from dataclasses import dataclass
from numbers import Integral

from torchdecode.base.errors import ArgumentError

_CHOICES = {"emissions": ("diagonal", "full", "vq"), "front_end": ("mfcc", "syllabic")}
_RANGES = {"states": (1, 100_000), "gaussians": (1, 256), "rounds": (1, 100), "sample_rate": (8000, 48_000)}


@dataclass(frozen=True, kw_only=True)
class TrainOptions:
    emissions: str = "diagonal"
    front_end: str = "mfcc"
    states: int = 3000  # At most: the data decides how many are worth having. Each phone keeps three.
    gaussians: int = 16  # At most, for each state.
    rounds: int = 3  # After each change to the model's size. More are slower, and fit the data more closely.
    vary_speed: bool = True  # Also train on slower and faster copies. That pays with a few hours of speech or less.
    sample_rate: int = 16000

    @property
    def speeds(self) -> tuple[float, ...]:
        return (1.0, 0.9, 1.1) if self.vary_speed else (1.0,)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ArgumentError(f"{name} must be one of {', '.join(choices)}, got {getattr(self, name)!r}")
        if not isinstance(self.vary_speed, bool):
            raise ArgumentError(f"vary_speed must be True or False, got {self.vary_speed!r}")
        for name, (least, most) in _RANGES.items():
            if not (isinstance(value := getattr(self, name), Integral) and least <= int(value) <= most):
                raise ArgumentError(f"{name} must be a whole number from {least} to {most}, got {value!r}")
