"""The network composed with the LM, grown only where the search goes.

A vertex is an (LM history, node) pair. It has an edge for each of its node's arcs, and the LM is asked about an edge
when a hypothesis first survives the way along it. Its target is made only if that hypothesis survives the LM's score
too. This is purely a cache: it can be emptied at any frame.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.jit import step
from torchdecode.search.core.engine import WORD_HASH_FACTOR
from torchdecode.search.core.lm_kernels import GOLDEN_RATIO, AskedLm, Number, Weights, ask, look_ahead, penalty, weigh
from torchdecode.search.space.lm_look_ahead import LOOK_AHEAD_SHARE
from torchdecode.search.space.network import NO_LEAF, NO_WORD, Network

UNSET = 0  # As a vertex or a first edge. Index 0 of both arrays stays unused.
_SHARE = np.float32(LOOK_AHEAD_SHARE)

VERTEX = np.dtype(
    [
        ("node", "u4"),
        ("history", "u4"),
        ("word_hash", "u4"),  # 0, unless sentences are tracked.
        ("look_ahead", "f4"),  # Weighted.
        ("first_edge", "u4"),
        ("token", "u4"),  # Where its hypothesis is, if it has one: a stale value points at another vertex's.
    ],
    align=True,
)
EDGE = np.dtype([("target", "u4"), ("lm_score", "f4")], align=True)  # With the penalty and the change in look-ahead.
# The vertex that an edge leads to, before it has been looked up.
ARRIVAL = np.dtype(
    [("node", "u4"), ("history", "u4"), ("word_hash", "u4"), ("look_ahead", "f4"), ("edge", "u4")], align=True
)
SIZES = np.dtype([("vertices", "u8"), ("edges", "u8")], align=True)


class Composition(NamedTuple):
    network: Network
    lm: AskedLm
    weights: Weights
    vertices: NDArray[np.void]
    edges: NDArray[np.void]
    table: NDArray[np.uint32]  # Vertices by hash. Its size is a power of two, and twice theirs.
    sizes: NDArray[np.void]  # One SIZES: how much is in use.


@step
def _first_place(graph: Composition, wanted: np.void) -> Number:
    key = index(wanted["history"] ^ wanted["word_hash"]) << index(32) | index(wanted["node"])
    return (key * GOLDEN_RATIO >> index(32)) & index(len(graph.table) - 1)


@step
def prefetch_place(graph: Composition, wanted: np.void) -> None:
    simd.prefetch(graph.table, _first_place(graph, wanted))


@step
def prefetch_vertex(graph: Composition, wanted: np.void) -> None:
    simd.prefetch(graph.vertices, graph.table[_first_place(graph, wanted)])


@step
def find_vertex(graph: Composition, wanted: np.void) -> Number:
    """Return the vertex that an ARRIVAL or a VERTEX describes. It is added if it is new."""
    node = wanted["node"]
    history = wanted["history"]
    word_hash = wanted["word_hash"]
    place = _first_place(graph, wanted)
    while graph.table[place] != UNSET:
        vertex = graph.vertices[graph.table[place]]
        if vertex["node"] == node and vertex["history"] == history and vertex["word_hash"] == word_hash:
            return graph.table[place]
        place = (place + index(1)) & index(len(graph.table) - 1)
    graph.table[place] = graph.sizes[0]["vertices"]
    graph.sizes[0]["vertices"] += 1
    vertex = graph.vertices[graph.table[place]]
    vertex["node"] = node
    vertex["history"] = history
    vertex["word_hash"] = word_hash
    vertex["look_ahead"] = wanted["look_ahead"]
    vertex["first_edge"] = UNSET
    return graph.table[place]


@step
def add_edges(graph: Composition, vertex: np.void, count: Number) -> None:
    first = graph.sizes[0]["edges"]
    vertex["first_edge"] = first
    graph.sizes[0]["edges"] = first + count
    for edge in range(first, first + count):
        graph.edges[edge]["target"] = UNSET
        graph.edges[edge]["lm_score"] = 0


@step
def resolve(graph: Composition, source: np.void, arc: np.void, arrival: np.void) -> Number:
    """Describe where an arc leads from a vertex, and return what the LM adds along it."""
    history = source["history"]
    word_hash = source["word_hash"]
    gain = np.float32(0)
    here = graph.network.nodes[source["node"]]
    there = graph.network.nodes[arc["target"]]

    # An arc that reveals a word takes its true score.
    if arc["leaf"] != NO_LEAF:
        leaf = graph.network.leaves[np.uint32(arc["leaf"])]
        score, history = ask(graph.lm, history, leaf["lm_leaf"])
        gain = weigh(graph.weights, score + leaf["score"]) + penalty(graph.weights, leaf)
        if graph.weights.tracks_sentences and leaf["word"] != NO_WORD:
            word_hash = np.uint32(np.uint32(word_hash + leaf["word"] + 1) * np.uint32(WORD_HASH_FACTOR))

    # The look-ahead changes only where the range of leaves does.
    if there["first_leaf"] == there["end_leaf"]:
        paid_ahead = graph.network.static_look_aheads[arc["target"]]
    elif there["first_leaf"] == here["first_leaf"] and there["end_leaf"] == here["end_leaf"]:
        paid_ahead = source["look_ahead"]
    else:
        backoff_weight, history, bound = look_ahead(graph.lm.ngram, history, there["first_leaf"], there["end_leaf"])
        gain += weigh(graph.weights, backoff_weight)
        paid_ahead = graph.weights.lm_weight * _SHARE * bound

    arrival["node"] = arc["target"]
    arrival["history"] = history
    arrival["word_hash"] = word_hash
    arrival["look_ahead"] = paid_ahead
    return gain + (paid_ahead - source["look_ahead"])
