"""A FastConformer as the encoder of a hybrid model. Its weights in the cache are those of the whole model."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.neural.encoder import Encoder, EncoderId, side_by_side
from torchdecode.acoustic.neural.parakeet.hearing import Heard, Hearing, dtype_for, memory_errors
from torchdecode.acoustic.neural.parakeet.packing import Packing
from torchdecode.acoustic.neural.parakeet.shape import read_shape
from torchdecode.acoustic.neural.parakeet.weights import load_weights
from torchdecode.acoustic.windows import Windowing

_HMM_SECONDS = 0.02  # Of a frame. Its own are longer than many phones.


class ConformerEncoder(Encoder):
    """Silence is passed over, and gets features of 0."""

    HEARS_TELEPHONES = True
    TAPS = (0.4, 0.6, 0.8, 1)
    WINDOWING = Windowing(whole=36, step=24, context=2.56)

    def __init__(self, identity: EncoderId, precision: str | None, device: torch.device) -> None:
        shape = read_shape(identity.name)
        dtype = dtype_for(precision, device)
        with memory_errors(identity.name):
            weights = load_weights(identity.name, shape, dtype)
            hearing = Hearing(weights, shape._replace(layers=max(identity.taps)), dtype, passes_over_silence=True)
        rate = shape.features.sampling_rate
        stride = max(shape.hop // round(_HMM_SECONDS * rate), 1)
        super().__init__(identity, rate, shape.hop // stride, hearing.conformer.width, stride)
        self.hearing = hearing

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        recordings = [row[:length] for row, length in zip(samples, lengths.tolist(), strict=True)]
        features = [self._spread(heard) for heard in self.hearing(recordings, self._tapped)]
        return pad_sequence(features, batch_first=True), lengths // self.hop

    def _tapped(self, spectra: Tensor, packing: Packing) -> tuple[Tensor, Packing]:
        tapped = []
        for number, (hidden, frames) in enumerate(self.hearing.conformer.layers(spectra, packing), 1):  # noqa: B007
            if number in self.identity.taps:
                tapped.append(hidden.clone())
        return side_by_side(tapped), frames

    def _spread(self, heard: Heard) -> Tensor:
        features = torch.zeros(len(heard.sounds.is_audible), self.size, device=self.device)
        if len(heard.places):
            features[heard.places] = heard.frames
        return features
