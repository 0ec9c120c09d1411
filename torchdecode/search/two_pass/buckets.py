"""What the second pass walks and fills: the first pass's graph, and hypotheses in merge buckets (section 2.2).

A bucket has a cell for each network node that its word can end in, and for each frame around the first pass's
boundary. Each of its hypotheses has a token for each cell. Both are laid out flat, as (node, frame).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.buffers import record, with_room
from torchdecode.base.kernels.jit import step
from torchdecode.results.lattice.arcs import forward_backward, totals
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.core.result import SearchResult
from torchdecode.search.core.segments import SEGMENT, renumbered
from torchdecode.search.two_pass.forward import TOKEN, Work

NONE = -1
ROOT = 0  # The hypothesis before the first branch. It has a bucket, a cell and a token of that number, but no row.

# For the hypotheses at one node of the graph that have the same fine LM history and look-behind.
BUCKET = np.dtype(
    [(name, "i8") for name in ("node", "history", "first_frame", "width", "first_row", "rows", "first_cell", "next")]
)
# It has yet to follow the branches from `branch` up to `end_branch`.
HYPOTHESIS = np.dtype([(name, "i8") for name in ("bucket", "parent", "first_token", "branch", "end_branch")])
USED = np.dtype([(name, "i8") for name in ("buckets", "rows", "cells", "hypotheses", "tokens")])
START = 0

# A leaf is a word in one pronunciation, a filler or a token that is spelled out. NO_LEAF is a CTC model's pause.
# `lag` is how far the branch's backward score is behind the best of its node.
BRANCH = np.dtype([("leaf", "i4"), ("target", "i4"), ("lag", "f8")], align=True)


class Store(NamedTuple):
    """What grows with the recording."""

    buckets: NDArray[np.void]
    rows: NDArray[np.int32]  # Network nodes.
    cells: NDArray[np.float64]  # The best forward score that any hypothesis has had there.
    hypotheses: NDArray[np.void]
    segments: NDArray[np.void]  # (hypothesis,) its last branch's leaf and language scores
    tokens: NDArray[np.void]  # Their origins are places among the parent's.
    used: NDArray[np.void]
    newest_buckets: NDArray[np.int64]  # (graph node,) the first of a list

    @classmethod
    def with_root(cls, nodes: int, history: int, branches: int) -> "Store":
        return cls(
            buckets=record(BUCKET, node=START, history=history, width=1, first_cell=ROOT, next=NONE)[None],
            rows=np.zeros(1, np.int32),
            cells=np.zeros(1),
            hypotheses=record(HYPOTHESIS, bucket=ROOT, parent=NONE, first_token=ROOT, end_branch=branches)[None],
            segments=np.zeros(1, SEGMENT),
            tokens=np.zeros(1, TOKEN),
            used=np.ones(1, USED),
            newest_buckets=np.full(nodes, NONE),
        )

    def grown(self, work: Work) -> "Store":
        """Make room for at least one more hypothesis."""
        used = self.used[0]
        needed = {name: int(used[name]) + len(work.arrivals) for name in USED.names or ()}
        needed["segments"] = needed["hypotheses"]
        return self._replace(**{name: with_room(getattr(self, name), size) for name, size in needed.items()})


@step
def has_room(store: Store, work: Work) -> Any:
    used = store.used[0]
    most = len(work.arrivals)
    return (
        used["buckets"] < len(store.buckets)
        and used["hypotheses"] < len(store.hypotheses)
        and used["rows"] + most <= len(store.rows)
        and used["cells"] + most <= len(store.cells)
        and used["tokens"] + most <= len(store.tokens)
    )


@step
def find_bucket(store: Store, work: Work, node: Number, rows: int, first: int, end: int) -> Number:
    """Return the bucket for the arrivals in `work`, which is a new one if need be."""
    number = store.newest_buckets[node]
    history = work.segment[0]["history"]
    while number != NONE:
        bucket = store.buckets[number]
        if bucket["history"] == history and bucket["rows"] == rows and _has_rows(store, bucket, work.ends):
            return number
        number = bucket["next"]

    used = store.used[0]
    number = used["buckets"]
    bucket = store.buckets[number]
    bucket["node"] = node
    bucket["history"] = history
    bucket["next"] = store.newest_buckets[node]
    bucket["first_frame"] = first
    bucket["width"] = end - first
    bucket["first_row"] = used["rows"]
    bucket["rows"] = rows
    bucket["first_cell"] = used["cells"]
    for row in range(rows):
        store.rows[used["rows"] + row] = work.ends[row]
    for place in range(size(bucket)):
        store.cells[used["cells"] + place] = -math.inf

    store.newest_buckets[node] = number
    used["buckets"] += 1
    used["rows"] += rows
    used["cells"] += size(bucket)
    return number


@step
def _has_rows(store: Store, bucket: Any, nodes: NDArray[np.int32]) -> Any:
    row = 0
    while row < bucket["rows"] and store.rows[bucket["first_row"] + row] == nodes[row]:
        row += 1
    return row == bucket["rows"]


@step
def size(bucket: Any) -> Any:
    return bucket["rows"] * bucket["width"]


@step
def add_hypothesis(store: Store, work: Work, parent: Number, number: Number) -> tuple[Number, bool]:
    """Keep the arrivals in `work`, in a bucket. Return the new hypothesis, and whether the bucket dominated it."""
    used = store.used[0]
    bucket = store.buckets[number]
    dominated = True
    new = used["hypotheses"]
    hypothesis = store.hypotheses[used["hypotheses"]]
    hypothesis["bucket"] = number
    hypothesis["parent"] = parent
    hypothesis["first_token"] = used["tokens"]
    store.segments[new] = work.segment[0]
    for place in range(size(bucket)):
        store.tokens[used["tokens"] + place] = work.arrivals[place]
        if work.arrivals[place]["score"] > store.cells[bucket["first_cell"] + place]:
            store.cells[bucket["first_cell"] + place] = work.arrivals[place]["score"]
            dominated = False
    used["hypotheses"] = new + 1
    used["tokens"] += size(bucket)
    return new, dominated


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
