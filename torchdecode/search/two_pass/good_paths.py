"""From the second pass's hypotheses to the segments of its good paths. Their nodes are the buckets' cells."""

import math

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.results.lattice.arcs import totals
from torchdecode.results.lattice.paths import distinct_paths
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.core.segments import SEGMENT, Tracer, language_score, renumbered
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF, NO_WORD
from torchdecode.search.two_pass.buckets import Store, size

# A cell where the sentence can end. `score` is of both parts, weighted.
ENDING = np.dtype([("cell", "i8"), ("frame", "i8"), ("acoustic", "f8"), ("lm", "f8"), ("score", "f8")])


def trace(tracer: Tracer, store: Store, endings: NDArray[np.void], lm_weight: float) -> NDArray[np.void]:
    """Return the segments of the paths within the tracer's beam of the best, last first."""
    used = store.used[0]
    scores = store.cells[endings["cell"]] + endings["score"]
    floor = max(scores.max() - tracer.beam, LOWEST_SCORE)
    endings = endings[scores >= floor]
    to_end = np.full(used["cells"], -math.inf)
    to_end[endings["cell"]] = endings["score"]
    latest_first = (-store.buckets["node"][store.hypotheses["bucket"][: used["hypotheses"]]]).argsort()
    words = np.empty(used["tokens"], SEGMENT)
    words = words[: _sweep(tracer, store, latest_first, float(floor), to_end, words)]
    segments = _without_repeats(np.concatenate([words, _last_segments(endings, used["cells"])]))
    segments, nodes = renumbered(segments, _keys_by_time(segments))
    segments["best"][next(distinct_paths(segments, totals(segments, lm_weight), len(nodes)))] = True
    return segments[::-1].copy()


@kernel
def _sweep(
    tracer: Tracer,
    store: Store,
    latest_first: NDArray[np.int64],
    floor: float,
    to_end: NDArray[np.float64],
    segments: NDArray[np.void],
) -> int:
    """Give a segment to each token that is on a good path, or is the best way into a cell on one. Count them."""
    count = 0
    for number in latest_first:
        own = store.hypotheses[number]
        bucket = store.buckets[own["bucket"]]
        for place in range(size(bucket)):
            score = store.tokens[own["first_token"] + place]["score"]
            cell = bucket["first_cell"] + place
            if score + to_end[cell] >= floor or (to_end[cell] > -math.inf and score == store.cells[cell]):
                segments[count] = store.segments[number]
                gain = _fill(tracer, store, number, place, segments[count])
                origin = segments[count]["source"]
                count += 1
                to_end[origin] = max(to_end[origin], gain + to_end[cell])
    return count


@step
def _fill(tracer: Tracer, store: Store, number: Number, place: int, segment: np.void) -> Number:
    """Describe the way from a token's origin to it, and return its whole score."""
    own = store.hypotheses[number]
    parent = store.hypotheses[own["parent"]]
    token = store.tokens[own["first_token"] + place]
    before, after = store.buckets[parent["bucket"]], store.buckets[own["bucket"]]
    gain = token["score"] - store.tokens[parent["first_token"] + token["origin"]]["score"]
    segment["source"] = before["first_cell"] + token["origin"]
    segment["target"] = after["first_cell"] + place
    segment["start"] = before["first_frame"] + token["origin"] % before["width"]
    segment["end"] = after["first_frame"] + place % after["width"]
    segment["acoustic"] = gain - language_score(tracer, segment)
    return gain


def _last_segments(endings: NDArray[np.void], end: int) -> NDArray[np.void]:
    last = np.zeros(len(endings), SEGMENT)
    last["source"], last["target"] = endings["cell"], end
    last["acoustic"] = endings["acoustic"]
    last["lm"] = endings["lm"]
    last["word"] = NO_WORD
    last["leaf"] = NO_LEAF
    last["start"] = last["end"] = endings["frame"]
    return last


def _without_repeats(segments: NDArray[np.void]) -> NDArray[np.void]:
    """Two hypotheses of one bucket can leave the same cell by the same branch."""
    _, firsts = np.unique([segments["source"], segments["target"], segments["leaf"]], return_index=True, axis=1)
    return segments[firsts]


def _keys_by_time(segments: NDArray[np.void]) -> NDArray[np.int64]:
    """Return (2, segment): for each source and target, a number that sorts by frame and then by cell."""
    frames = np.array([segments["start"], segments["end"]], np.int64)
    cells = np.array([segments["source"], segments["target"]])
    return np.asarray(frames * (cells.max() + 1) + cells)
