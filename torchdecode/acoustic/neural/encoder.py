"""What a hybrid model asks of a pretrained encoder."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torchdecode.acoustic.model import audible_gain, padded_on
from torchdecode.acoustic.windows import Windowing

_WINDOWING = Windowing(whole=18, step=12, context=1)  # Whisper hears 30 s at most, and a head learns from sentences.
_WINDOWS_AT_ONCE = 64  # On a GPU.
_TAPS = (1 / 3, 2 / 3, 1)  # Of the depth. The lower layers know more of when, and the upper ones of what.

FrameFunction = Callable[
    [Tensor, Tensor], tuple[Tensor, Tensor]
]  # From padded samples and lengths to frames and theirs.


class EncoderId(NamedTuple):
    """What a checkpoint knows of its encoder."""

    name: str  # On the hub, or a folder.
    digest: str  # Of the weights.
    taps: tuple[int, ...]  # The layers whose outputs are the features, counted from 1. None above them is run.


class Encoder(nn.Module):
    """Its features are the outputs of some layers, each normalised, side by side.

    Called with samples (batch, sample) and their lengths (batch,), it returns features (batch, frame, feature) and
    theirs. There is a frame for each whole `hop`. Padding may hold anything, and changes nothing.
    """

    KNOWS_FLOAT16: ClassVar[bool] = False  # Whether it was trained so, and is safe from overflow.

    def __init__(self, identity: EncoderId, sample_rate: int, hop: int, width: int) -> None:
        super().__init__()
        self.identity = identity
        self.sample_rate = sample_rate
        self.hop = hop
        self.size = width * len(identity.taps)

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def in_windows(self, network: FrameFunction, recordings: Sequence[Tensor]) -> list[Tensor]:
        """Run this encoder, or a network that begins with it, on samples of any lengths. Return each one's frames."""
        audible = [one if (gain := audible_gain(one)) == 1 else gain * one for one in recordings]
        windows = [
            (number, recording[window.samples], window.kept)
            for number, recording in enumerate(audible)
            for window in _WINDOWING.cut(len(recording), self.sample_rate, self.hop)
        ]
        # A CPU gains nothing from a batch, and without one no rounding depends on a recording's companions.
        size = 1 if self.device.type == "cpu" else _WINDOWS_AT_ONCE
        parts: list[list[Tensor]] = [[] for _ in recordings]
        for first in range(0, len(windows), size):
            numbers, samples, kept = zip(*windows[first : first + size], strict=True)
            outputs, _ = network(*padded_on(self.device, samples))
            for number, output, frames in zip(numbers, outputs, kept, strict=True):
                parts[number].append(output[frames])
        return [torch.cat(own) for own in parts]


def taps_for(layers: int) -> tuple[int, ...]:
    return tuple(sorted({max(round(share * layers), 1) for share in _TAPS}))


def side_by_side(outputs: Sequence[Tensor]) -> Tensor:
    return torch.cat([nn.functional.layer_norm(output, output.shape[-1:]) for output in outputs], dim=-1)


def inside(lengths: Tensor, size: int, device: torch.device) -> Tensor:
    """Return bool (batch, size): what is not padding."""
    return torch.arange(size, device=device) < lengths.to(device)[:, None]
