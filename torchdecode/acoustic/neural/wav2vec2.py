"""Encoders of the wav2vec2 family, such as XLS-R, MMS, HuBERT and WavLM, through transformers."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchdecode.acoustic.hub import missing_weights, quiet_transformers
from torchdecode.acoustic.neural.encoder import Encoder, EncoderId, side_by_side
from torchdecode.base.errors import FileError

MODEL_TYPES = ("data2vec-audio", "hubert", "unispeech", "unispeech-sat", "wav2vec2", "wav2vec2-conformer", "wavlm")
_SILENT_FRAMES = 3  # After the recording, since the first convolutions use up more than one.


class Wav2Vec2Encoder(Encoder):
    """Recordings go through one at a time, because padding changes many of these networks' outputs."""

    def __init__(self, identity: EncoderId, folder: Path) -> None:
        with quiet_transformers(identity.name) as transformers:
            network, report = transformers.AutoModel.from_pretrained(
                folder, trust_remote_code=False, use_safetensors=True, dtype=torch.float32, output_loading_info=True
            )
            extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, trust_remote_code=False)
        if missing := missing_weights(report):
            raise FileError(identity.name, f"incomplete: it has no weights for {missing[0]}")
        config = network.config
        super().__init__(identity, extractor.sampling_rate, config.inputs_to_logits_ratio, config.hidden_size)
        del network.encoder.layers[max(identity.taps) :]
        self.network: Any = network
        self._extractor = extractor

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        features = [self._encode(row[:length]) for row, length in zip(samples, lengths.tolist(), strict=True)]
        return pad_sequence(features, batch_first=True), lengths // self.hop

    def _encode(self, samples: Tensor) -> Tensor:
        padded = pad(samples, (0, _SILENT_FRAMES * self.hop)).cpu().numpy()
        inputs = self._extractor(padded, sampling_rate=self.sample_rate, return_tensors="pt").to(self.device)
        outputs = self.network(**inputs, output_hidden_states=True).hidden_states  # The first is the layers' input.
        return side_by_side([outputs[tap][0, : len(samples) // self.hop] for tap in self.identity.taps])
