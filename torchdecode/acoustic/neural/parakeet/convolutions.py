"""The depthwise convolutions, each with its CPU kernel. Filters are (tap, channel), with the biases as a last tap."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import conv2d, glu, silu

from torchdecode.acoustic.neural.int8.product import sigmoid
from torchdecode.acoustic.neural.parakeet.packing import Packing
from torchdecode.acoustic.neural.projection import as_tensor, empty
from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.simd import LANES
from torchdecode.base.kernels.threads import in_parts

Floats = NDArray[np.float32]
Starts = NDArray[np.int64]

_SIDE = 3  # Of a filter that halves.


class GatedConvolution(nn.Module):
    """A gated linear unit, a convolution over time, and SiLU."""

    filters: Tensor

    def __init__(self, filters: Tensor | Floats) -> None:
        super().__init__()
        self.register_buffer("filters", as_tensor(filters))

    def forward(self, rows: Tensor, packing: Packing) -> Tensor:
        """Return (row, channel), for the values and their gates side by side."""
        taps = len(self.filters) - 1
        mixed = _depthwise(packing.padded(glu(rows))[:, :, None], self.filters, (taps, 1), stride=1)
        return silu(packing.packed(mixed[:, :, 0]))


class CompiledGatedConvolution(GatedConvolution):
    def forward(self, rows: Tensor, packing: Packing) -> Tensor:
        outputs = empty(len(rows), self.filters.shape[1])
        arrays = rows.numpy(), packing.starts, self.filters.numpy(), outputs.numpy()
        in_parts(_convolve_gated, len(packing.lengths), rows.numel(), *arrays)
        return outputs


class Halving(nn.Module):
    """Halves the frames and the mels, once for each set of filters, with a ReLU between two."""

    filters: Tensor

    def __init__(self, filters: Sequence[Tensor | Floats]) -> None:
        super().__init__()
        self.register_buffer("filters", torch.stack([as_tensor(one) for one in filters]))

    def forward(self, rows: Tensor, packing: Packing) -> tuple[Tensor, Packing]:
        """rows: (row, mel, channel). A single channel goes to all the filters."""
        for number, filters in enumerate(self.filters):
            halved = _depthwise(packing.padded(rows.relu() if number else rows), filters, (_SIDE, _SIDE), stride=2)
            packing = packing.halved()
            rows = packing.packed(halved)
        return rows, packing


class CompiledHalving(Halving):
    """It halves once, or twice from a single channel. What lies between is large, and so is never held whole."""

    def forward(self, rows: Tensor, packing: Packing) -> tuple[Tensor, Packing]:
        filters = self.filters.numpy()
        halved, mels = packing.halved(), (rows.shape[1] + 1) // 2
        latest = np.empty((len(packing.lengths), _SIDE, mels * (len(filters) > 1), filters.shape[2]), np.float32)
        if len(filters) > 1:
            halved, mels = halved.halved(), (mels + 1) // 2
        outputs = empty(int(halved.starts[-1]), mels, filters.shape[2])
        arrays = rows.numpy(), packing.starts, filters, latest, outputs.numpy(), halved.starts
        in_parts(_halve, len(packing.lengths), outputs.numel() * len(filters), *arrays)
        return outputs, halved


def _depthwise(padded: Tensor, filters: Tensor, size: tuple[int, int], stride: int) -> Tensor:
    """padded: (batch, frame, mel, channel)"""
    weight, bias = filters[:-1].T.reshape(-1, 1, *size).to(padded.dtype), filters[-1].to(padded.dtype)
    padding = (size[0] // 2, size[1] // 2)
    return conv2d(padded.permute(0, 3, 1, 2), weight, bias, stride, padding, groups=padded.shape[3]).permute(0, 2, 3, 1)


@kernel
def _convolve_gated(first: int, end: int, rows: Floats, starts: Starts, filters: Floats, outputs: Floats) -> None:
    """The gated values take the place of the plain ones."""
    taps, channels = len(filters) - 1, filters.shape[1]
    for item in range(first, end):
        gated = starts[item]
        for row in range(starts[item], starts[item + 1]):
            begin, stop = max(row - taps // 2, starts[item]), min(row + taps // 2 + 1, starts[item + 1])
            for other in range(gated, stop):
                for channel in range(0, channels, LANES):
                    gates = sigmoid(simd.load(rows, (other, channels + channel)))
                    simd.store(rows, (other, channel), simd.load(rows, (other, channel)) * gates)
            gated = stop
            for channel in range(0, channels, LANES):
                sums = simd.load(filters, (taps, channel))
                for other in range(begin, stop):
                    tap = simd.load(filters, (other - row + taps // 2, channel))
                    sums = sums + tap * simd.load(rows, (other, channel))
                simd.store(outputs, (row, channel), sums * sigmoid(sums))


@kernel
def _halve(
    first: int, end: int, rows: Floats, starts: Starts, filters: Floats, latest: Floats, outputs: Floats, places: Starts
) -> None:
    """latest: (recording, frame modulo 3, mel, channel), after the first of two halvings."""
    for item in range(first, end):
        inputs = rows[starts[item] : starts[item + 1]]
        frames = (len(inputs) + 1) // 2 if len(filters) > 1 else len(inputs)
        for frame in range(places[item + 1] - places[item]):
            for between in range(2 * frame, min(2 * frame + 2, frames) if len(filters) > 1 else 0):
                _spread_frame(inputs, between, filters[0], latest[item, between % _SIDE])
            source = latest[item] if len(filters) > 1 else inputs
            _halve_frame(source, frame, frames, filters[-1], outputs[places[item] + frame])


@step
def _spread_frame(spectra: Floats, frame: int, filters: Floats, outputs: Floats) -> None:
    """Filter a single channel into all of them, and apply the ReLU."""
    for mel in range(len(outputs)):
        for channel in range(0, filters.shape[1], LANES):
            sums = simd.load(filters, (_SIDE * _SIDE, channel))
            for tap in range(_SIDE * _SIDE):
                time, band = 2 * frame + tap // _SIDE - 1, 2 * mel + tap % _SIDE - 1
                if 0 <= time < len(spectra) and 0 <= band < spectra.shape[1]:
                    sums = sums + simd.load(filters, (tap, channel)) * spectra[time, band, 0]
            simd.store(outputs, (mel, channel), simd.maximum(sums, 0))


@step
def _halve_frame(inputs: Floats, frame: int, frames: int, filters: Floats, outputs: Floats) -> None:
    """inputs: all of the `frames`, or the latest of them in a ring."""
    for time in range(max(2 * frame - 1, 0), min(2 * frame + 2, frames)):
        own = inputs[time % len(inputs)]
        first_tap = _SIDE * (time - 2 * frame + 1)
        for mel in range(len(outputs)):
            for channel in range(0, filters.shape[1], LANES):
                is_first = time == max(2 * frame - 1, 0)
                sums = simd.load(filters, (_SIDE * _SIDE, channel)) if is_first else simd.load(outputs, (mel, channel))
                for side in range(_SIDE):
                    if 0 <= 2 * mel + side - 1 < len(own):
                        tap = simd.load(filters, (first_tap + side, channel))
                        sums = sums + tap * simd.load(own, (2 * mel + side - 1, channel))
                simd.store(outputs, (mel, channel), sums)
