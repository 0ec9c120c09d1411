"""Sphinx's noise removal: a gain for each mel filter, from running estimates of its noise level.

Each frame depends on the last, so the CPU and CUDA each have a kernel. `track_gains` is their plain twin.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.base.kernels.gpu import kernel_or_twin
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.products import matmul


class _Rates(NamedTuple):
    """Sphinx's own values: its models were trained with them."""

    power_memory: float = 0.7
    rise: float = 0.005  # The noise level rises slowly and falls fast.
    fall: float = 0.5
    peak_decay: float = 0.85
    masked_share: float = 0.2
    max_gain: float = 20.0
    least_power: float = 1e-30


RATES = _Rates()
_SMOOTHING_REACH = 4  # Filters on either side.


def remove_noise(energies: Tensor) -> Tensor:
    """Return float32 (batch, frame, filter) energies with the noise turned down."""
    if energies.device.type == "cpu":
        gains = torch.empty(energies.shape, dtype=torch.float32)
        _track_gains(energies.detach().contiguous().numpy(), gains.numpy())
    else:
        gains = kernel_or_twin(energies.device, lambda: _gains_by_triton(energies), lambda: track_gains(energies))
    filters = torch.arange(energies.shape[2], device=energies.device)
    neighbours = ((filters[:, None] - filters).abs() <= _SMOOTHING_REACH).float()
    return energies * matmul(gains, neighbours / neighbours.sum(dim=0))


def _gains_by_triton(energies: Tensor) -> Tensor:
    from torchdecode.acoustic.features import noise_cuda

    return noise_cuda.track_gains(energies, RATES)


def track_gains(energies: Tensor) -> Tensor:
    def follow(level: Tensor, value: Tensor) -> Tensor:
        return level + torch.where(value >= level, RATES.rise, RATES.fall) * (value - level)

    power = energies[:, 0]
    noise = floor = power / RATES.max_gain
    peak = torch.zeros_like(power)
    gains = []
    for energy in energies.unbind(dim=1):
        power = energy + RATES.power_memory * (power - energy)
        noise = follow(noise, power)
        signal = (power - noise).clamp(min=1)
        floor = follow(floor, signal)
        peak = RATES.peak_decay * peak
        unmasked = torch.where(signal < RATES.peak_decay * peak, RATES.masked_share * peak, signal)
        peak = peak.maximum(signal)
        gains.append(unmasked.maximum(floor) / power.clamp(min=RATES.least_power))
    return torch.stack(gains, dim=1).clamp(1 / RATES.max_gain, RATES.max_gain)


@step
def _follow(level: float, value: float) -> float:
    return level + (RATES.rise if value >= level else RATES.fall) * (value - level)


@kernel
def _track_gains(energies: NDArray[np.float32], gains: NDArray[np.float32]) -> None:
    for item in range(energies.shape[0]):
        for band in range(energies.shape[2]):
            power = float(energies[item, 0, band])
            noise = floor = power / RATES.max_gain
            peak = 0.0
            for frame in range(energies.shape[1]):
                energy = energies[item, frame, band]
                power = max(energy + RATES.power_memory * (power - energy), RATES.least_power)
                noise = _follow(noise, power)
                signal = max(power - noise, 1.0)
                floor = _follow(floor, signal)
                peak *= RATES.peak_decay
                unmasked = RATES.masked_share * peak if signal < RATES.peak_decay * peak else signal
                peak = max(peak, signal)
                gains[item, frame, band] = min(max(max(unmasked, floor) / power, 1 / RATES.max_gain), RATES.max_gain)
