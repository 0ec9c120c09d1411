"""The layers that stand in for a trained network's own, which are their plain twins."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchdecode.acoustic.neural.attention import Attention
from torchdecode.acoustic.neural.int8.onednn import OneDnnProduct, has_int8
from torchdecode.acoustic.neural.int8.short_sums import ShortSumProduct
from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel
from torchdecode.base.kernels.simd import LANES

Product = type[ShortSumProduct] | type[OneDnnProduct]

_PRODUCTS: tuple[Product, ...] = (ShortSumProduct, OneDnnProduct)  # The first that suits a layer is used.
# GELU's usual approximation by tanh, written as x / (1 + e ** (x * (_LINEAR + _CUBIC * x * x))).
_LINEAR = -math.sqrt(8 / math.pi)
_CUBIC = 0.044715 * _LINEAR
_SATURATED = 9.0


def use_int8(network: nn.Module) -> None:
    """Freeze a network, and run its linear layers and attention in integers where this processor gains by it."""
    network.eval().requires_grad_(False)
    if not has_int8():
        return
    for parent in list(network.modules()):
        for name, child in parent.named_children():
            if isinstance(child, nn.Linear) and child.bias is not None:
                product = next((one for one in _PRODUCTS if one.suits(child.in_features)), None)
                setattr(parent, name, Int8Linear(child, product) if product else child)
            elif isinstance(child, nn.GELU):
                setattr(parent, name, QuickGelu())
            elif isinstance(child, Attention):
                child.in_integers = True


class Int8Linear(nn.Module):
    def __init__(self, linear: nn.Linear, product: Product) -> None:
        super().__init__()
        self.weight = linear.weight
        self.bias = linear.bias
        self._product = product

    def forward(self, inputs: Tensor) -> Tensor:
        if not (inputs.is_cpu and inputs.numel()):
            return nn.functional.linear(inputs, self.weight, self.bias)
        rows = inputs.detach().float().flatten(end_dim=-2).contiguous()
        return self._packed(rows).view(*inputs.shape[:-1], -1)

    @functools.cached_property
    def _packed(self) -> Callable[[Tensor], Tensor]:
        return self._product(self.weight.detach().float(), self.bias.detach().float())

    def __getstate__(self) -> dict[str, Any]:
        """Packed weights cannot be copied, so a copy packs its own."""
        return {name: value for name, value in vars(self).items() if name != "_packed"}


class QuickGelu(nn.Module):
    """Its error is far below that of 8 bits. It overwrites its input."""

    def forward(self, inputs: Tensor) -> Tensor:
        is_usual = inputs.is_cpu and inputs.dtype == torch.float32 and inputs.is_contiguous()
        if not is_usual or inputs.requires_grad or inputs.numel() % LANES:
            return nn.functional.gelu(inputs)
        _apply_gelu(inputs.view(-1).numpy())
        return inputs


@kernel
def _apply_gelu(values: NDArray[np.float32]) -> None:
    for first in range(0, len(values), LANES):
        own = simd.load(values, (first,))
        x = simd.minimum(simd.maximum(own, -_SATURATED), _SATURATED)
        simd.store(values, (first,), own * simd.reciprocal(simd.exp(x * (x * x * _CUBIC + _LINEAR)) + 1))
