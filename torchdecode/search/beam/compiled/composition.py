"""The network composed with the LM, grown only where the search goes.

A vertex is an (LM history, node) pair. It has an edge for each of its node's arcs, and the LM is asked about an edge
once, when a hypothesis first survives the way along it. This is purely a cache: it can be emptied at any frame.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.kernels.jit import step
from torchdecode.network.graph import NO_LEAF, SILENCE_WORD, Network
from torchdecode.network.lm_look_ahead import LOOK_AHEAD_SHARE, LeafNGram
from torchdecode.search.beam.compiled.lm import Number, look_ahead, score_leaf

UNSET = 0  # As a vertex or a first edge. Index 0 of both arrays stays unused.
_GOLDEN_RATIO = index(0x9E3779B97F4A7C15)
_SHARE = np.float32(LOOK_AHEAD_SHARE)

VERTEX = np.dtype(
    [
        ("node", "u4"),
        ("history", "u4"),
        ("look_ahead", "f4"),  # Weighted.
        ("first_edge", "u4"),
        ("token", "u4"),  # Where its hypothesis is, if it has one: a stale value points at another vertex's.
    ],
    align=True,
)
EDGE = np.dtype([("target", "u4"), ("lm_score", "f4")], align=True)  # With the penalty and the change in look-ahead.
SIZES = np.dtype([("vertices", "u8"), ("edges", "u8")], align=True)


class Weights(NamedTuple):
    lm_weight: np.float32
    word_bonus: np.float32
    silence_cost: np.float32
    noise_cost: np.float32


class Composition(NamedTuple):
    network: Network
    lm: LeafNGram
    weights: Weights
    vertices: NDArray[np.void]
    edges: NDArray[np.void]
    table: NDArray[np.uint32]  # Vertices by hash. Its size is a power of two, and twice theirs.
    sizes: NDArray[np.void]  # One SIZES: how much is in use.


@step
def find_vertex(graph: Composition, node: Number, history: Number, paid_ahead: Number) -> Number:
    """Return a vertex, which is added if it is new."""
    mask = index(len(graph.table) - 1)
    place = ((index(history) << index(32) | index(node)) * _GOLDEN_RATIO >> index(32)) & mask
    while graph.table[place] != UNSET:
        vertex = graph.vertices[graph.table[place]]
        if vertex["node"] == node and vertex["history"] == history:
            return graph.table[place]
        place = (place + index(1)) & mask
    graph.table[place] = graph.sizes[0]["vertices"]
    graph.sizes[0]["vertices"] += 1
    vertex = graph.vertices[graph.table[place]]
    vertex["node"], vertex["history"], vertex["look_ahead"], vertex["first_edge"] = node, history, paid_ahead, UNSET
    return graph.table[place]


@step
def add_edges(graph: Composition, vertex: np.void, count: Number) -> None:
    first = graph.sizes[0]["edges"]
    vertex["first_edge"], graph.sizes[0]["edges"] = first, first + count
    for edge in range(first, first + count):
        graph.edges[edge]["target"], graph.edges[edge]["lm_score"] = UNSET, 0


@step
def resolve(graph: Composition, source: np.void, arc: np.void, edge: np.void) -> None:
    """Find where an edge leads, and what the LM adds along it."""
    history, gain, paid_ahead = source["history"], np.float32(0), np.float32(0)
    if arc["leaf"] != NO_LEAF:
        gain, history = _complete_word(graph, history, np.uint32(arc["leaf"]))
    else:
        here, there = graph.network.nodes[source["node"]], graph.network.nodes[arc["target"]]
        if there["first_leaf"] == here["first_leaf"] and there["end_leaf"] == here["end_leaf"]:
            paid_ahead = source["look_ahead"]
        else:
            backoff_weight, history, bound = look_ahead(graph.lm, history, there["first_leaf"], there["end_leaf"])
            gain, paid_ahead = _weigh(graph.weights, backoff_weight), graph.weights.lm_weight * _SHARE * bound
    edge["lm_score"] = gain + (paid_ahead - source["look_ahead"])
    edge["target"] = find_vertex(graph, arc["target"], history, paid_ahead)


@step
def _complete_word(graph: Composition, history: Number, leaf: Number) -> tuple[Number, Number]:
    weights, word = graph.weights, graph.network.leaves[leaf]
    if word["word"] < 0:
        return -(weights.silence_cost if word["word"] == SILENCE_WORD else weights.noise_cost), history
    score, following = score_leaf(graph.lm, history, leaf)
    return _weigh(weights, score + word["score"]) + weights.word_bonus, following


@step
def _weigh(weights: Weights, score: Number) -> Number:
    return weights.lm_weight * score if score > -np.inf else score
