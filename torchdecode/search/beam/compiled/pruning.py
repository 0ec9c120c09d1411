"""Picks the tokens that survive a frame, and counts them for `Effort`."""

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import step
from torchdecode.base.kernels.simd import LANES
from torchdecode.search.beam.compiled.buffers import Beam, Rules
from torchdecode.search.beam.compiled.composition import Composition
from torchdecode.search.core.engine import CENSUS_INTERVAL
from torchdecode.search.core.lm_kernels import GOLDEN_RATIO, Number
from torchdecode.search.space.network import LOWEST_SCORE

_FREE = np.uint32(2**32 - 1)


@step
def largest(values: NDArray[np.float32]) -> Number:
    top = simd.repeat(-np.inf)
    whole = len(values) // LANES * LANES
    for first in range(0, whole, LANES):
        top = simd.maximum(top, simd.load(values, (first,)))
    best = simd.largest(top)
    for rest in range(whole, len(values)):
        best = max(best, values[rest])
    return best


@step
def _count_reaching(values: NDArray[np.float32], threshold: Number) -> Number:
    count = np.uint32(0)
    for position in range(len(values)):
        count = np.uint32(count + np.uint32(values[position] >= threshold))
    return count


@step
def find_threshold(pruning_scores: NDArray[np.float32], rules: Rules) -> tuple[Number, Number, bool]:
    """Return the best pruning score, the least that survives, and whether the histogram limit set it.

    Counting vectorises, so an exact bisection is as fast as a histogram.
    """
    best = largest(pruning_scores)
    low, high = max(best - rules.beam, LOWEST_SCORE), best
    if _count_reaching(pruning_scores, low) <= rules.max_hypotheses:
        return best, low, False
    while True:
        middle = np.float32(0.5) * (low + high)
        if middle <= low or middle >= high:
            return best, high, True
        count = _count_reaching(pruning_scores, middle)
        if count == rules.max_hypotheses:
            return best, middle, True
        low, high = (middle, high) if count > rules.max_hypotheses else (low, middle)


@step
def copy_survivors(beam: Beam, threshold: Number, limit: Number) -> Number:
    count = index(0)
    for token in range(beam.status[0]["tokens"]):
        beam.survivors[count] = beam.tokens[token]
        beam.survivor_pruning_scores[count] = beam.pruning_scores[token]
        count += index(beam.pruning_scores[token] >= threshold)
    return min(count, limit)  # More only pass if they all tie for first place.


@step
def rebase(beam: Beam, survivors: Number, best: Number) -> Number:
    """Make the best pruning score 0, and return the worst."""
    worst = np.float32(0)
    for token in range(survivors):
        beam.survivors[token]["score"] -= best
        beam.survivor_pruning_scores[token] -= best
        worst = min(worst, beam.survivor_pruning_scores[token])
    beam.status[0]["offset"] += best
    return worst


@step
def count_effort(graph: Composition, beam: Beam, survivors: Number, word_ends: Number, capped: bool) -> None:
    tally = beam.tally[0]
    if tally["frames"] % CENSUS_INTERVAL == 0:
        tally["censuses"] += 1
        nodes = beam.seen_nodes[: index(2) * survivors]
        histories = beam.seen_histories[: index(2) * survivors]
        nodes[:] = histories[:] = _FREE
        for token in beam.survivors[:survivors]:
            vertex = graph.vertices[token["vertex"]]
            tally["nodes"] += _add(nodes, vertex["node"])
            tally["histories"] += _add(histories, vertex["history"])
    tally["frames"] += 1
    tally["hypotheses"] += np.int64(survivors)
    tally["word_ends"] += np.int64(word_ends)
    tally["capped_frames"] += capped


@step
def _add(members: NDArray[np.uint32], key: Number) -> bool:
    """Add to a hash set, and return whether the key was new."""
    size = index(len(members))
    place = (index(key) * GOLDEN_RATIO >> index(32)) * size >> index(32)
    while members[place] != _FREE and members[place] != key:
        place = (place + index(1)) % size
    is_new = members[place] == _FREE
    members[place] = key
    return bool(is_new)
