"""The first pass's word graph, as the second pass walks it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.results.lattice.arcs import forward_backward, totals
from torchdecode.search.core.result import SearchResult
from torchdecode.search.core.segments import renumbered

START = 0

# A leaf is a word in one pronunciation, a filler or a token that is spelled out. NO_LEAF is a CTC model's pause.
# `lag` is how far the branch's backward score is behind the best of its node.
BRANCH = np.dtype([("leaf", "i4"), ("target", "i4"), ("lag", "f8")], align=True)


class BranchGraph(NamedTuple):
    """A node is an end time and a coarse LM history. They are in order of time, from START."""

    frames: NDArray[np.int64]  # (node,)
    is_final: NDArray[np.bool_]  # (node,)
    first_branch: NDArray[np.int64]  # (node + 1,)
    branches: NDArray[np.void]


def branch_graph(result: SearchResult, *, ordered: bool) -> BranchGraph:
    """ordered: put first the branches with the best backward score (section 2.1), and not the earliest."""
    segments, frames = _merged(result.segments)
    scores = totals(segments, result.options.lm_weight)
    end = len(frames) - 1
    _, to_end = forward_backward(segments, scores, len(frames))
    lags = to_end[segments["source"]] - (scores + to_end[segments["target"]])

    sources, targets, leaves = (segments[name] for name in ("source", "target", "leaf"))
    kept = np.lexsort((lags, leaves, targets, sources))
    repeats = ~np.diff([sources[kept], targets[kept], leaves[kept]], prepend=-1).any(axis=0)
    kept = kept[~repeats & (targets[kept] != end)]
    if ordered:
        kept = kept[np.lexsort((lags[kept], sources[kept]))]
    branches = np.empty(len(kept), BRANCH)
    branches["leaf"] = leaves[kept]
    branches["target"] = targets[kept]
    branches["lag"] = lags[kept]
    return BranchGraph(
        frames=(frames if result.places is None else result.places[frames])[:end].astype(np.int64),
        is_final=np.isin(np.arange(end), sources[targets == end]),
        first_branch=sources[kept].searchsorted(np.arange(end + 1)),
        branches=branches,
    )


def _merged(segments: NDArray[np.void]) -> tuple[NDArray[np.void], NDArray[np.int64]]:
    """Join the word ends that share a frame and a history. Return the segments by source, and each node's frame."""
    keys = np.zeros(segments["target"].max() + 1, np.int64)
    keys[segments["target"]] = (segments["end"].astype(np.int64) << 32) + segments["history"] + 1
    keys[-1] |= 2**32 - 1  # The end, like the start, shares its frame with other nodes.
    segments, nodes = renumbered(segments, keys[[segments["source"], segments["target"]]])
    return segments, nodes >> 32
