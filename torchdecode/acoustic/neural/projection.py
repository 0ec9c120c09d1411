"""A frozen linear layer with what lies around it: in floats on any device, or in 8 bits on a CPU."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import layer_norm, linear, relu, silu

from torchdecode.acoustic.neural.int8 import product
from torchdecode.acoustic.neural.int8.product import NORM_EPSILON, Activation
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels import simd
from torchdecode.base.kernels.simd import LANES
from torchdecode.base.kernels.threads import in_parts
from torchdecode.base.kernels.tiles import ROWS

Stored = Mapping[str, Any]  # Tensors, or arrays that are mapped from the cache, by the layer's name and one of these:
MATRIX, BIAS, NORM, CODES, SCALES = ".matrix", ".bias", ".norm", ".codes", ".scales"

_ACTIVATIONS = {Activation.NONE: lambda inputs: inputs, Activation.RELU: relu, Activation.SILU: silu}


def as_tensor(weight: Tensor | NDArray[Any]) -> Tensor:
    return weight if isinstance(weight, Tensor) else torch.tensor(weight)


def empty(*shape: int) -> Tensor:
    """For a kernel's output. torch's own aligned blocks fragment glibc's heap, by 100 MB over a long recording."""
    return torch.from_numpy(simd.aligned(shape, zeros=False))


def normalised(rows: Tensor, norm: Tensor) -> Tensor:
    """norm: (2, feature), the gains and the biases."""
    return layer_norm(rows, norm.shape[1:], norm[0], norm[1], NORM_EPSILON)


class Projection(nn.Module):
    """residual + activation(linear(norm(rows))). Only the product is in the matrix's precision."""

    matrix: Tensor
    bias: Tensor
    norm: Tensor | None

    def __init__(self, weights: Stored, name: str, activation: Activation) -> None:
        super().__init__()
        self._activation = activation
        self.register_buffer("matrix", as_tensor(weights[name + MATRIX]))
        self.register_buffer("bias", as_tensor(weights[name + BIAS]).to(self.matrix.dtype))
        self.register_buffer("norm", as_tensor(weights[name + NORM]) if name + NORM in weights else None)

    def forward(self, rows: Tensor, residual: Tensor | None = None) -> Tensor:
        """rows: (row, input). The float32 residual is added to in place."""
        rows = rows if self.norm is None else normalised(rows, self.norm)
        outputs: Tensor = _ACTIVATIONS[self._activation](linear(rows.to(self.matrix.dtype), self.matrix, self.bias))
        return outputs if residual is None else residual.add_(outputs)


class Int8Projection(nn.Module):
    """The same in two kernels."""

    def __init__(self, weights: Stored, name: str, activation: Activation) -> None:
        super().__init__()
        self._activation = int(activation)
        self._weights = product.Weights(weights[name + CODES], weights[name + SCALES])
        self._norm = np.array(weights.get(name + NORM, np.empty((0, 0), np.float32)))
        self._outputs = len(weights[name + BIAS])

    def forward(self, rows: Tensor, residual: Tensor | None = None) -> Tensor:
        if not rows.is_cpu:
            raise ArgumentError("a model in int8 runs on the CPU; give the device when you load it")
        (count, inputs), panels = rows.shape, len(self._weights.codes)
        if inputs != 4 * self._weights.codes.shape[1] or (residual is not None and residual.shape[1] != self._outputs):
            raise ArgumentError("the model's layers do not fit together")
        if residual is not None and self._outputs % LANES:
            return residual.add_(self(rows))
        codes = product.Codes.empty(count, inputs)
        room = np.empty((count if len(self._norm) else 0, inputs), np.float32)
        in_parts(product.quantise, count, count * inputs, rows.contiguous().numpy(), self._norm, room, codes)

        outputs = empty(count, panels * LANES) if residual is None else residual
        finish = self._activation, residual is not None, np.empty((panels, ROWS, LANES), np.float32), outputs.numpy()
        in_parts(product.multiply, panels, count * self._weights.codes.size // 16, codes, self._weights, *finish)
        return outputs[:, : self._outputs]


def projection(weights: Stored, name: str, activation: Activation = Activation.NONE) -> nn.Module:
    return (Int8Projection if name + CODES in weights else Projection)(weights, name, activation)
