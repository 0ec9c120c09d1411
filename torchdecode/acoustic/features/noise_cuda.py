# mypy: disable-error-code="no-untyped-def, untyped-decorator"
"""The Triton twin of `noise.track_gains`. One program runs one recording's frames, for all its filters."""

import triton
import triton.language as tl
from torch import Tensor

from torchdecode.base.kernels.gpu import FUSED


def track_gains(energies: Tensor, rates: tuple[float, ...]) -> Tensor:
    batch, frames, filters = energies.shape
    gains = energies.new_empty(energies.shape)
    block = triton.next_power_of_2(filters)
    _track_gains[(batch,)](energies.contiguous(), gains, rates, frames, filters, block, num_warps=1, **FUSED)
    return gains


@triton.jit(do_not_specialize=["frames"])
def _track_gains(energies, gains, rates, frames, filters, block: tl.constexpr):
    band = tl.arange(0, block)
    first = tl.program_id(0).to(tl.int64) * frames * filters + band
    inside = band < filters
    power = tl.load(energies + first, inside, 0)
    noise = power / rates.max_gain
    floor = power / rates.max_gain
    peak = tl.zeros((block,), tl.float32)
    for frame in range(frames):
        energy = tl.load(energies + first + frame * filters, inside, 0)
        power = energy + rates.power_memory * (power - energy)
        noise = _follow(rates, noise, power)
        signal = tl.maximum(power - noise, 1.0)
        floor = _follow(rates, floor, signal)
        peak *= rates.peak_decay
        unmasked = tl.where(signal < rates.peak_decay * peak, rates.masked_share * peak, signal)
        peak = tl.maximum(peak, signal)
        gain = tl.maximum(unmasked, floor) / tl.maximum(power, rates.least_power)
        tl.store(
            gains + first + frame * filters, tl.minimum(tl.maximum(gain, 1 / rates.max_gain), rates.max_gain), inside
        )


@triton.jit
def _follow(rates, level, value):
    return level + tl.where(value >= level, rates.rise, rates.fall) * (value - level)
