"""What a hybrid model asks of a pretrained encoder."""

import itertools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdecode.acoustic.model import audible_gain, padded_on
from torchdecode.acoustic.windows import Windowing

_WINDOWS_AT_ONCE = 64  # On a GPU.
# Slaney's mel scale is linear up to a knee, and logarithmic from there.
_KNEE_HZ = 1000
_KNEE_MELS = 15
_MELS_PER_LOG = 27 / np.log(6.4)

# From padded samples and their lengths to frames and theirs.
FrameFunction = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class EncoderId(NamedTuple):
    """What a checkpoint knows of its encoder."""

    name: str  # On the hub, or a folder.
    digest: str  # Of the weights.
    taps: tuple[int, ...]  # The layers whose outputs are the features, counted from 1. None above them is run.


class Encoder(nn.Module):
    """Its features are the outputs of some layers, each normalised, side by side.

    Called with samples (batch, sample) and their lengths (batch,), it returns features (batch, row, feature) and the
    numbers of frames. There is a frame for each whole `hop`, and a row for each `stride` frames that are begun.
    Padding may hold anything, and changes nothing.
    """

    KNOWS_FLOAT16: ClassVar[bool] = False  # Whether it was trained so, and is safe from overflow.
    HEARS_TELEPHONES: ClassVar[bool] = False  # Whether it does as well without what lies above their band.
    TAPS: ClassVar[tuple[float, ...]] = (1 / 3, 2 / 3, 1)  # Of the depth. Low layers know when, and high ones what.
    WINDOWING = Windowing(whole=18, step=12, context=1)  # Whisper hears 30 s at most, and a head learns from sentences.

    def __init__(self, identity: EncoderId, sample_rate: int, hop: int, width: int, stride: int = 1) -> None:
        super().__init__()
        self.identity = identity
        self.sample_rate = sample_rate
        self.hop = hop
        self.stride = stride
        self.size = width * len(identity.taps)

    @property
    def device(self) -> torch.device:
        return next(itertools.chain(self.parameters(), self.buffers())).device

    @classmethod
    def taps_for(cls, layers: int) -> tuple[int, ...]:
        return tuple(sorted({max(round(share * layers), 1) for share in cls.TAPS}))

    def in_windows(self, network: FrameFunction, recordings: Sequence[Tensor], stride: int = 1) -> list[Tensor]:
        """Run this encoder, or a network that begins with it, on samples of any lengths. Return each one's rows."""
        audible = [one if (gain := audible_gain(one)) == 1 else gain * one for one in recordings]
        windows = [
            (number, recording[window.samples], window.kept)
            for number, recording in enumerate(audible)
            for window in self.WINDOWING.cut(len(recording), self.sample_rate, self.hop)
        ]
        # A CPU gains nothing from a batch, and without one no rounding depends on a recording's companions.
        size = 1 if self.device.type == "cpu" else _WINDOWS_AT_ONCE
        parts: list[list[Tensor]] = [[] for _ in recordings]
        for first in range(0, len(windows), size):
            numbers, samples, kept = zip(*windows[first : first + size], strict=True)
            outputs, _ = network(*padded_on(self.device, samples))
            for number, output, frames in zip(numbers, outputs, kept, strict=True):
                parts[number].append(output[frames.start // stride : -(-frames.stop // stride)])
        return [torch.cat(own) for own in parts]


def side_by_side(outputs: Sequence[Tensor]) -> Tensor:
    return torch.cat([nn.functional.layer_norm(output, output.shape[-1:]) for output in outputs], dim=-1)


def inside(lengths: Tensor, size: int, device: torch.device) -> Tensor:
    """Return bool (batch, size): what is not padding."""
    return torch.arange(size, device=device) < lengths.to(device)[:, None]


def slaney_filters(mels: int, fft_size: int, sample_rate: int) -> Tensor:
    """Return triangles of equal area, (frequency, mel)."""
    nyquist = sample_rate / 2
    points = np.linspace(0, _KNEE_MELS + _MELS_PER_LOG * np.log(nyquist / _KNEE_HZ), mels + 2)
    edges = _KNEE_HZ * np.where(points < _KNEE_MELS, points / _KNEE_MELS, np.exp((points - _KNEE_MELS) / _MELS_PER_LOG))
    hz = np.linspace(0, nyquist, fft_size // 2 + 1)
    corners = np.lib.stride_tricks.sliding_window_view(edges, 3)
    triangles = [np.interp(hz, own, [0, 2 / np.ptp(own), 0]) for own in corners]
    return torch.tensor(np.stack(triangles, axis=1), dtype=torch.float32)
