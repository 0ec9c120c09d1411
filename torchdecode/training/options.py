"""The settings of training."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from torchdecode.base.errors import ArgumentError
from torchdecode.base.settings import Options, Setting, whole_number

GAUSSIAN, NEURAL = "Gaussian", "neural"  # The kinds of model.

_SPEEDS = (1.0, 0.9, 1.1)  # The usual three-way speed perturbation.


@dataclass(frozen=True, kw_only=True)
class TrainOptions(Options):
    emissions: Annotated[
        Literal["diagonal", "full", "vq"],
        Setting("diagonal mixtures, full (one covariance for each phone), or vq.", only=GAUSSIAN),
    ] = "diagonal"
    front_end: Annotated[Literal["mfcc", "syllabic"], Setting("mfcc (39 values) or syllabic (15).", only=GAUSSIAN)] = (
        "mfcc"
    )
    states: Annotated[
        int, Setting("The most tied states. The data decides how many are worth having.", whole_number(1, 100_000))
    ] = 3000
    gaussians: Annotated[int, Setting("The most for each state.", whole_number(1, 256), only=GAUSSIAN)] = 16
    rounds: Annotated[int, Setting("Of Baum-Welch, after each change to the model's size.", whole_number(1, 100))] = 3
    vary_speed: Annotated[
        bool, Setting("Also train on slower and faster copies. That pays with a few hours of speech or less.")
    ] = True
    sample_rate: Annotated[int, Setting("8000 for telephone speech.", whole_number(8000, 48_000), only=GAUSSIAN)] = (
        16000
    )
    layers: Annotated[
        int,
        Setting("Use only so many of the encoder's; fewer are faster. 0 is all.", whole_number(0, 1000), only=NEURAL),
    ] = 0
    copies: Annotated[
        int, Setting("Of each recording, with other noises and echoes, for a head.", whole_number(0, 100), only=NEURAL)
    ] = 3
    epochs: Annotated[
        int, Setting("A head's passes over the recordings and their copies.", whole_number(1, 1000), only=NEURAL)
    ] = 2

    @classmethod
    def for_model(cls, kind: str, settings: Mapping[str, Any]) -> Self:
        """Refuse the settings that would have no effect."""
        declared = cls.settings()
        for name, value in settings.items():
            if name not in declared:
                raise ArgumentError(f"{name} is not a setting for training: {', '.join(declared)} are")
            if not declared[name].suits(kind) and value != declared[name].default:
                need = "without an encoder" if kind == NEURAL else "with an encoder"
                raise ArgumentError(f"{name} is a setting for training {need}")
        return cls(**settings)

    @property
    def speeds(self) -> tuple[float, ...]:
        return _SPEEDS if self.vary_speed else (1.0,)
