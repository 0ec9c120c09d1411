# mypy: disable-error-code="no-untyped-def, untyped-decorator, no-untyped-call"
"""Picks the candidates that survive a frame. The limit on their number is met exactly, by histograms."""

import triton
import triton.language as tl

from torchdecode.search.beam.tensor.cuda.constants import BLOCK, IMPOSSIBLE
from torchdecode.search.beam.tensor.cuda.lists import append, block_at, load, rescored, store

_BITS = tl.constexpr(8)  # Of a score, for each histogram.
_BINS = tl.constexpr(1 << _BITS.value)


@triton.jit
def prune(rules, lists, row, count):
    """Copy them to the survivors. Return their count, the best score, whether the limit was felt, and the width."""
    pruning_scores = lists.candidates.pruning_score + row
    best = _largest(pruning_scores, count)
    capped = _count_within(pruning_scores, count, best, rules.beam) > rules.max_hypotheses
    width = rules.beam
    allowed_ties = count
    if capped:
        width, allowed_ties = _find_limit(pruning_scores, count, best, rules.max_hypotheses)

    survivors = 0
    ties = 0
    for first in range(0, count, BLOCK):
        own = load(lists.candidates, row + block_at(first), block_at(first) < count)
        behind = best - own.pruning_score
        tie, ties = append(ties, behind == width)
        survives = (behind < width) | ((behind == width) & (tie < allowed_ties))
        place, survivors = append(survivors, survives)
        store(lists.survivors, row + place, survives, rescored(own, own.score - best, -behind))
    tl.debug_barrier()
    return survivors, best, capped, width


@triton.jit
def _largest(scores, count):
    top = tl.full((BLOCK,), IMPOSSIBLE, tl.float32)
    for first in range(0, count, BLOCK):
        top = tl.maximum(top, _block_of(scores, first, count))
    return tl.max(top, 0)


@triton.jit
def _count_within(scores, count, best, beam):
    within = tl.zeros((BLOCK,), tl.int32)
    for first in range(0, count, BLOCK):
        within += (best - _block_of(scores, first, count) <= beam).to(tl.int32)
    return tl.sum(within, 0)


@triton.jit
def _find_limit(scores, count, best, limit):
    """Return how far behind the last within the limit is, and how many of those just as far behind are within it.

    Positive floats sort as their bits do, so each histogram settles the next bits of that distance.
    """
    settled = 0
    wanted = limit + settled  # As a variable.
    for shift in range(32 - _BITS, -1, -_BITS):
        histogram = tl.zeros((_BINS,), tl.int32)
        for first in range(0, count, BLOCK):
            bits = (best - _block_of(scores, first, count)).to(tl.int32, bitcast=True) >> shift
            # The others go to the last bin, which never fits anyway. Triton 3.3 has no mask for this.
            histogram += tl.histogram(tl.where(bits >> _BITS == settled, bits & (_BINS - 1), _BINS - 1), _BINS)
        fits = tl.cumsum(histogram, 0) < wanted
        settled = settled << _BITS | tl.sum(fits.to(tl.int32), 0)
        wanted -= tl.sum(tl.where(fits, histogram, 0), 0)
    return tl.cast(settled, tl.float32, bitcast=True), wanted


@triton.jit
def _block_of(scores, first, count):
    return tl.load(scores + block_at(first), block_at(first) < count, IMPOSSIBLE)
