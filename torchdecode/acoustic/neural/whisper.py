"""The encoder of Whisper (Radford and others, 2022), for input of any length up to 30 s.

Whisper pads all input to 30 s, which for a sentence is most of the work. Here only a short silence follows, and the
table of positions is cut to match. Importing transformers would take as long as decoding minutes of speech.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdecode.acoustic.neural.attention import Attention
from torchdecode.acoustic.neural.encoder import Encoder, EncoderId, inside, side_by_side, slaney_filters
from torchdecode.base.kernels.products import matmul

SAMPLE_RATE = 16000
_WINDOW = 400  # Samples in a spectrum,
_MEL_HOP = 160  # and between two.
_STRIDE = 2  # Spectra to a frame.
_SILENT_FRAMES = 10  # After the recording.
_RANGE = 8.0  # Of the energies, in powers of ten below the largest.
_LEAST_ENERGY = 1e-10

Weights = Mapping[str, Tensor]  # By the names that transformers gives them, from the encoder down.


class WhisperEncoder(Encoder):
    KNOWS_FLOAT16 = True

    positions: Tensor

    def __init__(self, identity: EncoderId, config: Mapping[str, Any], weights: Weights) -> None:
        width, mels, _ = weights["conv1.weight"].shape
        super().__init__(identity, SAMPLE_RATE, _STRIDE * _MEL_HOP, width)
        self.log_mel = LogMel(mels)
        self.first = _Convolution(weights, "conv1", stride=1)
        self.second = _Convolution(weights, "conv2", stride=_STRIDE)
        self.register_buffer("positions", weights["embed_positions.weight"])
        heads = config["encoder_attention_heads"]
        self.layers = nn.ModuleList(_Layer(weights, f"layers.{layer}", heads) for layer in range(max(identity.taps)))

    def forward(self, samples: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        device = samples.device
        frames = samples.shape[1] // self.hop
        heard = lengths // self.hop + _SILENT_FRAMES
        size = frames + _SILENT_FRAMES
        samples = samples.where(inside(lengths, samples.shape[1], device), 0)
        spectra = self.log_mel(pad(samples, (0, size * self.hop - samples.shape[1])))

        is_heard = inside(heard * _STRIDE, size * _STRIDE, device)[..., None]
        hidden = self.second(self.first(spectra * is_heard) * is_heard) + self.positions[:size]
        keys = None if bool((heard == size).all()) else inside(heard, size, device)[:, None, None]
        tapped = []
        for number, layer in enumerate(self.layers, 1):
            hidden = layer(hidden, keys)
            if number in self.identity.taps:
                tapped.append(hidden[:, :frames])
        return side_by_side(tapped), lengths // self.hop


class LogMel(nn.Module):
    """From samples (batch, sample) to Whisper's input (batch, spectrum, mel)."""

    window: Tensor
    filters: Tensor

    def __init__(self, mels: int) -> None:
        super().__init__()
        self.register_buffer("window", torch.hann_window(_WINDOW))
        self.register_buffer("filters", slaney_filters(mels, _WINDOW, SAMPLE_RATE))

    def forward(self, samples: Tensor) -> Tensor:
        spectra = torch.stft(samples, _WINDOW, _MEL_HOP, window=self.window, return_complex=True).mT[:, :-1]
        energies = matmul(spectra.real.square() + spectra.imag.square(), self.filters)
        levels = energies.clamp(min=_LEAST_ENERGY).log10()
        return levels.maximum(levels.amax(dim=(1, 2), keepdim=True) - _RANGE) / 4 + 1  # About from -1 to 1.


class _Convolution(nn.Module):
    """Over three frames, and then GELU. As a linear layer it can run in integers."""

    def __init__(self, weights: Weights, name: str, stride: int) -> None:
        super().__init__()
        self._stride = stride
        self.linear = _linear(weights[f"{name}.weight"].mT.flatten(1), weights[f"{name}.bias"])
        self.activation = nn.GELU()

    def forward(self, inputs: Tensor) -> Tensor:
        channels = inputs.shape[2]
        neighbours = pad(inputs, (0, 0, 1, 1)).flatten(1).unfold(1, 3 * channels, self._stride * channels)
        output: Tensor = self.activation(self.linear(neighbours))
        return output


class _Layer(nn.Module):
    def __init__(self, weights: Weights, name: str, heads: int) -> None:
        super().__init__()

        def part(own: str) -> tuple[Tensor, Tensor]:
            weight = weights[f"{name}.{own}.weight"]
            return weight, weights.get(f"{name}.{own}.bias", weight.new_zeros(len(weight)))  # Keys have no bias.

        self._heads = heads
        self.attention_norm = _norm(*part("self_attn_layer_norm"))
        projections, biases = zip(*(part(f"self_attn.{letter}_proj") for letter in "qkv"), strict=True)
        self.queries_keys_values = _linear(torch.cat(projections), torch.cat(biases))
        self.attention = Attention()
        self.attended = _linear(*part("self_attn.out_proj"))
        self.feed_forward = nn.Sequential(
            _norm(*part("final_layer_norm")), _linear(*part("fc1")), nn.GELU(), _linear(*part("fc2"))
        )

    def forward(self, hidden: Tensor, keys: Tensor | None) -> Tensor:
        """keys: bool (batch, 1, 1, frame), the frames that may be attended to."""
        projected = self.queries_keys_values(self.attention_norm(hidden))
        mixed = self.attention(projected.unflatten(2, (3, self._heads, -1)), keys).flatten(2)
        hidden = hidden + self.attended(mixed)
        output: Tensor = hidden + self.feed_forward(hidden)
        return output


def _linear(weight: Tensor, bias: Tensor) -> nn.Module:
    outputs, inputs = weight.shape
    return _holding(nn.Linear(inputs, outputs, device="meta"), weight, bias)


def _norm(weight: Tensor, bias: Tensor) -> nn.Module:
    return _holding(nn.LayerNorm(len(weight), device="meta"), weight, bias)


def _holding(layer: nn.Module, weight: Tensor, bias: Tensor) -> nn.Module:
    layer.load_state_dict({"weight": weight, "bias": bias}, assign=True)
    return layer
