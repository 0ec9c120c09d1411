"""The A* search (section VIII): the lexicon's best paths through a syllabic graph, by their rough likelihoods."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.base.kernels.jit import kernel, step
from torchdecode.search.isolated.networks import NO_PRONUNCIATION, NULL, SyllableNetworks

_ARITHMETIC, _GEOMETRIC, _MINIMUM, _RATIO = range(4)
ROUGH_SCORES = {"arithmetic": _ARITHMETIC, "geometric": _GEOMETRIC, "minimum": _MINIMUM, "ratio": _RATIO}

# `total` is what a path has gathered, over so many `phones`. `bound` is at least the score of any continuation.
_PATH = np.dtype([("bound", "f4"), ("total", "f4"), ("branch", "i4"), ("phones", "i4")], align=True)
_COMPLETE = -1  # As `phones`: the bound is the path's own score.


class ShortList(NamedTuple):
    pronunciations: NDArray[np.int32]  # Best first.
    scores: NDArray[np.float32]
    extensions: int
    cut_short: bool


class _Graph(NamedTuple):
    networks: SyllableNetworks
    syllables: int
    kind: int
    likelihoods: NDArray[np.float32]  # (arc,)
    node_best: NDArray[np.float32]  # (node,) the best of the arcs that leave it


def short_list(
    networks: SyllableNetworks, likelihoods: NDArray[np.float32], count: int, rough_score: str, length: int, limit: int
) -> ShortList:
    """Return up to `length` pronunciations of `count` syllables, in at most `limit` extensions."""
    sources = networks.arcs["source"]
    length = min(length, len(networks.tree))
    node_best = np.maximum.reduceat(likelihoods, sources.searchsorted(np.arange(sources[-1] + 1)))
    graph = _Graph(networks, count, ROUGH_SCORES[rough_score], likelihoods, node_best)
    found = np.empty(length, _PATH)
    heap = np.empty(len(networks.tree) + 1, _PATH)
    listed, extensions = _search(graph, heap, found, limit)
    pronunciations = networks.tree["pronunciation"][found["branch"][:listed]]
    return ShortList(pronunciations, found["bound"][:listed], extensions, extensions == limit and listed < length)


@kernel
def _search(graph: _Graph, heap: NDArray[np.void], found: NDArray[np.void], limit: int) -> tuple[int, int]:
    """Complete paths wait on the heap too, so each comes out only once no partial path can beat it."""
    tree = graph.networks.tree
    listed = 0
    extensions = 0
    best = graph.node_best[0]
    size = _push(heap, 0, best, np.float32(0) if graph.kind == _GEOMETRIC else best, 0, 0)
    while size and listed < len(found):
        path = found[listed]
        size = _pop(heap, size, path)
        if path["phones"] == _COMPLETE:
            listed += 1
        elif extensions < limit:
            extensions += 1
            for child in range(tree[path["branch"]]["first_child"], tree[path["branch"]]["end_child"]):
                if tree[child]["counts"] >> graph.syllables & 1:
                    size = _extend(graph, heap, size, path, child)
    return listed, extensions


@step
def _extend(graph: _Graph, heap: NDArray[np.void], size: int, path: Any, child: int) -> int:
    branch = graph.networks.tree[child]
    total = path["total"]
    phones = path["phones"]
    arc = graph.networks.arcs[branch["arc"]]
    likelihood = graph.likelihoods[branch["arc"]]
    if likelihood == -math.inf:
        return size

    if graph.kind == _RATIO:  # With best alignments, equation 2 comes to this whichever arc is the smallest.
        total += likelihood - graph.node_best[arc["source"]]
    elif graph.kind == _MINIMUM:
        total = min(total, likelihood)
    elif arc["phone"] != NULL:
        summed = total + likelihood if graph.kind == _GEOMETRIC else np.logaddexp(total, likelihood)
        total = summed if phones else likelihood
        phones += 1

    has_all_syllables = arc["target"] == graph.networks.count_ends[graph.syllables]
    complete = has_all_syllables and branch["pronunciation"] != NO_PRONUNCIATION
    bound = _bound(graph, total, phones, 0 if complete else branch["longest"])
    return _push(heap, size, bound, total, child, _COMPLETE if complete else phones)


@step
def _bound(graph: _Graph, total: Any, phones: Any, more: Any) -> Any:
    """A mean can rise, at most as if the best arc of all followed as often as the tree allows."""
    if graph.kind == _GEOMETRIC:
        return (total + more * graph.node_best[0]) / (phones + more)
    if graph.kind == _ARITHMETIC:
        added = graph.node_best[0] + np.log(more)
        return (np.logaddexp(total, added) if phones else added) - np.log(phones + more)
    return total


@step
def _push(heap: NDArray[np.void], size: int, bound: Any, total: Any, branch: Any, phones: Any) -> int:
    """Add a path to a binary heap, and return its new size."""
    place = size
    while place and heap[(place - 1) // 2]["bound"] < bound:
        parent = (place - 1) // 2
        heap[place] = heap[parent]
        place = parent
    path = heap[place]
    path["bound"] = bound
    path["total"] = total
    path["branch"] = branch
    path["phones"] = phones
    return size + 1


@step
def _pop(heap: NDArray[np.void], size: int, best: Any) -> int:
    best["bound"] = heap[0]["bound"]
    best["total"] = heap[0]["total"]
    best["branch"] = heap[0]["branch"]
    best["phones"] = heap[0]["phones"]
    place = 0
    last = size - 1
    while 2 * place + 1 < last:
        child = 2 * place + 1
        child += child + 1 < last and heap[child + 1]["bound"] > heap[child]["bound"]
        if heap[child]["bound"] <= heap[last]["bound"]:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = heap[last]
    return last
