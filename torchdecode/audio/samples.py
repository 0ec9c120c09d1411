"""Samples on their way to a model: checked, mixed to one channel and resampled."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.defaults import EACH, Channel
from torchdecode.base.errors import ArgumentError

Samples = NDArray[np.float32]

_RATES = range(1000, 768_001)  # In Hz. Any other is a damaged header.
_LOUDEST = 1e6  # Full scale is 1, but some floating-point files hold 16-bit units.
_OPPOSITE = -0.3  # The correlation of channels that would cancel.
_FAINT, _STEADY = 0.2, 6.0  # A dead channel's level against the loudest, and its peak against that: only hiss or hum.
_HARMLESS_OFFSET = 0.1  # In standard deviations.


class Resampler:
    def __init__(self, rate: int | None, wanted_rate: int) -> None:
        if rate is None:
            raise ArgumentError("samples need their sample_rate")
        if rate not in _RATES:
            raise ArgumentError(f"the sample rate must be between {_RATES[0]} and {_RATES[-1]} Hz, got {rate!r}")
        self._stream = None
        if rate != wanted_rate:
            import soxr

            self._stream = soxr.ResampleStream(rate, wanted_rate, 1)

    def convert(self, samples: Samples, *, last: bool = False) -> Samples:
        return np.asarray(self._stream.resample_chunk(np.ascontiguousarray(samples), last)) if self._stream else samples

    def all(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        yield from map(self.convert, blocks)
        yield self.convert(np.empty(0, np.float32), last=True)


def checked(samples: Samples) -> Samples:
    peak = np.abs(samples).max(initial=0)
    if not peak <= _LOUDEST:
        raise ArgumentError(f"samples must lie between -1 and 1, but one is {peak} in size")
    return samples


def without_offset(samples: Samples) -> Samples:
    mean = samples.mean() if len(samples) else 0
    return np.asarray(samples - mean) if mean and abs(mean) > _HARMLESS_OFFSET * samples.std() else samples


def converted(blocks: Iterable[Samples], rate: int | None, wanted_rate: int, channel: Channel) -> Iterator[Samples]:
    """From blocks (sample, channel) to (sample,) at a model's rate. For each channel, they keep that axis."""
    if channel == EACH:
        return _side_by_side(iter(blocks), rate, wanted_rate)
    return Resampler(rate, wanted_rate).all(mono(blocks, channel))


def _side_by_side(blocks: Iterator[Samples], rate: int | None, wanted_rate: int) -> Iterator[Samples]:
    resamplers: list[Resampler] = []
    for block in blocks:
        resamplers = resamplers or [Resampler(rate, wanted_rate) for _ in block.T]
        if block.shape[1] != len(resamplers):
            raise ArgumentError(
                f"its channels change from {len(resamplers)} to {block.shape[1]}, so none can be followed"
            )
        yield np.stack(list(map(Resampler.convert, resamplers, block.T)), axis=1)
    if resamplers:
        yield np.stack([one.convert(np.empty(0, np.float32), last=True) for one in resamplers], axis=1)


def mono(blocks: Iterable[Samples], channel: int | None) -> Iterator[Samples]:
    """Pick a channel, or mix them: without the dead, and with those turned over that are opposite to the loudest."""
    all_products: Any = 0.0  # (channel, channel) over the blocks so far
    for block in blocks:
        channels = block.shape[1]
        if (channel or 0) >= channels:
            raise ArgumentError(f"there is no channel {channel}: it has {channels}, and they count from 0")
        if channel is not None or channels == 1:
            yield block[:, channel or 0]
        elif len(block):
            centred = block - block.mean(axis=0)
            products = (centred.T @ centred).astype(np.float64)
            levels = np.sqrt(products.diagonal() / len(block))
            dead = (levels < _FAINT * levels.max()) & (np.abs(centred).max(axis=0) < _STEADY * levels)

            all_products = products + (all_products if np.shape(all_products) == products.shape else 0)
            energies = all_products.diagonal()
            loudest = energies.argmax()
            opposite = all_products[loudest] < _OPPOSITE * np.sqrt(energies * energies[loudest])
            yield block @ (np.where(opposite, -1, 1) * ~dead / channels).astype(np.float32)
