"""LM look-ahead: an upper bound on the probability of every word below a node, with no table for each history.

The bound is the words' total probability, which prunes better than their maximum. A history adds to its back-off's
total only through its own n-grams. These are sorted by leaf and hold running sums, so a range of leaves costs two
binary searches for each order. The sums are integers, rounded up: exact to subtract, and the same on any device.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchdecode.language.lm.arrays import EMPTY_HISTORY
from torchdecode.search.space.network import Network

MASS_UNIT = 2.0**-44  # Of probability. Far below the rarest word's, and far above what would overflow 64 bits.
# Searches apply only this share of the bound. At full strength, rare words fall too far behind runs of short words,
# which have yet to pay for most of theirs.
LOOK_AHEAD_SHARE = 0.85

_LEAST_UNIGRAM = -22.0  # Keeps a leaf's mass from vanishing in a running sum.

HISTORY = np.dtype(
    [
        ("first_entry", "<u4"),
        ("end_entry", "<u4"),
        ("backoff", "<u4"),
        ("backoff_weight", "<f4"),
        ("backoff_factor", "<f8"),  # e to the weight.
    ],
    align=True,
)
ENTRY = np.dtype([("mass_before", "<i8"), ("score", "<f4"), ("next", "<u4")], align=True)


class LeafNGram(NamedTuple):
    """The n-gram with an entry for each pronunciation.

    Histories are the LM's states, and then one with no entries for each word that the LM forgets at once. The empty
    one has every leaf.
    """

    histories: NDArray[np.void]
    entry_leaves: NDArray[np.uint32]  # Apart from the rest, so that a binary search touches less memory.
    entries: NDArray[np.void]  # (entry + 1,)


def as_bigram(lm: LeafNGram) -> LeafNGram:
    """Return a copy that remembers only the last word."""
    entries = lm.entries.copy()
    entries["next"][:-1] = lm.entries["next"][lm.entry_leaves]
    entries.flags.writeable = False
    return lm._replace(entries=entries)


def unigram_masses(network: Network, lm: LeafNGram, first: NDArray[Any], end: NDArray[Any]) -> NDArray[np.float64]:
    """Return ln of the total unigram probability of each range of leaves, and 0 for an empty one."""
    scores = lm.entries["score"].take(network.leaves["lm_leaf"], mode="clip")
    masses = np.cumsum([0.0, *np.exp(scores.clip(_LEAST_UNIGRAM, 0), dtype=np.float64)])
    return np.asarray(np.log(np.where(first < end, masses[end] - masses[first], 1).clip(math.exp(_LEAST_UNIGRAM), 1)))


def with_unigram_look_ahead(network: Network, lm: LeafNGram, lm_weight: float) -> Network:
    """Replace each node's range of leaves by their total unigram probability, as a static look-ahead."""
    nodes = network.nodes.copy()
    bounds = unigram_masses(network, lm, nodes["first_leaf"], nodes["end_leaf"])
    static_look_aheads = (lm_weight * LOOK_AHEAD_SHARE * bounds).astype(np.float32)
    nodes["first_leaf"] = nodes["end_leaf"] = 0
    nodes.flags.writeable = static_look_aheads.flags.writeable = False
    return network._replace(nodes=nodes, static_look_aheads=static_look_aheads)


def score(lm: LeafNGram, history: int, leaf: int) -> tuple[float, int]:
    """Return ln P(the leaf's word | history), and the history after it."""
    paid, history = shorten(lm, history, leaf, leaf + 1)
    own, _ = _own_entries(lm, history, leaf, leaf + 1)
    entry = lm.entries[own]
    return paid + float(entry["score"]), int(entry["next"])


def shorten(lm: LeafNGram, history: int, first_leaf: int, end_leaf: int) -> tuple[float, int]:
    """Back off while the history has no n-gram among these leaves. Return the weight paid, and the history left.

    That changes no word's probability, and lets hypotheses merge as soon as their histories stop mattering.
    """
    paid = 0.0
    while not _own_mass(lm, history, first_leaf, end_leaf):
        paid += float(lm.histories["backoff_weight"][history])
        history = int(lm.histories["backoff"][history])
    return paid, history


def bound(lm: LeafNGram, history: int, first_leaf: int, end_leaf: int) -> float:
    """Return at least ln P(word | history) for every word among these leaves."""
    mass = 0.0
    factor = 1.0
    while True:
        mass += factor * _own_mass(lm, history, first_leaf, end_leaf)
        if history == EMPTY_HISTORY:
            return math.log(max(mass, 1.0) * MASS_UNIT)
        factor *= float(lm.histories["backoff_factor"][history])
        history = int(lm.histories["backoff"][history])


def _own_mass(lm: LeafNGram, history: int, first_leaf: int, end_leaf: int) -> int:
    masses_before = lm.entries["mass_before"][_own_entries(lm, history, first_leaf, end_leaf)]
    return int(np.diff(masses_before).item())  # An array wraps around without a warning.


def _own_entries(lm: LeafNGram, history: int, first_leaf: int, end_leaf: int) -> NDArray[np.int64]:
    first = lm.histories["first_entry"][history]
    end = lm.histories["end_entry"][history]
    return int(first) + lm.entry_leaves[first:end].searchsorted(np.array([first_leaf, end_leaf], np.uint32))
