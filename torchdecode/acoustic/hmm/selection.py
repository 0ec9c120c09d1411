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

SELECTED = 6  # `_select` takes the best three twice.
_AT_ONCE = 3  # Gaussians are padded to a multiple of this.
_FETCH_AHEAD = 2 * LANES  # Of the next codebook's weights, with each tile that is mixed. They are read in no order.
_FRAMES_AHEAD = 4  # A codebook writes a little of each frame's scores, which no processor foresees.
_NONE_YET = -(2.0**110)  # Below any log density, and finite, so that it can carry a tag.
_UNDERFLOW = -40.0  # A Gaussian this far behind the best adds nothing.
_SMALLEST = 1e-37  # `simd.log` takes no denormals.

_ROUNDING = 1e-5  # Relative: far more than a sum of float32 terms can be off by.

_TRIPLE = np.dtype([("first", "f4"), ("second", "f4"), ("third", "f4")], align=True)  # One term of three Gaussians.
_CHOSEN = np.dtype(
    [
        ("rows", "u4", (SELECTED, LANES)),  # Of the weights.
        ("shares", "f4", (SELECTED, LANES)),  # Densities relative to the stream's best.
    ],
    align=True,
)
_RUN = np.dtype([("first_state", "u4"), ("first_place", "u4"), ("count", "u4")], align=True)


class SelectionTables(NamedTuple):
    """A codebook's states stand side by side, in tiles of LANES. A run is those that are also neighbours as columns."""

    stream_starts: NDArray[np.int64]  # (stream + 1,) in features
    coefficients: NDArray[np.void]  # (codebook, stream, triple, term): x * x and x by turns, then 1
    ceilings: NDArray[np.float32]  # (codebook,) taken out of the coefficients, so that all log densities are negative
    first_tile: NDArray[np.int64]  # (codebook + 1,)
    weights: NDArray[np.float32]  # (tile, stream * gaussian, LANES)
    first_run: NDArray[np.int64]  # (codebook + 1,)
    runs: NDArray[np.void]


class _Selection(NamedTuple):
    """One codebook's best Gaussians in LANES frames."""

    densities: NDArray[np.float32]  # (gaussian, lane) scratch space
    chosen: NDArray[np.void]  # (stream,) _CHOSEN
    best: NDArray[np.float32]  # (lane,) the sum of the streams' best log densities
    mixed: NDArray[np.float32]  # (tile * LANES,) one frame's scores


def make_tables(
    coefficients: NDArray[np.float32],
    stream_sizes: list[int],
    weights: NDArray[np.float32],
    codebooks: NDArray[np.int32],
) -> SelectionTables:
    """Rearrange coefficients (codebook, stream, term, gaussian) and weights (stream, gaussian, state)."""
    width = max(stream_sizes)
    by_turns = [*np.arange(2 * width).reshape(2, width).T.ravel(), 2 * width]
    lowered = np.ascontiguousarray(coefficients[:, :, by_turns].swapaxes(2, 3))
    ceilings = _peaks(lowered).max(axis=2) + 1
    lowered[..., -1] -= ceilings[..., None]
    padding = np.zeros((*lowered.shape[:2], -lowered.shape[2] % _AT_ONCE, lowered.shape[3]), np.float32)
    padding[..., -1] = -np.inf
    triples = np.concatenate([lowered, padding], axis=2).reshape(*lowered.shape[:2], -1, _AT_ONCE, lowered.shape[3])

    groups = [np.flatnonzero(codebooks == codebook) for codebook in range(len(coefficients))]
    runs = [_runs(states) for states in groups]
    first_tile = np.cumsum([0, *(-(-len(states) // LANES) for states in groups)])
    rows = weights.reshape(-1, len(codebooks))
    tiled = simd.aligned((first_tile[-1], len(rows), LANES))
    for states, (first, end) in zip(groups, pairwise(first_tile), strict=True):
        own = np.ones((len(rows), end - first, LANES), np.float32)
        own.reshape(len(rows), -1)[:, : len(states)] = rows[:, states]
        tiled[first:end] = own.swapaxes(0, 1)
    return SelectionTables(
        stream_starts=np.cumsum([0, *stream_sizes]),
        coefficients=np.ascontiguousarray(triples.swapaxes(3, 4)).view(_TRIPLE)[..., 0],
        ceilings=ceilings.sum(axis=1),
        first_tile=first_tile,
        weights=tiled,
        first_run=np.cumsum([0, *map(len, runs)]),
        runs=np.array([run for own in runs for run in own], _RUN),
    )


def _peaks(coefficients: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return each Gaussian's log density at its mean, with room for rounding."""
    squares, slopes, constants = coefficients[..., :-1:2], coefficients[..., 1:-1:2], coefficients[..., -1]
    rises = (slopes**2 / (-4 * squares).clip(min=_SMALLEST)).sum(axis=-1)
    return np.asarray(constants + rises * (1 + _ROUNDING))


def _runs(states: NDArray[np.int64]) -> list[tuple[int, int, int]]:
    edges = [*np.flatnonzero(np.diff(states, prepend=-2) != 1), len(states)]
    return [(states[first], first, end - first) for first, end in pairwise(edges)]


def score_selected(tables: SelectionTables, features: NDArray[np.float32], scores: NDArray[np.float32]) -> None:
    """Fill the contiguous `scores` (frame, state) from `features` (frame, feature)."""
    padded = np.zeros((simd.round_up(len(features)), features.shape[1]), np.float32)
    padded[: len(features)] = features
    groups = simd.aligned((len(padded) // LANES, 2 * features.shape[1], LANES))  # Of terms: x * x and x by turns.
    groups[:, 1::2] = padded.reshape(-1, LANES, features.shape[1]).swapaxes(1, 2)
    with np.errstate(over="ignore"):
        np.square(groups[:, 1::2], out=groups[:, ::2])
    chosen = simd.aligned((len(tables.stream_starts) - 1,), _CHOSEN)
    mixed = simd.aligned((np.diff(tables.first_tile).max() * LANES,))
    densities = simd.aligned((_AT_ONCE * tables.coefficients.shape[2], LANES))
    selection = _Selection(densities, chosen, simd.aligned((LANES,)), mixed)
    _score_mixtures(tables, groups, selection, scores)


@kernel
def _score_mixtures(
    tables: SelectionTables, groups: NDArray[np.float32], selection: _Selection, scores: NDArray[np.float32]
) -> None:
    tag_mask = 1
    while tag_mask < len(selection.densities) - 1:
        tag_mask = 2 * tag_mask + 1
    for codebook in range(len(tables.coefficients)):  # Outermost, so that its weights stay in the processor's cache.
        weights = tables.weights[_tiles(tables, codebook)]
        upcoming = tables.weights[_tiles(tables, (codebook + 1) % len(tables.coefficients))]
        runs = tables.runs[tables.first_run[codebook] : tables.first_run[codebook + 1]]
        fetched = 0
        for group in range(len(groups)):
            _select(tables, codebook, groups[group], tag_mask, selection)
            for lane in range(min(LANES, len(scores) - group * LANES)):
                for tile in range(len(weights)):
                    simd.store(selection.mixed, (tile * LANES,), _mix(weights[tile], selection, np.uint64(lane)))
                    if fetched < upcoming.size:
                        simd.prefetch_floats(upcoming, fetched, fetched + _FETCH_AHEAD)
                        fetched += _FETCH_AHEAD
                _copy_runs(runs, selection.mixed, scores[group * LANES + lane])


@step
def _tiles(tables: SelectionTables, codebook: int) -> slice:
    return slice(tables.first_tile[codebook], tables.first_tile[codebook + 1])


@step
def _select(
    tables: SelectionTables, codebook: int, terms: NDArray[np.float32], tag_mask: int, selection: _Selection
) -> None:
    total = simd.repeat(tables.ceilings[codebook])
    gaussians = tables.weights.shape[1] // tables.coefficients.shape[1]
    for stream in range(tables.coefficients.shape[1]):
        own_terms = terms[2 * tables.stream_starts[stream] : 2 * tables.stream_starts[stream + 1]]
        _fill_densities(tables.coefficients[codebook, stream], own_terms, tag_mask, selection.densities)
        ranked = _take_best_three(selection.densities) + _take_best_three(selection.densities)
        chosen = selection.chosen[stream]
        for rank in range(SELECTED):
            simd.store_row(chosen["shares"], rank, simd.exp(simd.maximum(ranked[rank] - ranked[0], _UNDERFLOW)))
            simd.store_row(chosen["rows"], rank, simd.low_bits_plus(ranked[rank], tag_mask, stream * gaussians))
        total = total + ranked[0]
    simd.store(selection.best, (0,), total)


@step
def _fill_densities(
    coefficients: NDArray[np.void], terms: NDArray[np.float32], tag_mask: int, densities: NDArray[np.float32]
) -> None:
    """Write tagged log densities (gaussian, lane) for terms (term, lane). Three at a time fill the registers."""
    for triple in range(len(coefficients)):
        own = coefficients[triple]
        first = simd.repeat(own[-1]["first"])
        second = simd.repeat(own[-1]["second"])
        third = simd.repeat(own[-1]["third"])
        for term in range(np.uint64(len(terms))):
            values = simd.load_row(terms, term)
            first = values * own[term]["first"] + first
            second = values * own[term]["second"] + second
            third = values * own[term]["third"] + third
        gaussian = _AT_ONCE * triple
        _store_tagged(densities, gaussian, first, tag_mask)
        _store_tagged(densities, gaussian + 1, second, tag_mask)
        _store_tagged(densities, gaussian + 2, third, tag_mask)


@step
def _store_tagged(densities: NDArray[np.float32], gaussian: int, density: Vector, tag_mask: int) -> None:
    floored = simd.maximum(density, _NONE_YET)  # This keeps an overflow, and so a NaN, out of the tags.
    simd.store_row(densities, gaussian, simd.with_low_bits(floored, tag_mask, gaussian))


@step
def _take_best_three(densities: NDArray[np.float32]) -> tuple[Vector, Vector, Vector]:
    """Return each lane's, best first, and leave the others."""
    first = second = third = simd.repeat(_NONE_YET)
    for gaussian in range(len(densities)):
        first, rest = _in_order(first, simd.load_row(densities, gaussian))
        second, rest = _in_order(second, rest)
        third, rest = _in_order(third, rest)
        simd.store_row(densities, gaussian, rest)
    return first, second, third


@step
def _in_order(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    return simd.negative_maximum(a, b), simd.negative_minimum(a, b)


@step
def _mix(weights: NDArray[np.float32], selection: _Selection, lane: np.uint64) -> Vector:
    """Return one frame's scores for one tile. The streams are multiplied first, which leaves a single logarithm."""
    product = simd.repeat(1)
    for stream in range(len(selection.chosen)):
        chosen = selection.chosen[stream]
        mixture = simd.repeat(0)
        for rank in range(SELECTED):
            mixture = simd.load_row(weights, chosen["rows"][rank, lane]) * chosen["shares"][rank, lane] + mixture
        product = product * mixture
    return simd.log(simd.maximum(product, _SMALLEST)) + selection.best[lane]


@step
def _copy_runs(runs: NDArray[np.void], mixed: NDArray[np.float32], scores: NDArray[np.float32]) -> None:
    for run in runs:
        count = np.int64(run["count"])
        later = _FRAMES_AHEAD * len(scores) + run["first_state"]
        simd.prefetch_floats(scores, later, later + count)
        if count < LANES:
            for offset in range(run["count"]):
                scores[run["first_state"] + offset] = mixed[run["first_place"] + offset]
            continue
        for first in range(0, count, LANES):
            start = min(first, int(count) - LANES)  # The last vector overlaps the one before.
            simd.store(scores, (run["first_state"] + start,), simd.load(mixed, (run["first_place"] + start,)))
