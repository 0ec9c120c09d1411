"""The settings of training."""

from dataclasses import dataclass
from typing import Annotated, Literal

from torchdecode.base.settings import Options, Setting, whole_number

_SPEEDS = (1.0, 0.9, 1.1)  # The usual three-way speed perturbation.


@dataclass(frozen=True, kw_only=True)
class TrainOptions(Options):
    emissions: Annotated[
        Literal["diagonal", "full", "vq"], Setting("diagonal mixtures, full (one covariance for each phone), or vq.")
    ] = "diagonal"
    front_end: Annotated[Literal["mfcc", "syllabic"], Setting("mfcc (39 values) or syllabic (15).")] = "mfcc"
    states: Annotated[
        int, Setting("The most tied states. The data decides how many are worth having.", whole_number(1, 100_000))
    ] = 3000
    gaussians: Annotated[int, Setting("The most for each state.", whole_number(1, 256))] = 16
    rounds: Annotated[int, Setting("Of Baum-Welch, after each change to the model's size.", whole_number(1, 100))] = 3
    vary_speed: Annotated[
        bool, Setting("Also train on slower and faster copies. That pays with a few hours of speech or less.")
    ] = True
    sample_rate: Annotated[int, Setting("8000 for telephone speech.", whole_number(8000, 48_000))] = 16000

    @property
    def speeds(self) -> tuple[float, ...]:
        return _SPEEDS if self.vary_speed else (1.0,)
