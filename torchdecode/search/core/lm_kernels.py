"""LM look-ups for kernels: the twins of `score`, `shorten` and `bound` in `space.lm_look_ahead`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64 as index
from numpy.typing import NDArray

from torchdecode.base.kernels import simd
from torchdecode.base.kernels.callback import Address, call
from torchdecode.base.kernels.jit import step
from torchdecode.language.lm.arrays import EMPTY_HISTORY, first_not_below
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.lm_look_ahead import MASS_UNIT, LeafNGram
from torchdecode.search.space.network import NO_LEAF

Number = Any  # NumPy's scalar types mix freely in compiled code, which their annotations cannot express.

GOLDEN_RATIO = index(0x9E3779B97F4A7C15)  # Fibonacci hashing: 2**64 over it.
ANSWER = np.dtype([("score", "f4"), ("history", "u4")], align=True)


class AskedLm(NamedTuple):
    ngram: LeafNGram
    outside: Address  # Of a callback that takes a history and a leaf, if the LM is not our own.
    answer: NDArray[np.void]  # One ANSWER, from that callback.


class Weights(NamedTuple):
    lm_weight: np.float32
    penalties: tuple[np.float32, ...]  # By kind of leaf.
    tracks_sentences: bool

    @classmethod
    def of(cls, options: SearchOptions) -> "Weights":
        return cls(np.float32(options.lm_weight), tuple(map(np.float32, options.penalties)), options.tracks_sentences)


@step
def weigh(weights: Weights, score: Number) -> Number:
    return weights.lm_weight * score if score > -np.inf else score


@step
def penalty(weights: Weights, leaf: Any) -> Number:
    return weights.penalties[leaf["kind"]] + leaf["boost"]


@step
def ask(lm: AskedLm, history: Number, leaf: Number) -> tuple[Number, Number]:
    """Like `score_leaf`, for any LM, and for NO_LEAF too."""
    if leaf == NO_LEAF:
        return np.float32(0), np.uint32(history)
    if not lm.outside.function:
        return score_leaf(lm.ngram, np.uint32(history), np.uint32(leaf))
    lm.answer[0]["score"] = -np.inf  # If the LM fails.
    call(lm.outside, history, leaf)
    return lm.answer[0]["score"], lm.answer[0]["history"]


@step
def score_leaf(lm: LeafNGram, history: Number, leaf: Number) -> tuple[Number, Number]:
    """Return ln P(the leaf's word | history), and the history after it."""
    paid = np.float32(0)
    while history != EMPTY_HISTORY:
        own = lm.histories[history]
        entry = first_not_below(lm.entry_leaves, own["first_entry"], own["end_entry"], leaf)
        if entry < own["end_entry"] and lm.entry_leaves[entry] == leaf:
            return paid + lm.entries[entry]["score"], lm.entries[entry]["next"]
        paid += own["backoff_weight"]
        history = own["backoff"]
    return paid + lm.entries[leaf]["score"], lm.entries[leaf]["next"]


@step
def prefetch_entries(lm: LeafNGram, history: Number) -> None:
    """Fetch where a search among a history's entries begins. Most have so few that it also ends there."""
    own = lm.histories[history]
    middle = (index(own["first_entry"]) + index(own["end_entry"])) >> index(1)
    simd.prefetch(lm.entry_leaves, middle)
    simd.prefetch(lm.entries, middle)
    simd.prefetch(lm.histories, own["backoff"])


@step
def look_ahead(lm: LeafNGram, history: Number, first_leaf: Number, end_leaf: Number) -> tuple[Number, Number, Number]:
    """Return the back-off weight paid to shorten the history, the history left, and its bound.

    Every entry has some mass, so no branch need wait for the masses to come from memory.
    """
    paid = np.float32(0)
    first, end = _own_entries(lm, history, first_leaf, end_leaf)
    while first == end:
        paid += lm.histories[history]["backoff_weight"]
        history = lm.histories[history]["backoff"]
        first, end = _own_entries(lm, history, first_leaf, end_leaf)
    mass = _mass(lm, first, end)
    shorter = history
    factor = 1.0
    while shorter != EMPTY_HISTORY:
        factor *= lm.histories[shorter]["backoff_factor"]
        shorter = lm.histories[shorter]["backoff"]
        first, end = _own_entries(lm, shorter, first_leaf, end_leaf)
        mass += factor * _mass(lm, first, end)
    return paid, history, np.float32(math.log(mass * MASS_UNIT))


@step
def _own_entries(lm: LeafNGram, history: Number, first_leaf: Number, end_leaf: Number) -> tuple[Number, Number]:
    if history == EMPTY_HISTORY:
        return index(first_leaf), index(end_leaf)
    own = lm.histories[history]
    first = first_not_below(lm.entry_leaves, own["first_entry"], own["end_entry"], first_leaf)
    furthest = min(index(own["end_entry"]), first + index(end_leaf - first_leaf))
    return first, first_not_below(lm.entry_leaves, first, furthest, end_leaf)


@step
def _mass(lm: LeafNGram, first: Number, end: Number) -> float:
    return float(lm.entries[end]["mass_before"] - lm.entries[first]["mass_before"])
