"""LM scores and look-ahead for many arcs at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecode.language.lm.arrays import EMPTY_HISTORY
from torchdecode.search.beam.tensor.tables import Tables
from torchdecode.search.space.lm_look_ahead import MASS_UNIT
from torchdecode.search.space.network import NO_LEAF


class Origins(NamedTuple):
    node: Tensor
    history: Tensor
    look_ahead: Tensor


def lm_step(tables: Tables, source: Origins, target: Tensor, leaf: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return an arc's weighted LM score and penalty, the history after it, and the look-ahead at its target."""
    tree, lm, rules, _ = tables
    labelled = leaf != NO_LEAF
    lm_leaf = tree.leaf_lm_leaf[leaf].where(labelled, NO_LEAF)
    is_word = lm_leaf != NO_LEAF
    first = lm_leaf.where(is_word, tree.first_leaf[target])
    end = (lm_leaf + 1).where(is_word, tree.end_leaf[target])
    undecided = ~is_word & (first < end)
    narrows = undecided & ((first != tree.first_leaf[source.node]) | (end != tree.end_leaf[source.node]))
    paid, shortened, entry, mass = _look_up(tables, source.history.where(is_word | narrows, EMPTY_HISTORY), first, end)

    lm_score = (paid + lm.score[entry]).where(is_word, paid) + tree.leaf_score[leaf].where(labelled, 0)
    gain = _weigh(tables, lm_score) + tree.leaf_penalty[leaf].where(labelled, 0)
    bound = rules.look_ahead_weight * (mass * MASS_UNIT).log().float()
    look_ahead = bound.where(narrows, source.look_ahead.where(undecided, tree.static_look_ahead[target]))
    return gain, lm.next[entry].where(is_word, shortened.where(narrows, source.history)), look_ahead


def score_word(tables: Tables, history: Tensor, lm_leaf: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weighted score and the next history. NO_LEAF scores 0, and changes nothing."""
    is_word = lm_leaf != NO_LEAF
    first = lm_leaf.clamp(min=0)
    paid, _, entry, _ = _look_up(tables, history, first, first + 1)
    score = _weigh(tables, paid + tables.lm.score[entry])
    return score.where(is_word, 0), tables.lm.next[entry].where(is_word, history)


def _weigh(tables: Tables, score: Tensor) -> Tensor:
    return (tables.rules.lm_weight * score).where(score > -math.inf, score)


def _look_up(tables: Tables, history: Tensor, first: Tensor, end: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Back off to the first history that has n-grams among these leaves. A word is a range of one leaf.

    Return the weight paid, that history, its first such entry, and the leaves' mass from there on.
    """
    lm = tables.lm
    paid = torch.zeros_like(first, dtype=torch.float32)
    mass = torch.zeros_like(first, dtype=torch.float64)
    found = torch.zeros_like(first, dtype=torch.bool)
    factor = mass + 1
    shortened = history
    entry = first

    for _ in range(tables.rules.order):
        asks = history != EMPTY_HISTORY  # The empty history's entries are the leaves themselves.
        keys = ((history.long() << 32 | leaf) * asks for leaf in (first, end))
        low, high = (torch.searchsorted(lm.keys, key, out_int32=True) for key in keys)
        low, high = low.where(asks, first), high.where(asks, end)

        # Each history adds its mass. Until one has an entry, its back-off weight is paid instead of multiplied in.
        shortened = shortened.where(found, history)
        entry = entry.where(found, low)
        found = found | (low < high)
        mass = mass + factor * (lm.mass_before[high] - lm.mass_before[low])
        paid = paid + lm.backoff_weight[history].where(asks & ~found, 0)
        factor = (factor * lm.backoff_factor[history]).where(found, 1).where(asks, 0)
        history = lm.backoff[history]
    return paid, shortened, entry, mass
