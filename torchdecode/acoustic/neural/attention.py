"""Self-attention, with a CPU kernel in 16-bit integers, of which a processor multiplies twice as many as of floats.

The kernel gives each lane a query, so that a softmax needs no sum across lanes. Its products are taken two at a time:
over neighbouring features for the scores, and over neighbouring keys for the mixture of values.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.simd import LANES

Floats = NDArray[np.float32]
Codes = NDArray[np.int16]

_LARGEST_SUM = 2**31 - 1
_KEYS_AT_ONCE = 128  # Their weights stay in the first cache,
_LARGEST_WEIGHT = 2**14 - 1
_LARGEST_VALUE = _LARGEST_SUM // (_KEYS_AT_ONCE * _LARGEST_WEIGHT)  # and their sums cannot overflow.
_LEAST_EXPONENT = -30
_LEAST_PEAK = 1e-12  # For a head of zeros.


class Attention(nn.Module):
    in_integers = False  # Set by `use_int8`.

    def forward(self, projected: Tensor, keys: Tensor | None) -> Tensor:
        """Return (batch, frame, head, feature), for queries, keys and values (batch, frame, 3, head, feature).

        keys: bool (batch, 1, 1, frame), the frames that may be attended to.
        """
        batch, frames, _, heads, size = projected.shape
        if not (self.in_integers and projected.is_cpu and keys is None and size % LANES == 0):
            query, key, value = projected.permute(2, 0, 3, 1, 4)
            return scaled_dot_product_attention(query, key, value, keys).transpose(1, 2)
        mixed = torch.empty(batch, frames, heads, size)
        room = _Room.of(frames, size)
        for inputs, outputs in zip(projected.float().contiguous().numpy(), mixed.numpy(), strict=True):
            _attend(inputs, room, outputs)
        return mixed


class _Room(NamedTuple):
    """For one head and one block of queries. Frames are padded to an even number."""

    queries: Codes  # (pair of features, 2 * lane)
    keys: Codes  # (frame, feature)
    values: Codes  # (feature, frame)
    scores: Floats  # (frame, lane)
    weights: Codes  # (pair of frames, 2 * lane)
    mixed: Floats  # (feature, lane)

    @classmethod
    def of(cls, frames: int, size: int) -> "_Room":
        frames += frames % 2
        return cls(
            queries=simd.aligned((size // 2, 2 * LANES), np.int16),
            keys=simd.aligned((frames, size), np.int16),
            values=simd.aligned((size, frames), np.int16),
            scores=simd.aligned((frames, LANES)),
            weights=simd.aligned((frames // 2, 2 * LANES), np.int16),
            mixed=simd.aligned((size, LANES)),
        )


@kernel
def _attend(projected: Floats, room: _Room, mixed: Floats) -> None:
    frames, _, heads, size = projected.shape
    largest_key = math.floor(math.sqrt(_LARGEST_SUM / size))
    for head in range(heads):
        query_gain = np.float32(largest_key / _peak(projected, 0, head))
        key_gain = np.float32(largest_key / _peak(projected, 1, head))
        value_gain = np.float32(_LARGEST_VALUE / _peak(projected, 2, head))
        for frame in range(frames):
            for feature in range(size):
                room.keys[frame, feature] = _code(projected[frame, 1, head, feature], key_gain)
            for feature in range(size):
                room.values[feature, frame] = _code(projected[frame, 2, head, feature], value_gain)

        for first in range(0, frames, LANES):
            lanes = min(LANES, frames - first)
            for lane in range(lanes):
                for feature in range(size):
                    code = _code(projected[first + lane, 0, head, feature], query_gain)
                    room.queries[feature >> 1, 2 * lane + (feature & 1)] = code
            _score(room, 1 / (float(query_gain * key_gain) * math.sqrt(size)))
            totals = _weigh(room, frames)
            _mix(room, simd.reciprocal(totals * value_gain))
            for lane in range(lanes):
                for feature in range(size):
                    mixed[first + lane, head, feature] = room.mixed[feature, lane]


@step
def _peak(projected: Floats, part: int, head: int) -> float:
    peaks = simd.repeat(_LEAST_PEAK)
    for frame in range(len(projected)):
        for first in range(0, projected.shape[3], LANES):
            peaks = simd.maximum(peaks, simd.magnitude(simd.load(projected, (frame, part, head, first))))
    return float(simd.largest(peaks))


@step
def _code(value: np.float32, gain: np.float32) -> np.int32:
    return np.int32(np.rint(value * gain))


@step
def _score(room: _Room, scale: float) -> None:
    """Two keys share each load of the queries."""
    for frame in range(0, len(room.keys), 2):
        even = odd = simd.repeat(0)
        for pair in range(len(room.queries)):
            queries = simd.load(room.queries, (pair, 0))
            even = simd.add_products(even, queries, simd.repeat_pair(room.keys, (frame, 2 * pair)))
            odd = simd.add_products(odd, queries, simd.repeat_pair(room.keys, (frame + 1, 2 * pair)))
        simd.store(room.scores, (frame, 0), simd.from_integers(even) * scale)
        simd.store(room.scores, (frame + 1, 0), simd.from_integers(odd) * scale)


@step
def _weigh(room: _Room, frames: int) -> simd.Vector:
    """Take the softmax's numerators, and return their sums."""
    room.scores[frames:] = -math.inf
    best = simd.repeat(-math.inf)
    for frame in range(frames):
        best = simd.maximum(best, simd.load(room.scores, (frame, 0)))
    totals = simd.repeat(0)
    for pair in range(len(room.weights)):
        even = _weight(simd.load(room.scores, (2 * pair, 0)) - best)
        odd = _weight(simd.load(room.scores, (2 * pair + 1, 0)) - best)
        simd.store(room.weights, (pair, 0), simd.as_pairs(even, odd))
        totals = totals + even + odd
    return totals


@step
def _weight(exponent: simd.Vector) -> simd.Vector:
    return simd.rounded(simd.exp(simd.maximum(exponent, _LEAST_EXPONENT)) * _LARGEST_WEIGHT)


@step
def _mix(room: _Room, scales: simd.Vector) -> None:
    """Two features share each load of the weights."""
    room.mixed[:] = 0
    for first in range(0, len(room.weights), _KEYS_AT_ONCE // 2):
        for feature in range(0, len(room.values), 2):
            even = odd = simd.repeat(0)
            for pair in range(first, min(first + _KEYS_AT_ONCE // 2, len(room.weights))):
                weights = simd.load(room.weights, (pair, 0))
                even = simd.add_products(even, weights, simd.repeat_pair(room.values, (feature, 2 * pair)))
                odd = simd.add_products(odd, weights, simd.repeat_pair(room.values, (feature + 1, 2 * pair)))
            _add_to(room.mixed, feature, simd.from_integers(even) * scales)
            _add_to(room.mixed, feature + 1, simd.from_integers(odd) * scales)


@step
def _add_to(rows: Floats, row: int, values: simd.Vector) -> None:
    simd.store(rows, (row, 0), simd.load(rows, (row, 0)) + values)
