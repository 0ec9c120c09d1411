"""8-bit products by the oneDNN library inside torch, which is fastest where a processor has VNNI.

Each frame of the input has a scale of its own, so one loud frame blurs no other.
"""

import functools
import platform
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.neural.int8.codes import INPUT_ZERO, LARGEST_INPUT, LARGEST_WEIGHT, LEAST_PEAK, input_code
from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel
from torchdecode.base.kernels.simd import LANES


class OneDnnProduct:
    def __init__(self, weights: Tensor, bias: Tensor) -> None:
        self._steps = weights.abs().amax(dim=1).clamp(min=LEAST_PEAK) / LARGEST_WEIGHT
        self._zeros = torch.zeros(len(weights), dtype=torch.int64)
        self._weights = torch.ops.onednn.qlinear_prepack((weights / self._steps[:, None]).round_().to(torch.int8), None)
        self._bias = bias

    @staticmethod
    def suits(inputs: int) -> bool:
        return inputs % LANES == 0 and has_int8()

    def __call__(self, rows: Tensor) -> Tensor:
        codes = torch.empty_like(rows, dtype=torch.uint8)
        steps = torch.empty(len(rows))
        _quantise_rows(rows.numpy(), codes.numpy(), steps.numpy())
        products = self.multiply(codes)
        return torch.addcmul(self._bias, products, steps[:, None], out=products)

    def multiply(self, codes: Tensor) -> Tensor:
        """Return float32 (row, output), as if each of the input's steps were 1."""
        as_floats = (1.0, 0, torch.float32)  # The output's step, zero and type.
        no_activation: tuple[Any, ...] = ("none", [], "")
        products: Tensor = torch.ops.onednn.qlinear_pointwise(
            codes, 1.0, INPUT_ZERO, self._weights, self._steps, self._zeros, None, *as_floats, *no_activation
        )
        return products


@functools.cache
def has_int8() -> bool:
    """The operators are not a stable part of torch, so try them."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return False
    largest = torch.full((1, LANES), INPUT_ZERO + LARGEST_INPUT, dtype=torch.uint8)
    try:
        products = OneDnnProduct(torch.ones(LANES, LANES), torch.zeros(LANES)).multiply(largest)
    except (AttributeError, RuntimeError):
        return False
    return torch.allclose(products, torch.tensor(float(LANES * LARGEST_INPUT)))


@kernel
def _quantise_rows(rows: NDArray[np.float32], codes: NDArray[np.uint8], steps: NDArray[np.float32]) -> None:
    """Round each row to the nearest of its `steps`, which is chosen so that its peak just fits."""
    for row in range(len(rows)):
        peaks = simd.repeat(LEAST_PEAK)
        for first in range(0, rows.shape[1], LANES):
            peaks = simd.maximum(peaks, simd.magnitude(simd.load(rows, (row, first))))
        steps[row] = simd.largest(peaks) / LARGEST_INPUT
        gain = np.float32(1) / steps[row]
        for column in range(rows.shape[1]):
            codes[row, column] = input_code(rows[row, column], gain)
