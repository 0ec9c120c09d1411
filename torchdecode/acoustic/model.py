"""What the rest of the package asks of an acoustic model. `acoustic.load` lists the kinds that there are."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchdecode.acoustic.live import Scorer, Window, WindowScorer
from torchdecode.acoustic.profile import Profile
from torchdecode.acoustic.units import Units
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.errors import ArgumentError

WIDE_BAND_HZ = 5000  # A model that hears frequencies above this was not trained on telephone speech.
_NO_PEAK, _FAINT_PEAK, _LOUD_PEAK = 1e-12, 0.003, 4.0  # Between the last two, the level hardly changes the errors.
_RAISED_PEAK = 0.02  # The faintest that our heads have heard.


# What a model gives a search, for a batch or for a block of a stream: scores, or a transducer's encodings. Only the
# search knows which. Others ask no more than a block's `len`.
Frames = Any


def check_samples(samples: Tensor, lengths: Tensor) -> None:
    if samples.ndim != 2 or lengths.shape != samples.shape[:1]:
        shapes = f"{tuple(samples.shape)} and {tuple(lengths.shape)}"
        raise ArgumentError(f"expected samples (batch, sample) and lengths (batch,), got {shapes}")
    if lengths.device.type == "cpu":  # Elsewhere, looking would wait for the device.
        wrong = lengths[(lengths < 0) | (lengths > samples.shape[1])].tolist()
        if wrong:
            raise ArgumentError(f"a recording has the length {wrong[0]}, but there are {samples.shape[1]} samples")


def audible_gain(recording: Any) -> float:
    """Return what brings very faint samples, or floats in 16-bit units, to a level that networks are trained on."""
    peak = float(abs(recording).max()) if len(recording) else 0.0
    if peak > _LOUD_PEAK:
        return 1 / peak
    return _RAISED_PEAK / peak if _NO_PEAK < peak < _FAINT_PEAK else 1.0


def padded_on(device: torch.device, recordings: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Return float32 samples (batch, sample) on a device, and their lengths on the CPU.

    Each recording goes straight to its row. If its memory is pinned, the host neither copies it nor waits.
    """
    lengths = [len(samples) for samples in recordings]
    padded = torch.zeros(len(recordings), max(lengths), dtype=torch.float32, device=device)
    for item, samples in enumerate(recordings):
        padded[item, : lengths[item]].copy_(samples, non_blocking=device.type == "cuda")
    return padded, torch.tensor(lengths)


class AcousticModel(nn.Module, ABC):
    """From samples to emission scores: natural logs, where higher is better."""

    units: Units  # What the columns of its scores mean.
    profile: Profile  # The settings and calibrations that suit them.
    sample_rate: int
    hop: int  # Samples to a frame.
    cpu_batch = 1  # The recordings that it likes to get at once there.
    live_window = Window(before=2.0, step=1.28, after=0.64)
    hears_utterances_whole = False  # Whether it needs more context than that, for a stream's final text.

    @property
    def frame_seconds(self) -> float:
        return self.hop / self.sample_rate

    @property
    def is_wide_band(self) -> bool:
        """Whether it needs what lies above the telephone band."""
        return self.sample_rate / 2 > WIDE_BAND_HZ

    @property
    def device(self) -> torch.device:
        return next(itertools.chain(self.parameters(), self.buffers())).device

    @abstractmethod
    def score_lazily(self, recordings: Sequence[NDArray[np.float32]]) -> Frames:
        """Return the frames of mono recordings (sample,). Scores are a `ScoreBatch`, which leaves work for later."""

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return float32 scores (batch, frame, column), and their lengths (batch,).

        samples: (batch, sample) at `sample_rate`, between -1 and 1. lengths: (batch,). Padding may hold anything.
        """
        check_samples(samples, lengths)
        rows = zip(samples.detach().float().cpu().numpy(), lengths.tolist(), strict=True)
        batch = self.score_lazily([row[:length] for row, length in rows])
        return batch.score(batch.inputs), torch.tensor(batch.lengths, device=lengths.device)

    @property
    def languages(self) -> tuple[str, ...]:
        """The ISO 639-1 codes that `in_language` chooses among, if it can."""
        return ()

    def in_language(self, language: str) -> "AcousticModel":
        """Return the model as it writes only that one. It shares the weights."""
        return self

    def for_short_phrases(self) -> "AcousticModel":
        """Return the model as it suits a few words between long pauses."""
        return self

    def live_scorer(self, pause: float) -> Scorer:
        """Begin to score samples that arrive in pieces. pause: the seconds of quiet after which an answer is due."""

        def scores(samples: NDArray[np.float32]) -> NDArray[np.float32]:
            batch = self.score_lazily([samples])
            return np.asarray(batch.block(0, batch.frames)[0].cpu())

        return WindowScorer(scores, self.sample_rate, self.hop, self.live_window, pause)

    def find_lexicon(self, given: PathLike | None) -> Path | None:
        """Return the user's lexicon, or else the model's own, if it has one."""
        return None if given is None else locate(given, "lexicon")
