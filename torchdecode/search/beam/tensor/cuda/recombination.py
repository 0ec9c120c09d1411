# mypy: disable-error-code="no-untyped-def, untyped-decorator, no-untyped-call"
"""Finds the best candidate for each (history, node), in a hash table.

Which slot a key gets depends on the order in which threads arrive. No result does, since a maximum and a sum of
integers are the same in any order.
"""

import triton
import triton.language as tl

from torchdecode.search.beam.tensor.cuda.constants import BLOCK, IMPOSSIBLE, LOWEST
from torchdecode.search.beam.tensor.cuda.lists import SLOTS_FOR_EACH, block_at

_EMPTY = tl.constexpr(-1)  # No key is either of these, since its low half is a node or a history.
_NEVER = tl.constexpr(-2)
_GOLDEN_RATIO = tl.constexpr(0x9E3779B97F4A7C15 - 2**64)
_WORST_BID = tl.constexpr(-(2**63))
_LOW_BITS = tl.constexpr(2**31 - 1)
_ONE = tl.constexpr(2.0**32)  # As a share, in fixed point.


@triton.jit
def recombine(rules, lists, table, row, count):
    """Give the losers a pruning score of -inf."""
    candidates = lists.candidates
    keys, bids = table.keys + SLOTS_FOR_EACH * row, table.bids + SLOTS_FOR_EACH * row
    size = _size_for(count)
    _fill(keys, size, _EMPTY)
    _fill(bids, size, _WORST_BID)
    tl.debug_barrier()

    for first in range(0, count, BLOCK):
        place = row + block_at(first)
        is_live = _is_live(candidates, row, first, count)
        history = tl.load(candidates.history + place, is_live) ^ tl.load(candidates.word_hash + place, is_live)
        slot, _ = _claim(keys, size, history.to(tl.int64) << 32 | tl.load(candidates.node + place, is_live), is_live)
        tl.store(lists.slot + place, slot, is_live)
        tl.atomic_max(bids + slot, _bid(tl.load(candidates.score + place, is_live), first), is_live, "relaxed", "cta")
    tl.debug_barrier()

    if rules.sum_alignments != 0:
        _sum_shares(lists, keys, bids, size, row, count)
    for first in range(0, count, BLOCK):
        place = row + block_at(first)
        is_live = _is_live(candidates, row, first, count)
        slot = tl.load(lists.slot + place, is_live, 0)
        score = tl.load(candidates.score + place, is_live)
        wins = is_live & (tl.load(bids + slot, cache_modifier=".cg") == _bid(score, first))
        pruning_score = tl.load(candidates.pruning_score + place, wins, IMPOSSIBLE)
        if rules.sum_alignments != 0:
            gain = tl.log(tl.load(keys + slot, wins, _ONE, cache_modifier=".cg").to(tl.float32) / _ONE)
            tl.store(candidates.score + place, score + gain, wins)
            pruning_score += gain
        tl.store(candidates.pruning_score + place, pruning_score, block_at(first) < count)
    tl.debug_barrier()


@triton.jit
def count_distinct(table, row, values, count):
    keys = table.keys + SLOTS_FOR_EACH * row
    size = _size_for(count)
    _fill(keys, size, _EMPTY)
    tl.debug_barrier()
    distinct = 0
    for first in range(0, count, BLOCK):
        inside = block_at(first) < count
        _, is_new = _claim(keys, size, tl.load(values + row + block_at(first), inside).to(tl.int64), inside)
        distinct += tl.sum(is_new, 0)
    tl.debug_barrier()
    return distinct


@triton.jit
def _sum_shares(lists, totals, bids, size, row, count):
    """Add up each slot's probabilities, relative to its best. The totals take the place of the keys."""
    _fill(totals, size, 0)
    tl.debug_barrier()
    for first in range(0, count, BLOCK):
        is_live = _is_live(lists.candidates, row, first, count)
        slot = tl.load(lists.slot + row + block_at(first), is_live, 0)
        best = _in_order((tl.load(bids + slot, cache_modifier=".cg") >> 32).to(tl.int32)).to(tl.float32, bitcast=True)
        share = tl.exp(tl.load(lists.candidates.score + row + block_at(first), is_live) - best)
        tl.atomic_add(totals + slot, (share * _ONE).to(tl.int64), is_live, "relaxed", "cta")
    tl.debug_barrier()


@triton.jit
def _claim(keys, size, key, is_wanted):
    """Return each key's slot, by linear probing, and 1 where this thread put it there."""
    slot = tl.where(is_wanted, (key * _GOLDEN_RATIO >> 32).to(tl.int32), block_at(0)) & (size - 1)
    expected = tl.where(is_wanted, _EMPTY, _NEVER).to(tl.int64)  # The exchange takes no mask.
    is_new = tl.zeros((BLOCK,), tl.int32)
    is_searching = 1
    while is_searching > 0:
        owner = tl.atomic_cas(keys + slot, expected, key, "relaxed", "cta")
        is_new |= (owner == expected).to(tl.int32)
        is_taken = (is_wanted & (owner != _EMPTY) & (owner != key)).to(tl.int32)
        slot = (slot + is_taken) & (size - 1)
        is_searching = tl.max(is_taken, 0)
    return slot, is_new


@triton.jit
def _bid(score, first):
    """Pack a score and a place, so that the largest is the best and then the earliest."""
    bits = (score + 0.0).to(tl.int32, bitcast=True)  # Adding makes -0 into 0.
    return _in_order(bits).to(tl.int64) << 32 | (_LOW_BITS - block_at(first))


@triton.jit
def _in_order(bits):
    """From a float's bits to an integer that sorts as the float does, or back."""
    return bits ^ (bits >> 31 & _LOW_BITS)


@triton.jit
def _is_live(candidates, row, first, count):
    return tl.load(candidates.pruning_score + row + block_at(first), block_at(first) < count, IMPOSSIBLE) >= LOWEST


@triton.jit
def _size_for(count):
    size = BLOCK + 0 * count
    while size < SLOTS_FOR_EACH * count:
        size *= 2
    return size


@triton.jit
def _fill(slots, size, value: tl.constexpr):
    for first in range(0, size, BLOCK):
        tl.store(slots + block_at(first), tl.full((BLOCK,), value, tl.int64))
