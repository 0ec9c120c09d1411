"""An acoustic model of HMMs whose states are scored by a network: the hybrid of Bourlard and Morgan."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.live import Window
from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.neural.encoder import Encoder
from torchdecode.acoustic.neural.head import Head
from torchdecode.acoustic.neural.profile import NEURAL_PROFILE
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.defaults import DEFAULT, PathLike, locate

_HALF_PRECISION_DEVICES = ("cuda", "mps")


class HybridModel(AcousticModel):
    """Its scores are those of `Head.scores`. `lexicon` is its own."""

    units: Topology
    profile = NEURAL_PROFILE
    live_window = Window(before=3.0, step=1.28, after=0.64, whole=8.0)

    def __init__(self, encoder: Encoder, head: Head, topology: Topology, lexicon: PathLike = DEFAULT) -> None:
        super().__init__()
        self.encoder = encoder
        self.head = head
        self.units = topology
        self.sample_rate, self.hop = encoder.sample_rate, encoder.hop
        self._lexicon = lexicon

    def find_lexicon(self, given: PathLike | None) -> Path:
        return locate(given or self._lexicon, "lexicon")

    @property
    def is_wide_band(self) -> bool:
        return super().is_wide_band and not self.encoder.HEARS_TELEPHONES

    def score_lazily(self, recordings: Sequence[NDArray[np.float32]]) -> ScoreBatch:
        """Run the network on mono samples, up to its last layer. That follows a block at a time."""
        hidden = self.encoder.in_windows(self.hidden, [torch.from_numpy(recording) for recording in recordings])
        return ScoreBatch(pad_sequence(hidden, batch_first=True), [len(one) for one in hidden], self.head.scores)

    def hidden(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Run the encoder and the head on one padded batch of windows. A GPU multiplies in half precision."""
        is_halved = self.encoder.KNOWS_FLOAT16 and self.device.type in _HALF_PRECISION_DEVICES
        with torch.autocast(self.device.type, torch.float16) if is_halved else nullcontext():
            features, frames = self.encoder(samples, lengths)
            return self.head(features, frames).float(), frames
