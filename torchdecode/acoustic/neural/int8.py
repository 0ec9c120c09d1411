"""Linear layers in 8-bit integers, by the oneDNN library inside torch. Other devices and processors keep float32.

Each frame of the input has a scale of its own, so one loud frame blurs no other.
"""

import functools
import platform
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchdecode.acoustic.neural.attention import Attention
from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel
from torchdecode.base.kernels.simd import LANES

_LARGEST_WEIGHT = 63  # AVX2 adds pairs of products in 16 bits, which weights of a full 8 bits could overflow.
_LARGEST_INPUT = 127
_INPUT_ZERO = 128  # Inputs are unsigned.
_LEAST_PEAK = 1e-20  # For rows of zeros.


class _Packed(NamedTuple):
    weights: Tensor  # In oneDNN's own layout.
    steps: Tensor  # (output,) the value of one integer step
    zeros: Tensor  # (output,) the integer that stands for 0


class Int8Linear(nn.Module):
    """Stands in for an `nn.Linear` that is no longer trained, which is its plain twin."""

    def __init__(self, linear: nn.Linear) -> None:
        super().__init__()
        self.weight = linear.weight
        self.bias = linear.bias

    def forward(self, inputs: Tensor) -> Tensor:
        if not (inputs.is_cpu and inputs.numel()):
            return nn.functional.linear(inputs, self.weight, self.bias)
        rows = inputs.detach().float().flatten(end_dim=-2).contiguous()
        codes = torch.empty_like(rows, dtype=torch.uint8)
        steps = torch.empty(len(rows))
        _quantise_rows(rows.numpy(), codes.numpy(), steps.numpy())
        products = _multiply(codes, self._packed)
        return torch.addcmul(self.bias, products, steps[:, None], out=products).view(*inputs.shape[:-1], -1)

    @functools.cached_property
    def _packed(self) -> _Packed:
        return _pack(self.weight.detach().float())

    def __getstate__(self) -> dict[str, Any]:
        """Packed weights cannot be copied, so a copy packs its own."""
        return {name: value for name, value in vars(self).items() if name != "_packed"}


def use_int8(network: nn.Module) -> None:
    """Freeze a network, and run its linear layers and attention in integers where this processor gains by it."""
    network.eval().requires_grad_(False)
    if not has_int8():
        return
    for parent in list(network.modules()):
        for name, child in parent.named_children():
            if isinstance(child, nn.Linear) and child.bias is not None and child.in_features % LANES == 0:
                setattr(parent, name, Int8Linear(child))
            elif isinstance(child, Attention):
                child.in_integers = True


@functools.cache
def has_int8() -> bool:
    """The operators are not a stable part of torch, so try them."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return False
    largest = torch.full((1, LANES), _INPUT_ZERO + _LARGEST_INPUT, dtype=torch.uint8)
    try:
        products = _multiply(largest, _pack(torch.ones(LANES, LANES)))
    except (AttributeError, RuntimeError):
        return False
    return torch.allclose(products, torch.tensor(float(LANES * _LARGEST_INPUT)))


def _pack(weights: Tensor) -> _Packed:
    steps = weights.abs().amax(dim=1).clamp(min=_LEAST_PEAK) / _LARGEST_WEIGHT
    codes = (weights / steps[:, None]).round_().to(torch.int8)
    return _Packed(torch.ops.onednn.qlinear_prepack(codes, None), steps, torch.zeros(len(steps), dtype=torch.int64))


def _multiply(codes: Tensor, packed: _Packed) -> Tensor:
    """Return float32 (row, output), as if each of the input's steps were 1."""
    as_floats = (1.0, 0, torch.float32)  # The output's step, zero and type.
    no_activation: tuple[Any, ...] = ("none", [], "")
    products: Tensor = torch.ops.onednn.qlinear_pointwise(
        codes, 1.0, _INPUT_ZERO, *packed, None, *as_floats, *no_activation
    )
    return products


@kernel
def _quantise_rows(rows: NDArray[np.float32], codes: NDArray[np.uint8], steps: NDArray[np.float32]) -> None:
    """Round each row to the nearest of its `steps`, which is chosen so that its peak just fits."""
    for row in range(len(rows)):
        peaks = simd.repeat(_LEAST_PEAK)
        for first in range(0, rows.shape[1], LANES):
            values = simd.load(rows, (row, first))
            peaks = simd.maximum(peaks, simd.maximum(values, values * -1))
        steps[row] = simd.largest(peaks) / _LARGEST_INPUT
        gain = np.float32(1) / steps[row]
        for column in range(rows.shape[1]):
            codes[row, column] = np.int32(rows[row, column] * gain + np.float32(_INPUT_ZERO + 0.5))
