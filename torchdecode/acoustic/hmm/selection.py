"""Tied-mixture scores on a CPU, from only the best few Gaussians of each codebook.

Gaussians are ranked for LANES frames at once; then each frame's weights are mixed for LANES states at once.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.simd import LANES, Vector

SELECTED = 6  # `_rank_gaussians` names one variable for each, to keep them in registers.
_NONE_YET = -(2.0**110)  # Below any log density, and finite, so that it can carry a tag.
_UNDERFLOW = -40.0  # A Gaussian this far behind the best adds nothing.
_SMALLEST = 1e-37  # `simd.log` takes no denormals.

_TILE = np.dtype([("first_state", "i4"), ("count", "i4")], align=True)


class SelectionTables(NamedTuple):
    """A tile is up to LANES neighbouring states of one codebook."""

    stream_starts: NDArray[np.int64]  # (stream + 1,) in features
    coefficients: NDArray[np.float32]  # (codebook, stream, gaussian, term): x * x and x by turns, then 1
    first_tile: NDArray[np.int64]  # (codebook + 1,)
    tiles: NDArray[np.void]  # (tile,)
    weights: NDArray[np.uint32]  # (tile, stream, gaussian, LANES / 2), packed in bfloat16


class _Selection(NamedTuple):
    """One codebook's best Gaussians, each (stream, rank, lane) but for `best`."""

    tagged: NDArray[np.float32]  # Log densities, with the Gaussian's number in their low bits.
    tags: NDArray[np.uint32]  # The same memory.
    shares: NDArray[np.float32]  # Densities relative to the stream's best.
    best: NDArray[np.float32]  # (lane,) the sum of the streams' best log densities


def make_tables(
    coefficients: NDArray[np.float32],
    stream_sizes: list[int],
    weights: NDArray[np.float32],
    codebooks: NDArray[np.int32],
) -> SelectionTables:
    """Rearrange coefficients (codebook, stream, term, gaussian) and weights (stream, gaussian, state)."""
    width = max(stream_sizes)
    by_turns = [*np.arange(2 * width).reshape(2, width).T.ravel(), 2 * width]
    run_edges = [0, *np.flatnonzero(np.diff(codebooks)) + 1, len(codebooks)]
    spans = [
        (first, min(LANES, end - first)) for start, end in pairwise(run_edges) for first in range(start, end, LANES)
    ]
    tiles = np.array(spans, _TILE)
    tiles = tiles[codebooks[tiles["first_state"]].argsort(kind="stable")]
    tile_weights = np.ones((len(tiles), *weights.shape[:2], LANES), np.float32)
    for tile, (first, count) in enumerate(tiles.tolist()):
        tile_weights[tile, ..., :count] = weights[..., first : first + count]
    return SelectionTables(
        stream_starts=np.cumsum([0, *stream_sizes]),
        coefficients=np.ascontiguousarray(coefficients[:, :, by_turns].swapaxes(2, 3)),
        first_tile=codebooks[tiles["first_state"]].searchsorted(np.arange(len(coefficients) + 1)),
        tiles=tiles,
        weights=simd.pack_halves(tile_weights),
    )


def score_selected(tables: SelectionTables, features: NDArray[np.float32], scores: NDArray[np.float32]) -> None:
    """Fill the contiguous `scores` (frame, state) from `features` (frame, feature)."""
    padded = np.zeros((simd.round_up(len(features)), features.shape[1]), np.float32)
    padded[: len(features)] = features
    groups = simd.aligned((len(padded) // LANES, features.shape[1], LANES))
    groups[:] = padded.reshape(-1, LANES, features.shape[1]).swapaxes(1, 2)
    tagged, shares = simd.aligned((2, len(tables.stream_starts) - 1, SELECTED, LANES))
    _score_mixtures(tables, groups, _Selection(tagged, tagged.view(np.uint32), shares, simd.aligned((LANES,))), scores)


@kernel
def _score_mixtures(
    tables: SelectionTables, groups: NDArray[np.float32], selection: _Selection, scores: NDArray[np.float32]
) -> None:
    tag_mask = 1
    while tag_mask < tables.coefficients.shape[2] - 1:
        tag_mask = 2 * tag_mask + 1
    for codebook in range(len(tables.coefficients)):  # Outermost, so that its weights stay in the processor's cache.
        for group in range(len(groups)):
            _select(tables, codebook, groups[group], tag_mask, selection)
            for tile in range(tables.first_tile[codebook], tables.first_tile[codebook + 1]):
                span = tables.tiles[tile]
                for lane in range(min(LANES, len(scores) - group * LANES)):
                    mixed = _mix(tables.weights[tile], selection, lane, tag_mask)
                    simd.store_first(scores, (group * LANES + lane, span["first_state"]), mixed, span["count"])


@step
def _select(
    tables: SelectionTables, codebook: int, features: NDArray[np.float32], tag_mask: int, selection: _Selection
) -> None:
    total = simd.repeat(0)
    for stream in range(len(selection.shares)):
        own_features = features[tables.stream_starts[stream] : tables.stream_starts[stream + 1]]
        ranked = _rank_gaussians(tables.coefficients[codebook, stream], own_features, tag_mask)
        for rank in range(SELECTED):
            simd.store(selection.tagged, (stream, rank, 0), ranked[rank])
            share = simd.exp(simd.maximum(ranked[rank] - ranked[0], _UNDERFLOW))
            simd.store(selection.shares, (stream, rank, 0), share)
        total = total + ranked[0]
    simd.store(selection.best, (0,), total)


@step
def _rank_gaussians(
    coefficients: NDArray[np.float32], features: NDArray[np.float32], tag_mask: int
) -> tuple[Vector, ...]:
    """Return the best tagged log densities, best first, for features (feature, lane)."""
    first = second = third = fourth = fifth = sixth = simd.repeat(_NONE_YET)
    for gaussian in range(len(coefficients)):
        # The floor keeps an overflow, and so a NaN, out of the tags.
        density = simd.maximum(_log_density(coefficients[gaussian], features), _NONE_YET)
        first, rest = _in_order(first, simd.with_low_bits(density, tag_mask, gaussian))
        second, rest = _in_order(second, rest)
        third, rest = _in_order(third, rest)
        fourth, rest = _in_order(fourth, rest)
        fifth, rest = _in_order(fifth, rest)
        sixth, _ = _in_order(sixth, rest)
    return first, second, third, fourth, fifth, sixth


@step
def _log_density(coefficients: NDArray[np.float32], features: NDArray[np.float32]) -> Vector:
    density = simd.repeat(coefficients[-1])
    for feature in range(len(features)):
        x = simd.load(features, (feature, 0))
        density = (x * coefficients[2 * feature] + coefficients[2 * feature + 1]) * x + density
    return density


@step
def _in_order(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    return simd.maximum(a, b), simd.minimum(a, b)


@step
def _mix(weights: NDArray[np.uint32], selection: _Selection, lane: int, tag_mask: int) -> Vector:
    """Return one frame's scores for one tile. The streams are multiplied first, which leaves a single logarithm."""
    product = simd.repeat(1)
    for stream in range(len(weights)):
        mixture = simd.repeat(0)
        for rank in range(SELECTED):
            row = simd.load_halves(weights, (stream, selection.tags[stream, rank, lane] & tag_mask, 0))
            mixture = row * selection.shares[stream, rank, lane] + mixture
        product = product * mixture
    return simd.log(simd.maximum(product, _SMALLEST)) + selection.best[lane]
