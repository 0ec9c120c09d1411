"""8-bit products that are summed in 16 bits, which is twice as fast as oneDNN's way on AVX2 without VNNI.

Inputs and weights are cut into blocks, and scaled so that the lengths of two blocks multiply to less than 2**15. By the
Cauchy-Schwarz inequality their dot product then fits, and it does not matter if a sum wraps around on the way.
"""

import functools
import math
from typing import NamedTuple

import llvmlite.binding
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from torchdecode.acoustic.neural.int8.codes import INPUT_ZERO, LARGEST_INPUT, LARGEST_WEIGHT, LEAST_PEAK, input_code
from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.simd import LANES

Floats = NDArray[np.float32]

_BLOCK = 128  # Inputs.
_PANEL = 2 * LANES  # Outputs, two to a lane.
_ROWS = 64  # At once. Their sums and one block of weights stay in the first cache.
_ROUNDING = math.sqrt(_BLOCK) / 2  # The most that it adds to a block's length.
_WEIGHTS_LENGTH = 155
_INPUTS_LENGTH = math.floor((2**15 - 1) / (_WEIGHTS_LENGTH + _ROUNDING) - _ROUNDING)


class _Weights(NamedTuple):
    """An int16 holds the bytes for two neighbouring inputs. The two halves of a panel's outputs are interleaved."""

    codes: NDArray[np.int16]  # (panel, block, pair of inputs, output)
    offsets: NDArray[np.int16]  # (panel, block, output) what takes INPUT_ZERO out of a sum
    steps: Floats  # (output,) the value of a code of 1
    bias: Floats  # (output,)


class _Room(NamedTuple):
    codes: NDArray[np.uint32]  # (block, row, pair of inputs), with their two bytes twice
    steps: Floats  # (block, row)
    sums: Floats  # (row, output in a panel)


class ShortSumProduct:
    def __init__(self, weights: Tensor, bias: Tensor) -> None:
        self._outputs = len(weights)
        padding = -len(weights) % _PANEL
        blocks = pad(weights, (0, 0, 0, padding)).unflatten(1, (-1, _BLOCK))
        steps = (blocks.abs().amax(dim=2) / LARGEST_WEIGHT).maximum(blocks.norm(dim=2) / _WEIGHTS_LENGTH)
        steps = steps.amax(dim=1).clamp(min=LEAST_PEAK)
        codes = blocks.div_(steps[:, None, None]).round_()
        self._weights = _Weights(
            codes=_in_panels(codes.to(torch.int8).view(torch.int16)),
            offsets=_in_panels((codes.sum(dim=2).int() * -INPUT_ZERO).to(torch.int16)),
            steps=steps.numpy(),
            bias=pad(bias, (0, padding)).numpy(),
        )

    @staticmethod
    def suits(inputs: int) -> bool:
        return inputs % _BLOCK == 0 and _has_only_avx2()

    def __call__(self, rows: Tensor) -> Tensor:
        blocks = rows.shape[1] // _BLOCK
        codes = simd.aligned((blocks, _ROWS, _BLOCK // 2), np.uint32)
        room = _Room(codes, np.zeros((blocks, _ROWS), np.float32), simd.aligned((_ROWS, _PANEL)))
        outputs = torch.empty(len(rows), len(self._weights.steps))
        _multiply(rows.view(len(rows), blocks, _BLOCK).numpy(), self._weights, room, outputs.numpy())
        return outputs[:, : self._outputs]


@functools.cache
def _has_only_avx2() -> bool:
    features = llvmlite.binding.get_host_cpu_features()
    return bool(features.get("avx2")) and not (features.get("avxvnni") or features.get("avx512vnni"))


def _in_panels(values: Tensor) -> NDArray[np.int16]:
    """From (output, ...) to (panel, ..., output)."""
    interleaved = values.unflatten(0, (-1, 2, LANES)).movedim((2, 1), (-2, -1))
    panels = simd.aligned(tuple(interleaved.shape), np.int16)
    torch.from_numpy(panels).copy_(interleaved)
    return panels.reshape(*panels.shape[:-2], _PANEL)


@kernel
def _multiply(inputs: Floats, weights: _Weights, room: _Room, outputs: Floats) -> None:
    """inputs: (row, block, input)"""
    for first in range(0, len(inputs), _ROWS):
        rows = min(_ROWS, len(inputs) - first)
        for row in range(rows):
            for block in range(inputs.shape[1]):
                room.steps[block, row] = _quantise(inputs[first + row, block], room.codes[block, row])
        for panel in range(len(weights.codes)):
            room.sums[:] = 0
            for block in range(inputs.shape[1]):
                for row in range(0, rows, 2):
                    _add_two_rows(weights.codes[panel, block], weights.offsets[panel, block], room, block, row)
            for row in range(rows):
                _finish(room.sums[row], weights, panel * _PANEL, outputs[first + row])


@step
def _quantise(values: Floats, codes: NDArray[np.uint32]) -> np.float32:
    """Code one block, and return its step."""
    peaks = simd.repeat(LEAST_PEAK)
    squares = simd.repeat(0)
    for first in range(0, _BLOCK, LANES):
        own = simd.load(values, (first,))
        peaks = simd.maximum(peaks, simd.magnitude(own))
        squares = squares + own * own
    gain = np.float32(min(LARGEST_INPUT / simd.largest(peaks), _INPUTS_LENGTH / math.sqrt(simd.total(squares))))
    for pair in range(_BLOCK // 2):
        both = np.uint32(input_code(values[2 * pair], gain) | input_code(values[2 * pair + 1], gain) << 8)
        codes[pair] = both << 16 | both
    return np.float32(1) / gain


@step
def _add_two_rows(codes: NDArray[np.int16], offsets: NDArray[np.int16], room: _Room, block: int, row: int) -> None:
    """They share each load of the weights."""
    upper = lower = simd.load(offsets, (0,))
    for pair in range(_BLOCK // 2):
        weights = simd.load(codes, (pair, 0))
        upper = simd.add_byte_products(upper, simd.repeat_bits(room.codes[block, row, pair]), weights)
        lower = simd.add_byte_products(lower, simd.repeat_bits(room.codes[block, row + 1, pair]), weights)
    _add_halves(room.sums[row], upper, room.steps[block, row])
    _add_halves(room.sums[row + 1], lower, room.steps[block, row + 1])


@step
def _add_halves(sums: Floats, halves: simd.Vector, scale: np.float32) -> None:
    simd.store(sums, (0,), simd.load(sums, (0,)) + simd.first_of_pairs(halves) * scale)
    simd.store(sums, (LANES,), simd.load(sums, (LANES,)) + simd.second_of_pairs(halves) * scale)


@step
def _finish(sums: Floats, weights: _Weights, first_output: int, outputs: Floats) -> None:
    for half in range(0, _PANEL, LANES):
        place = (first_output + half,)
        scaled = simd.load(sums, (half,)) * simd.load(weights.steps, place)
        simd.store(outputs, place, scaled + simd.load(weights.bias, place))
