# mypy: disable-error-code="no-untyped-def, untyped-decorator, no-untyped-call"
"""The Triton twin of `twin.lm`."""

import triton
import triton.language as tl

from torchdecode.search.beam.tensor.cuda.constants import EMPTY_HISTORY, IMPOSSIBLE, NO_LEAF
from torchdecode.search.space.lm_look_ahead import MASS_UNIT

_MASS_UNIT = tl.constexpr(MASS_UNIT)


@triton.jit
def lm_step(tree, lm, rules, source, target, leaf):
    labelled = leaf != NO_LEAF
    lm_leaf = tl.load(tree.leaf_lm_leaf + leaf, labelled, NO_LEAF)
    is_word = lm_leaf != NO_LEAF
    first = tl.where(is_word, lm_leaf, tl.load(tree.first_leaf + target))
    end = tl.where(is_word, lm_leaf + 1, tl.load(tree.end_leaf + target))
    undecided = ~is_word & (first < end)
    is_same = (first == tl.load(tree.first_leaf + source.node)) & (end == tl.load(tree.end_leaf + source.node))
    narrows = undecided & ~is_same
    asked = tl.where(is_word | narrows, source.history, EMPTY_HISTORY)
    paid, shortened, entry, mass = _look_up(lm, rules.order, asked, first, end)

    lm_score = paid + tl.load(lm.score + entry, is_word, 0) + tl.load(tree.leaf_score + leaf, labelled, 0)
    gain = _weigh(rules, lm_score) + tl.load(tree.leaf_penalty + leaf, labelled, 0)
    bound = rules.look_ahead_weight * tl.log(mass * _MASS_UNIT).to(tl.float32)
    unchanged = tl.where(undecided, source.look_ahead, tl.load(tree.static_look_ahead + target))
    history = tl.where(is_word, tl.load(lm.next + entry, is_word), tl.where(narrows, shortened, source.history))
    return gain, history, tl.where(narrows, bound, unchanged)


@triton.jit
def score_word(lm, rules, history, lm_leaf):
    is_word = lm_leaf != NO_LEAF
    first = tl.zeros_like(history) + tl.maximum(lm_leaf, 0)
    paid, _, entry, _ = _look_up(lm, rules.order, history, first, first + 1)
    score = _weigh(rules, paid + tl.load(lm.score + entry))
    return tl.where(is_word, score, 0), tl.where(is_word, tl.load(lm.next + entry), history)


@triton.jit
def _weigh(rules, score):
    return tl.where(score > IMPOSSIBLE, rules.lm_weight * score, score)


@triton.jit
def _look_up(lm, order, history, first, end):
    paid = tl.zeros(first.shape, tl.float32)
    mass = tl.zeros(first.shape, tl.float64)
    found = first < 0
    factor = mass + 1
    shortened = history
    entry = first
    for _ in range(order):
        asks = history != EMPTY_HISTORY
        own_first = tl.load(lm.first_entry + history, asks, 0)
        own_end = tl.load(lm.end_entry + history, asks, 0)
        low = _first_not_below(lm, own_first, own_end - own_first, first)
        high = _first_not_below(lm, low, tl.minimum(own_end - low, end - first), end)
        low, high = tl.where(asks, low, first), tl.where(asks, high, end)

        shortened = tl.where(found, shortened, history)
        entry = tl.where(found, entry, low)
        found |= low < high
        mass += factor * (tl.load(lm.mass_before + high) - tl.load(lm.mass_before + low)).to(tl.float64)
        paid += tl.load(lm.backoff_weight + history, asks & ~found, 0)
        factor = tl.where(asks, tl.where(found, factor * tl.load(lm.backoff_factor + history), 1), 0)
        history = tl.load(lm.backoff + history)
    return paid, shortened, entry, mass


@triton.jit
def _first_not_below(lm, first, count, leaf):
    """A binary search among `count` entries. The low half of a key is its leaf."""
    longest = tl.max(count, 0)
    while longest > 0:
        half = count >> 1
        is_below = (count > 0) & (tl.load(lm.keys + first + half, count > 0, 0).to(tl.int32) < leaf)
        first = tl.where(is_below, first + half + 1, first)
        count = tl.where(is_below, count - half - 1, half)
        longest >>= 1
    return first
