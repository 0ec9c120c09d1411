"""An acoustic model of HMMs whose states are scored by a network: the hybrid of Bourlard and Morgan."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.live import Scorer, WindowScorer
from torchdecode.acoustic.model import WIDE_BAND_HZ, check_samples
from torchdecode.acoustic.neural.encoder import Encoder
from torchdecode.acoustic.neural.head import Head
from torchdecode.acoustic.neural.profile import NEURAL_PROFILE
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.defaults import DEFAULT, PathLike, locate

_HALF_PRECISION_DEVICES = ("cuda", "mps")


class HybridModel(nn.Module):
    """An `AcousticModel`. `lexicon` is its own."""

    profile = NEURAL_PROFILE

    def __init__(self, encoder: Encoder, head: Head, topology: Topology, lexicon: PathLike = DEFAULT) -> None:
        super().__init__()
        self.encoder = encoder
        self.head = head
        self.topology = topology
        self._lexicon = lexicon

    @property
    def units(self) -> Topology:
        return self.topology

    @property
    def sample_rate(self) -> int:
        return self.encoder.sample_rate

    @property
    def frame_seconds(self) -> float:
        return self.encoder.hop / self.sample_rate

    @property
    def is_wide_band(self) -> bool:
        return self.sample_rate / 2 > WIDE_BAND_HZ

    @property
    def device(self) -> torch.device:
        return self.encoder.device

    def find_lexicon(self, given: PathLike | None) -> Path:
        return locate(given or self._lexicon, "lexicon")

    def score_lazily(self, recordings: Sequence[NDArray[np.float32]]) -> ScoreBatch:
        """Run the network on mono samples, up to its last layer. That follows a block at a time."""
        return self._score_lazily([torch.from_numpy(recording) for recording in recordings])

    def live_scorer(self) -> Scorer:
        return WindowScorer(self.score_lazily, self.sample_rate, self.frame_seconds)

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return float32 scores (batch, frame, state), as `Head.scores` defines them, and their lengths (batch,).

        samples: (batch, sample) at `sample_rate`, between -1 and 1. lengths: (batch,). Padding may hold anything.
        """
        check_samples(samples, lengths)
        batch = self._score_lazily([row[:length] for row, length in zip(samples, lengths.tolist(), strict=True)])
        return batch.score(batch.inputs), torch.tensor(batch.lengths, device=self.device)

    def hidden(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Run the encoder and the head on one padded batch of windows. A GPU multiplies in half precision."""
        is_halved = self.encoder.KNOWS_FLOAT16 and self.device.type in _HALF_PRECISION_DEVICES
        with torch.autocast(self.device.type, torch.float16) if is_halved else nullcontext():
            features, frames = self.encoder(samples, lengths)
            return self.head(features, frames).float(), frames

    def _score_lazily(self, recordings: Sequence[Tensor]) -> ScoreBatch:
        hidden = self.encoder.in_windows(self.hidden, recordings)
        return ScoreBatch(pad_sequence(hidden, batch_first=True), [len(one) for one in hidden], self.head.scores)
