"""Gives the edges of a frame's moves their LM scores and their targets.

Nearly all the time here is spent waiting for memory. So the work is done in short passes over all the moves, each of
which prefetches for the next, and the waits overlap.
"""

from typing import Any

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import step
from torchdecode.search.beam.compiled.buffers import Beam
from torchdecode.search.beam.compiled.composition import (
    UNSET,
    Composition,
    find_vertex,
    prefetch_place,
    prefetch_vertex,
    resolve,
)
from torchdecode.search.core.lm_kernels import Number, prefetch_entries


@step
def find_targets(
    graph: Composition, beam: Beam, moves: Number, pruning_scores: NDArray[np.float32], cutoff: Number
) -> None:
    """Afterwards, every move that reaches the cutoff has a target."""
    new_moves = beam.new_moves[: _list_new_moves(graph, beam, moves)]
    for move in new_moves:
        arc = graph.network.arcs[move["arc"]]
        simd.prefetch(graph.network.nodes, arc["target"])
        simd.prefetch(graph.network.leaves, arc["leaf"])
        simd.prefetch(graph.lm.ngram.histories, _source(graph, beam, move)["history"])
    if not graph.lm.outside.function:
        for move in new_moves:
            prefetch_entries(graph.lm.ngram, _source(graph, beam, move)["history"])
    arrivals = beam.arrivals[: _list_arrivals(graph, beam, new_moves, pruning_scores, cutoff)]
    for arrival in arrivals:
        prefetch_place(graph, arrival)
    for arrival in arrivals:
        prefetch_vertex(graph, arrival)
    for arrival in arrivals:
        graph.edges[arrival["edge"]]["target"] = find_vertex(graph, arrival)


@step
def _source(graph: Composition, beam: Beam, move: np.void) -> Any:
    return graph.vertices[beam.survivors[move["token"]]["vertex"]]


@step
def _list_new_moves(graph: Composition, beam: Beam, moves: Number) -> Number:
    count = index(0)
    for move in beam.moves[:moves]:
        target = graph.edges[move["edge"]]["target"]
        simd.prefetch(graph.vertices, target)
        beam.new_moves[count] = move
        count += index(target == UNSET)
    return count


@step
def _list_arrivals(
    graph: Composition, beam: Beam, new_moves: NDArray[np.void], pruning_scores: NDArray[np.float32], cutoff: Number
) -> Number:
    """Ask the LM about each move, and list those that still reach the cutoff."""
    count = index(0)
    for move in new_moves:
        arc = graph.network.arcs[move["arc"]]
        arrival = beam.arrivals[count]
        lm_score = resolve(graph, _source(graph, beam, move), arc, arrival)
        graph.edges[move["edge"]]["lm_score"] = lm_score
        arrival["edge"] = move["edge"]
        arriving = beam.survivors[move["token"]]["score"] + arc["weight"] + np.float32(lm_score)
        count += index(arriving + pruning_scores[arc["state"]] >= cutoff)
    return count
