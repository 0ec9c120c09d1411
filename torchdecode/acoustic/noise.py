"""Sphinx's noise removal: a gain for each mel filter, from running estimates of its noise level.

Each frame depends on the last, so the CPU runs a kernel. `track_gains` is its twin, for every other device.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.kernels.jit import kernel, step

_POWER_MEMORY = 0.7
_RISE_RATE, _FALL_RATE = 0.005, 0.5  # The noise level rises slowly and falls fast.
_PEAK_DECAY, _MASKED_SHARE = 0.85, 0.2
_MAX_GAIN = 20.0
_SMOOTHING_REACH = 4  # Filters on either side.
_TINY = 1e-30


def remove_noise(energies: Tensor) -> Tensor:
    """Return float32 (batch, frame, filter) energies with the noise turned down."""
    if energies.device.type == "cpu":
        gains = torch.empty(energies.shape, dtype=torch.float32)
        _track_gains(energies.detach().contiguous().numpy(), gains.numpy())
    else:
        gains = track_gains(energies)
    filters = torch.arange(energies.shape[2], device=energies.device)
    neighbours = ((filters[:, None] - filters).abs() <= _SMOOTHING_REACH).float()
    return energies * (gains @ (neighbours / neighbours.sum(dim=0)))


def track_gains(energies: Tensor) -> Tensor:
    def follow(level: Tensor, value: Tensor) -> Tensor:
        return level + torch.where(value >= level, _RISE_RATE, _FALL_RATE) * (value - level)

    power = energies[:, 0]
    noise = floor = power / _MAX_GAIN
    peak = torch.zeros_like(power)
    gains = []
    for energy in energies.unbind(dim=1):
        power = energy + _POWER_MEMORY * (power - energy)
        noise = follow(noise, power)
        signal = (power - noise).clamp(min=1)
        floor = follow(floor, signal)
        peak = _PEAK_DECAY * peak
        unmasked = torch.where(signal < _PEAK_DECAY * peak, _MASKED_SHARE * peak, signal)
        peak = peak.maximum(signal)
        gains.append(unmasked.maximum(floor) / power.clamp(min=_TINY))
    return torch.stack(gains, dim=1).clamp(1 / _MAX_GAIN, _MAX_GAIN)


@step
def _follow(level: float, value: float) -> float:
    return level + (_RISE_RATE if value >= level else _FALL_RATE) * (value - level)


@kernel
def _track_gains(energies: NDArray[np.float32], gains: NDArray[np.float32]) -> None:
    for item in range(energies.shape[0]):
        for band in range(energies.shape[2]):
            power = float(energies[item, 0, band])
            noise = floor = power / _MAX_GAIN
            peak = 0.0
            for frame in range(energies.shape[1]):
                energy = energies[item, frame, band]
                power = max(energy + _POWER_MEMORY * (power - energy), _TINY)
                noise = _follow(noise, power)
                signal = max(power - noise, 1.0)
                floor = _follow(floor, signal)
                peak *= _PEAK_DECAY
                unmasked = _MASKED_SHARE * peak if signal < _PEAK_DECAY * peak else signal
                peak = max(peak, signal)
                gains[item, frame, band] = min(max(max(unmasked, floor) / power, 1 / _MAX_GAIN), _MAX_GAIN)
