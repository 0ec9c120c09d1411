"""A whole HMM acoustic model."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.front_end import FrontEnd
from torchdecode.acoustic.topology import Topology
from torchdecode.score_batch import ScoreBatch


class AcousticModel(nn.Module):
    """Samples to emission scores. `topology` says what the scores' columns mean."""

    def __init__(self, front_end: FrontEnd, emissions: nn.Module, topology: Topology) -> None:
        super().__init__()
        self.front_end, self.emissions, self.topology = front_end, emissions, topology

    @property
    def sample_rate(self) -> int:
        return self.front_end.options.sample_rate

    @property
    def frame_seconds(self) -> float:
        return self.front_end.options.hop / self.sample_rate

    @property
    def device(self) -> torch.device:
        return self.front_end.window.device

    def score_lazily(self, recordings: Sequence[NDArray[np.float32]]) -> ScoreBatch:
        """Send mono samples to the device and compute their features. Emissions follow a block at a time."""
        samples = [torch.from_numpy(recording) for recording in recordings]
        # A CPU gains nothing from a batch here, and without one no rounding depends on a recording's companions.
        groups = [[one] for one in samples] if self.device.type == "cpu" else [samples]
        features, lengths = list[Tensor](), list[int]()
        for group in groups:
            padded = pad_sequence(group, batch_first=True).to(self.device)
            group_features, frame_counts = self.front_end(padded, torch.tensor([len(one) for one in group]))
            features += group_features.unbind()
            lengths += frame_counts.tolist()
        return ScoreBatch(pad_sequence(features, batch_first=True), lengths, self.emissions)

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return float32 log likelihoods (batch, frame, state), and their lengths (batch,).

        samples: (batch, sample) at `sample_rate`, between -1 and 1. lengths: (batch,). Padding may hold anything.
        """
        features, frame_counts = self.front_end(samples, lengths)
        return self.emissions(features), frame_counts
