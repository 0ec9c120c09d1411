"""The depth-first walk through one block of frames. Sections are the paper's.

It needs no stack: a hypothesis knows its parent, and which branch it is to follow next.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.search.core.lm_kernels import Number
from torchdecode.search.two_pass.buckets import (
    NONE,
    ROOT,
    BranchGraph,
    Store,
    add_hypothesis,
    find_bucket,
    has_room,
    size,
)
from torchdecode.search.two_pass.forward import NO_ROOM, WORDS, Block, Boundary, Work, propagate

DONE, STORE_IS_FULL, WORK_IS_FULL = range(3)

# `current` is NONE between two descents. `root` is the place of the latest one's start, among those that wait.
STATUS = np.dtype([(name, "i8") for name in ("block_end", "root", "current", "paths_extended")])

# The word envelope counts this share of a branch's first-pass lag against those that would follow it. Coarse scores
# cannot be trusted with all of it.
_LAG_SHARE = 0.6


class Walk(NamedTuple):
    graph: BranchGraph
    block: Block
    work: Work
    store: Store
    status: NDArray[np.void]
    reach: int  # How many frames a boundary may move.
    merging: bool


@kernel
def descend(walk: Walk, waiting: NDArray[np.int64]) -> int:
    """Try every path on from each hypothesis, until it is pruned or leaves the block. Say what stopped the walk."""
    status = walk.status[0]
    store = walk.store
    while status["root"] < len(waiting):
        if status["current"] == NONE:
            status["current"] = waiting[status["root"]]
        own = store.hypotheses[status["current"]]
        frame = walk.graph.frames[store.buckets[own["bucket"]]["node"]]
        if own["branch"] < own["end_branch"] and frame < status["block_end"]:
            if not has_room(store, walk.work):
                return STORE_IS_FULL
            if not _follow(walk, own, walk.graph.branches[own["branch"]]):
                return WORK_IS_FULL
            own["branch"] += 1
        elif status["current"] == waiting[status["root"]]:
            status["current"] = NONE
            status["root"] += 1
        else:
            status["current"] = own["parent"]
    return DONE


@kernel
def measure_leads(walk: Walk, waiting: NDArray[np.int64], leads: NDArray[np.float64]) -> None:
    """Say how close each hypothesis comes to the word envelope, or -inf if the last block has beaten it (2.3)."""
    for place in range(len(waiting)):
        leads[place] = _survive(walk, walk.store.hypotheses[waiting[place]], 0.0)


@step
def _follow(walk: Walk, own: np.void, branch: np.void) -> bool:
    """Extend the current hypothesis (section 2), and descend to its child if it has one. Return whether it had room."""
    graph = walk.graph
    work = walk.work
    store = walk.store
    status = walk.status[0]
    if _survive(walk, own, _LAG_SHARE * branch["lag"]) == -math.inf:
        return True

    bucket = store.buckets[own["bucket"]]
    target = branch["target"]
    nodes = store.rows[bucket["first_row"] : bucket["first_row"] + bucket["rows"]]
    before = Boundary(nodes, bucket["first_frame"], bucket["width"], work.departures)
    first = max(graph.frames[target] - walk.reach, 0)
    end = min(graph.frames[target] + walk.reach, graph.frames[-1]) + 1
    rows = propagate(walk.block, work, before, bucket["history"], branch["leaf"], first, end)
    if rows == NO_ROOM:
        return False
    status["paths_extended"] += 1

    if rows:
        number = find_bucket(store, work, target, rows, first, end)
        status["current"], dominated = add_hypothesis(store, work, status["current"], number)
        child = store.hypotheses[status["current"]]
        child["branch"] = graph.first_branch[target]
        child["end_branch"] = child["branch"] if dominated and walk.merging else graph.first_branch[target + 1]
    return True


@step
def _survive(walk: Walk, own: np.void, handicap: Number) -> Any:
    """Make its scores the departures, less those that a rival in its bucket or the word envelope has beaten.

    Return how close the rest come to that envelope.
    """
    block = walk.block
    store = walk.store
    lead = 0.0 if own["bucket"] == ROOT else -math.inf
    bucket = store.buckets[own["bucket"]]
    for place in range(size(bucket)):
        score = store.tokens[own["first_token"] + place]["score"]
        walk.work.departures[place] = -math.inf
        if score == -math.inf or (walk.merging and score < store.cells[bucket["first_cell"] + place]):
            continue
        margin = score - block.envelopes[WORDS, bucket["first_frame"] + place % bucket["width"]]
        if margin - handicap >= -block.thresholds[WORDS]:
            walk.work.departures[place] = score
            lead = max(lead, margin)
    return lead
