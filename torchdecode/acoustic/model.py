"""What the rest of the package asks of an acoustic model. `acoustic.load` lists the kinds that there are."""

from collections.abc import Sequence
from pathlib import Path
from typing import Protocol, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.live import Scorer
from torchdecode.acoustic.profile import Profile
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.acoustic.units import Units
from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import ArgumentError

WIDE_BAND_HZ = 5000  # A model that hears frequencies above this was not trained on telephone speech.


def check_samples(samples: Tensor, lengths: Tensor) -> None:
    if samples.ndim != 2 or lengths.shape != samples.shape[:1]:
        shapes = f"{tuple(samples.shape)} and {tuple(lengths.shape)}"
        raise ArgumentError(f"expected samples (batch, sample) and lengths (batch,), got {shapes}")
    if lengths.device.type == "cpu":  # Elsewhere, looking would wait for the device.
        wrong = lengths[(lengths < 0) | (lengths > samples.shape[1])].tolist()
        if wrong:
            raise ArgumentError(f"a recording has the length {wrong[0]}, but there are {samples.shape[1]} samples")


def padded_on(device: torch.device, recordings: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Return float32 samples (batch, sample) on a device, and their lengths on the CPU.

    Each recording goes straight to its row. If its memory is pinned, the host neither copies it nor waits.
    """
    lengths = [len(samples) for samples in recordings]
    padded = torch.zeros(len(recordings), max(lengths), dtype=torch.float32, device=device)
    for item, samples in enumerate(recordings):
        padded[item, : lengths[item]].copy_(samples, non_blocking=device.type == "cuda")
    return padded, torch.tensor(lengths)


class AcousticModel(Protocol):
    """An `nn.Module` from samples to emission scores: natural logs, where higher is better."""

    @property
    def units(self) -> Units:
        """What the columns of its scores mean."""

    @property
    def profile(self) -> Profile:
        """The settings and calibrations that suit its scores."""

    @property
    def sample_rate(self) -> int: ...

    @property
    def frame_seconds(self) -> float: ...

    @property
    def is_wide_band(self) -> bool:
        """Whether it listens above the telephone band."""

    @property
    def device(self) -> torch.device: ...

    def to(self, device: torch.device) -> Self: ...

    def __call__(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return float32 scores (batch, frame, column), and their lengths (batch,).

        samples: (batch, sample) at `sample_rate`, between -1 and 1. lengths: (batch,). Padding may hold anything.
        """

    def score_lazily(self, recordings: Sequence[NDArray[np.float32]]) -> ScoreBatch:
        """Return the same for mono recordings (sample,). Work may be left until a block of frames is asked for."""

    def live_scorer(self) -> Scorer:
        """Begin to score samples that arrive in pieces."""

    def find_lexicon(self, given: PathLike | None) -> Path | None:
        """Return the user's lexicon, or else the model's own, if it has one."""
