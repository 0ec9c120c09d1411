"""Self-attention with relative positions (Dai and others, 2019), and its CPU kernel.

    score[query, key] = query . key + query . position[key - query] + offset[key - query]

The positions depend on no input, so they are kept, with the offsets as one more feature. They lie in panels of LANES
places, where the place MOST_FRAMES is that of a key on its query's own frame.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import pad, scaled_dot_product_attention

from torchdecode.acoustic.neural.parakeet.packing import Packing
from torchdecode.acoustic.neural.projection import as_tensor, empty
from torchdecode.base.kernels import simd, tiles
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.simd import LANES
from torchdecode.base.kernels.threads import in_parts
from torchdecode.base.kernels.tiles import ROWS

Floats = NDArray[np.float32]
Halves = NDArray[np.int16]

MOST_FRAMES = 512  # Of one recording.

_LEAST_EXPONENT = -30


class Attention(nn.Module):
    keys: Tensor
    offsets: Tensor

    def __init__(self, positions: Tensor | NDArray[np.float16]) -> None:
        """positions: (head, panel, feature + 1, lane)"""
        super().__init__()
        by_place = pad(as_tensor(positions).transpose(1, 2).flatten(2), (0, 1))  # The skew drops a place.
        self.register_buffer("keys", by_place[:, :-1].clone())
        self.register_buffer("offsets", by_place[:, -1:].clone())

    def forward(self, projected: Tensor, packing: Packing) -> Tensor:
        """Return (row, feature), for the queries, keys and values side by side."""
        frames = packing.longest
        query, key, value = packing.padded(projected).unflatten(2, (3, len(self.keys), -1)).permute(2, 0, 3, 1, 4)
        places = slice(MOST_FRAMES - frames + 1, MOST_FRAMES + frames + 1)
        by_place = query @ self.keys[..., places].to(query.dtype) + self.offsets[..., places].to(query.dtype)
        # Each query's keys begin one place earlier than the last one's.
        skewed = by_place.flatten(2)[..., frames - 1 : -1].unflatten(2, (frames, 2 * frames - 1))[..., :frames]
        added = skewed.masked_fill(~packing.inside[:, None, None], -math.inf)
        return packing.packed(scaled_dot_product_attention(query, key, value, added, scale=1).transpose(1, 2)).flatten(
            1
        )


class CompiledAttention(nn.Module):
    def __init__(self, positions: NDArray[np.float16]) -> None:
        super().__init__()
        self._positions = positions.view(np.int16)  # Numba has no type for them.

    def forward(self, projected: Tensor, packing: Packing) -> Tensor:
        heads = len(self._positions)
        inputs = projected.view(len(projected), 3, heads, -1).numpy()
        mixed = empty(len(inputs), heads, inputs.shape[3])

        def attend(first: int, end: int) -> None:
            room = _Room.of(packing.longest, inputs.shape[3])
            _attend(first, end, inputs, packing.starts, self._positions, room, mixed.numpy())

        in_parts(attend, heads, inputs.size * packing.longest // 16)
        return mixed.flatten(1)


class _Room(NamedTuple):
    """For one head of one recording."""

    keys: Floats  # (panel, feature, lane)
    values: Floats  # (panel of features, frame, lane)
    queries: Floats  # (row, feature) one tile of them, as all that follows
    scores: Floats  # (row, frame)
    by_place: Floats  # (row, place)
    mixed: Floats  # (row, feature)
    gains: Floats  # (row,)

    @classmethod
    def of(cls, frames: int, size: int) -> "_Room":
        frames = simd.round_up(frames)
        panels = (frames // LANES, size, LANES), (size // LANES, frames, LANES)
        rows = (ROWS, size), (ROWS, frames), (ROWS, frames + 2 * LANES), (ROWS, size), (ROWS,)
        return cls(*map(simd.aligned, (*panels, *rows)))


@kernel
def _attend(
    first: int, end: int, projected: Floats, starts: NDArray[np.int64], positions: Halves, room: _Room, mixed: Floats
) -> None:
    for head in range(first, end):
        for item in range(len(starts) - 1):
            own = projected[starts[item] : starts[item + 1]]
            _lay_out(own, head, room)
            for query in range(0, len(own), ROWS):
                rows = min(ROWS, len(own) - query)
                for row in range(rows):
                    _copy(own[query + row, 0, head], room.queries[row], 1)
                unused = _score(positions[head], query, len(own), room)
                for row in range(rows):
                    room.gains[row] = 1 / _weigh(room.scores[row], room.by_place[row, unused - row :], len(own))
                for panel in range(len(room.values)):
                    sums = _times(room.scores, room.values[panel], len(own))
                    tiles.store(room.mixed, (0, panel * LANES), sums)
                for row in range(rows):
                    _copy(room.mixed[row], mixed[starts[item] + query + row, head], room.gains[row])


@step
def _lay_out(projected: Floats, head: int, room: _Room) -> None:
    for frame in range(len(projected)):
        keys = room.keys[frame // LANES]
        for feature in range(len(keys)):
            keys[feature, frame % LANES] = projected[frame, 1, head, feature]
        for panel in range(len(room.values)):
            simd.store(room.values, (panel, frame, 0), simd.load(projected, (frame, 2, head, panel * LANES)))


@step
def _score(positions: Halves, query: int, frames: int, room: _Room) -> int:
    """Score a tile of queries by content and by place. Return the first one's places that lie before its first key."""
    size = room.queries.shape[1]
    for first in range(0, frames, LANES):
        tiles.store(room.scores, (0, first), _times(room.queries, room.keys[first // LANES], size))
    first_panel = (MOST_FRAMES - query - ROWS + 1) // LANES
    for panel in range(first_panel, (MOST_FRAMES - query + frames - 1) // LANES + 1):
        own = positions[panel]
        sums = tiles.repeat(simd.load_halves(own, (size, 0)))
        for feature in range(size):
            queries = tiles.column(room.queries, (0, np.uint64(feature)))
            sums = tiles.add_products(sums, queries, simd.load_halves(own, (np.uint64(feature), 0)))
        tiles.store(room.by_place, (0, (panel - first_panel) * LANES), sums)
    return MOST_FRAMES - query - first_panel * LANES


@step
def _times(rows: Floats, panel: Floats, count: int) -> tiles.Tile:
    sums = tiles.repeat(0)
    for inner in range(count):
        sums = tiles.add_products(sums, tiles.column(rows, (0, np.uint64(inner))), simd.load_row(panel, inner))
    return sums


@step
def _weigh(scores: Floats, by_place: Floats, frames: int) -> float:
    """Turn a query's scores into the softmax's numerators, and return their sum."""
    for first in range(0, frames, LANES):
        simd.store(scores, (first,), simd.load(scores, (first,)) + simd.load(by_place, (first,)))
    scores[frames : frames + LANES - 1] = -math.inf
    peaks = simd.repeat(-math.inf)
    for first in range(0, frames, LANES):
        peaks = simd.maximum(peaks, simd.load(scores, (first,)))
    peak = simd.largest(peaks)
    totals = simd.repeat(0)
    for first in range(0, frames, LANES):
        weights = simd.exp(simd.maximum(simd.load(scores, (first,)) - peak, _LEAST_EXPONENT))
        simd.store(scores, (first,), weights)
        totals = totals + weights
    return float(simd.total(totals))


@step
def _copy(source: Floats, target: Floats, gain: float) -> None:
    for first in range(0, len(source), LANES):
        simd.store(target, (first,), simd.load(source, (first,)) * gain)
