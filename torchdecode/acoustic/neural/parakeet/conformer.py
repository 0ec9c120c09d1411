"""The FastConformer encoder (Rekesh and others, 2023), frozen. Its layers take the packed frames of a whole batch.

Weights that are mapped from the cache are in int8, and then the steps between the products are kernels too.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from torchdecode.acoustic.neural.int8.product import Activation, normalise
from torchdecode.acoustic.neural.parakeet.attention import Attention, CompiledAttention
from torchdecode.acoustic.neural.parakeet.convolutions import (
    CompiledGatedConvolution,
    CompiledHalving,
    GatedConvolution,
    Halving,
)
from torchdecode.acoustic.neural.parakeet.packing import Packing
from torchdecode.acoustic.neural.parakeet.shape import Shape
from torchdecode.acoustic.neural.projection import Stored, as_tensor, normalised, projection
from torchdecode.base.kernels.simd import LANES
from torchdecode.base.kernels.threads import in_parts


class FastConformer(nn.Module):
    def __init__(self, weights: Stored, shape: Shape, dtype: torch.dtype) -> None:
        super().__init__()
        self.subsampling = _Subsampling(weights, shape, torch.float32 if dtype == torch.int8 else dtype)
        self.blocks = nn.ModuleList(_Block(weights, f"blocks.{layer}") for layer in range(shape.layers))
        self.width: int = weights["blocks.0.norm"].shape[1]

    def forward(self, spectra: Tensor, packing: Packing) -> tuple[Tensor, Packing]:
        """Return float32 (row, feature) for standardised log mel spectra (row, mel). No recording may be empty."""
        *_, last = self.layers(spectra, packing)
        return last

    def layers(self, spectra: Tensor, packing: Packing) -> Iterator[tuple[Tensor, Packing]]:
        """Yield each block's output, which the next overwrites."""
        hidden, packing = self.subsampling(spectra, packing)
        for block in self.blocks:
            hidden = block(hidden, packing)
            yield hidden, packing


class _Subsampling(nn.Module):
    def __init__(self, weights: Stored, shape: Shape, dtype: torch.dtype) -> None:
        super().__init__()
        first, second, *later = (weights[f"subsampling.{stage}.filters"] for stage in range(shape.halvings))
        halving = CompiledHalving if _suits_kernels(first, first.shape[1]) else Halving
        self.halvings = nn.ModuleList(map(halving, [[first, second], *([one] for one in later)]))
        stages = range(1, shape.halvings)
        self.mixings = nn.ModuleList(projection(weights, f"subsampling.{stage}", Activation.RELU) for stage in stages)
        self.output = projection(weights, "subsampling.output")
        self._scales = shape.scales_input
        self._dtype = dtype

    def forward(self, spectra: Tensor, packing: Packing) -> tuple[Tensor, Packing]:
        rows = spectra.to(self._dtype)[..., None]
        for halving, mixing in zip(self.halvings, self.mixings, strict=True):
            rows, packing = halving(rows, packing)
            rows = mixing(rows.flatten(end_dim=1)).unflatten(0, rows.shape[:2])
        hidden = self.output(rows.flatten(1)).float().contiguous()
        return hidden * math.sqrt(hidden.shape[1]) if self._scales else hidden, packing


class _Block(nn.Module):
    norm: Tensor

    def __init__(self, weights: Stored, name: str) -> None:
        super().__init__()
        positions, filters = weights[f"{name}.attention.positions"], weights[f"{name}.convolution.filters"]
        attention = CompiledAttention if _suits_kernels(positions, positions.shape[2] - 1) else Attention
        self._is_compiled = _suits_kernels(filters, filters.shape[1])
        convolution = CompiledGatedConvolution if self._is_compiled else GatedConvolution
        self.steps = nn.Sequential(
            _Residual(weights, f"{name}.feed_forward1"),
            _Residual(weights, f"{name}.attention", attention(positions)),
            _Residual(weights, f"{name}.convolution", convolution(filters)),
            _Residual(weights, f"{name}.feed_forward2"),
        )
        self.register_buffer("norm", as_tensor(weights[f"{name}.norm"]))

    def forward(self, hidden: Tensor, packing: Packing) -> Tensor:
        for step in self.steps:
            hidden = step(hidden, packing)
        if not self._is_compiled:
            return normalised(hidden, self.norm)
        in_parts(normalise, len(hidden), hidden.numel(), hidden.numpy(), self.norm.numpy())
        return hidden


class _Residual(nn.Module):
    """Two projections, with something that mixes frames between them, or else only an activation."""

    def __init__(self, weights: Stored, name: str, mixing: nn.Module | None = None) -> None:
        super().__init__()
        self.inputs = projection(weights, f"{name}.inputs", Activation.NONE if mixing else Activation.SILU)
        self.mixing = mixing
        self.output = projection(weights, f"{name}.output")

    def forward(self, hidden: Tensor, packing: Packing) -> Tensor:
        inner = self.inputs(hidden)
        output: Tensor = self.output(self.mixing(inner, packing) if self.mixing else inner, hidden)
        return output


def _suits_kernels(weight: object, channels: int) -> bool:
    return isinstance(weight, np.ndarray) and channels % LANES == 0
