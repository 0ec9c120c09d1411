"""A linear map in 8 bits, with the norm before it and the activation and the residual after it.

Each output's weights and each row of the input have a step of their own, so one loud frame blurs no other, and no
result depends on which rows go together. The weights are used where they lie, so processes can share one mapped copy.

AVX2 alone is twice as fast if it sums in 16 bits. There the steps are also chosen so that the lengths of LANES weights
and of LANES inputs multiply to less than 2**15. By the Cauchy-Schwarz inequality their dot product then fits.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels import simd, tiles
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.simd import LANES
from torchdecode.base.kernels.tiles import HAS_SHORT_SUMS, HAS_SIGNED_WEIGHTS, ROWS

Floats = NDArray[np.float32]
Quads = NDArray[np.int32]  # Four bytes each: two neighbours in a block's first half, and the same two in its second.

BLOCK = 2 * LANES  # Inputs.
NORM_EPSILON = 1e-5

_QUADS = BLOCK // 4
_LARGEST_INPUT = 127
_LARGEST_WEIGHT = 63 if HAS_SHORT_SUMS else 127  # A pair of products must fit in 16 bits too.
_WEIGHT_ZERO = 0 if HAS_SIGNED_WEIGHTS else _LARGEST_WEIGHT + 1
_ROUNDING = math.sqrt(LANES) / 2  # The most that it adds to a length.
_WEIGHTS_LENGTH = 150
_INPUTS_LENGTH = math.floor((2**15 - 1) / (_WEIGHTS_LENGTH + _ROUNDING) - _ROUNDING)
_LEAST_PEAK = 1e-18  # For rows of zeros.
_SATURATED = 40


class Activation(IntEnum):
    NONE = 0
    RELU = 1
    SILU = 2


class Weights(NamedTuple):
    """Outputs are padded to whole panels of LANES."""

    codes: Quads  # (panel, quad, lane)
    scales: Floats  # (2, output) the value of a code of 1, and the bias


class Codes(NamedTuple):
    """Rows of inputs, padded to whole tiles."""

    quads: Quads  # (row, quad), and a line more, so that rows do not compete for the same sets of a cache
    offsets: NDArray[np.int32]  # (row, block) what takes the weights' zero out of a sum. Long sums have one block.
    steps: Floats  # (row,)

    @classmethod
    def empty(cls, rows: int, inputs: int) -> "Codes":
        rows += -rows % ROWS
        quads = np.empty((rows, inputs // 4 + simd.LINE_ITEMS), np.int32)
        return cls(
            quads, np.empty((rows, inputs // BLOCK if HAS_SHORT_SUMS else 1), np.int32), np.empty(rows, np.float32)
        )


def suits(inputs: int) -> bool:
    return bool(tiles.DOTS) and inputs % BLOCK == 0


def pack(matrix: Floats, bias: Floats) -> Weights:
    """matrix: (output, input)"""
    padding = -len(matrix) % LANES
    matrix = np.pad(matrix, ((0, padding), (0, 0)))
    steps = np.abs(matrix).max(axis=1, initial=_LEAST_PEAK) / np.float32(_LARGEST_WEIGHT)
    if HAS_SHORT_SUMS:
        lengths = np.linalg.norm(matrix.reshape(len(matrix), -1, LANES), axis=2)
        steps = np.maximum(steps, lengths.max(axis=1) / np.float32(_WEIGHTS_LENGTH))
    codes = np.rint(matrix / steps[:, None]).astype(np.int8).view(np.uint8) + np.uint8(_WEIGHT_ZERO)
    pairs = codes.view(np.int16).reshape(len(codes) // LANES, LANES, -1, 2, _QUADS)  # By panel, lane, block and half.
    quads = np.ascontiguousarray(pairs.transpose(0, 2, 4, 1, 3)).view(np.int32)
    return Weights(quads.reshape(len(quads), -1, LANES), np.stack([steps, np.pad(bias, (0, padding))]))


@kernel
def quantise(first: int, end: int, inputs: Floats, norm: Floats, room: Floats, codes: Codes) -> None:
    """norm: (2, input) the gains and the biases of a layer norm, or none. room: (row, input) for its result."""
    for row in range(first, end):
        if len(norm):
            _normalise(inputs[row], norm, room[first])
        _code_row(room[first] if len(norm) else inputs[row], codes, row)


@kernel
def normalise(first: int, end: int, rows: Floats, norm: Floats) -> None:
    """Apply a layer norm in place."""
    for row in range(first, end):
        _normalise(rows[row], norm, rows[row])


@step
def _normalise(values: Floats, norm: Floats, outputs: Floats) -> None:
    sums = simd.repeat(0)
    for first in range(0, len(values), LANES):
        sums = sums + simd.load(values, (first,))
    mean = simd.total(sums) / len(values)
    squares = simd.repeat(0)
    for first in range(0, len(values), LANES):
        centred = simd.load(values, (first,)) - mean
        squares = squares + centred * centred
    gain = 1 / math.sqrt(simd.total(squares) / len(values) + NORM_EPSILON)
    for first in range(0, len(values), LANES):
        standard = (simd.load(values, (first,)) - mean) * gain
        simd.store(outputs, (first,), standard * simd.load(norm, (0, first)) + simd.load(norm, (1, first)))


@step
def _code_row(values: Floats, codes: Codes, row: int) -> None:
    codes.steps[row] = _step_for(values)
    gain = 1 / codes.steps[row]
    sums = simd.repeat(0)
    for block in range(len(values) // BLOCK):
        first = simd.rounded(simd.load(values, (block * BLOCK,)) * gain)
        second = simd.rounded(simd.load(values, (block * BLOCK + LANES,)) * gain)
        tiles.store_bytes(codes.quads, (row, block * _QUADS), first, second)
        if HAS_SHORT_SUMS:
            codes.offsets[row, block] = _offset(first) & 0xFFFF | _offset(second) << 16
        sums = sums + first + second
    if not HAS_SHORT_SUMS:
        codes.offsets[row, 0] = _offset(sums)


@step
def _offset(codes: simd.Vector) -> int:
    return -_WEIGHT_ZERO * int(simd.total(codes))


@step
def _step_for(values: Floats) -> float:
    peaks = simd.repeat(_LEAST_PEAK)
    longest = 0.0
    for first in range(0, len(values), LANES):
        own = simd.load(values, (first,))
        peaks = simd.maximum(peaks, simd.magnitude(own))
        if HAS_SHORT_SUMS:
            longest = max(longest, simd.total(own * own))
    return float(max(simd.largest(peaks) / _LARGEST_INPUT, math.sqrt(longest) / _INPUTS_LENGTH))


@kernel
def multiply(
    first: int, end: int, codes: Codes, weights: Weights, activation: int, adds: bool, room: Floats, outputs: Floats
) -> None:
    """Fill these panels of `outputs`, or add to them. room: (panel, ROWS, LANES)."""
    panel_quads = weights.codes.shape[1]
    tile_count = len(codes.steps) // ROWS
    stride = -(-LANES // max(tile_count, 1))  # While one panel is used, the next comes in from memory at an even pace.
    for panel in range(first, end):
        steps, biases = simd.load(weights.scales, (0, panel * LANES)), simd.load(weights.scales, (1, panel * LANES))
        for tile in range(tile_count):
            ahead = ((panel + 1) * LANES + tile * stride) * panel_quads
            tiles.store(room[first], (0, 0), _dots(codes, tile * ROWS, weights.codes, panel, ahead, stride))
            for row in range(tile * ROWS, min((tile + 1) * ROWS, len(outputs))):
                place = (panel * LANES,)
                sums = simd.from_integers(simd.load_row(room[first], row % ROWS)) * codes.steps[row]
                result = activated(sums * steps + biases, activation)
                simd.store(outputs[row], place, result + simd.load(outputs[row], place) if adds else result)


@step
def _dots(codes: Codes, row: int, weights: Quads, panel: int, ahead: int, stride: int) -> tiles.Tile:
    own = weights[panel]
    length = _QUADS if HAS_SHORT_SUMS else len(own)
    totals = tiles.repeat(0)
    for block in range(codes.offsets.shape[1]):
        sums = tiles.column(codes.offsets, (row, block))
        for quad in range(block * length, (block + 1) * length):
            simd.prefetch(weights, ahead + quad * stride)
            sums = tiles.add_dots(sums, tiles.column(codes.quads, (row, np.uint64(quad))), simd.load_row(own, quad))
        totals = tiles.add_sums(totals, sums)
    return totals


@step
def activated(values: simd.Vector, activation: int) -> simd.Vector:
    if activation == Activation.RELU.value:
        return simd.maximum(values, 0)
    return values * sigmoid(values) if activation == Activation.SILU.value else values


@step
def sigmoid(values: simd.Vector) -> simd.Vector:
    return simd.reciprocal(simd.exp(simd.minimum(simd.maximum(values * -1, -_SATURATED), _SATURATED)) + 1)
