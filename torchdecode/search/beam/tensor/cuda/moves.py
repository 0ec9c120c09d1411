# mypy: disable-error-code="no-untyped-def, untyped-decorator, no-untyped-call"
"""Makes a frame's candidates: the survivors stay, and then take the arcs that are worth it."""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from torchdecode.search.beam.tensor.cuda.constants import BLOCK, IMPOSSIBLE, NO_LEAF, NO_WORD, NO_WORD_END
from torchdecode.search.beam.tensor.cuda.lists import Hypotheses, append, block_at, load, rescored, store
from torchdecode.search.beam.tensor.cuda.lm import lm_step


class Frame(NamedTuple):
    """One recording's: pointers to its columns."""

    scores: Any
    pruning_scores: Any


@triton.jit
def stay(tree, lists, row, survivors, frame):
    """Return the best pruning score."""
    top = tl.full((BLOCK,), IMPOSSIBLE, tl.float32)
    for first in range(0, survivors, BLOCK):
        inside = block_at(first) < survivors
        own = load(lists.survivors, row + block_at(first), inside)
        stayed = _emit(frame, own, own.score + tl.load(tree.loop + own.node), tl.load(tree.state + own.node))
        store(lists.candidates, row + block_at(first), inside, stayed)
        top = tl.maximum(top, stayed.pruning_score)
    return tl.max(top, 0)


@triton.jit
def count_arcs(tree, lists, row, survivors):
    """Return how many the survivors have, with the exits of those that end a word."""
    total = 0
    for first in range(0, survivors, BLOCK):
        place = row + block_at(first)
        inside = block_at(first) < survivors
        node = tl.load(lists.survivors.node + place, inside, 0)
        has_ended = tl.load(lists.ended + place, inside, NO_WORD_END) != NO_WORD_END
        exits = tl.where(has_ended, tl.load(tree.end_exit + node) - tl.load(tree.first_exit + node), 0)
        counts = tl.where(inside, tl.load(tree.end_arc + node) - tl.load(tree.first_arc + node) + exits, 0)
        tl.store(lists.arc_ends + place, total + tl.cumsum(counts, 0), inside)
        total += tl.sum(counts, 0)
    tl.debug_barrier()
    return total


@triton.jit
def list_moves(tree, rules, lists, row, room, survivors, arcs, frame, cutoff):
    """List the arcs that reach the cutoff before any LM score. Return their count, which may be beyond the room."""
    count = 0
    for first in range(0, arcs, BLOCK):
        inside = block_at(first) < arcs
        source, number = _find_source(lists.arc_ends + row, survivors, tl.minimum(block_at(first), arcs - 1))
        node = tl.load(lists.survivors.node + row + source)
        arc = tl.load(tree.first_arc + node) + number
        beyond = arc - tl.load(tree.end_arc + node)  # After its arcs come its exits.
        arc = tl.where(beyond < 0, arc, tl.load(tree.first_exit + node) + beyond)

        state = tl.load(tree.arc_state + arc)
        arriving = tl.load(lists.survivors.score + row + source) + tl.load(tree.arc_weight + arc)
        is_allowed = state != tl.load(tree.state + node) | rules.barring
        passes = inside & is_allowed & (arriving + tl.load(frame.pruning_scores + state) >= cutoff)
        place, count = append(count, passes)
        store((lists.move_source, lists.move_arc), row + place, passes & (place < room), (source, arc))
    tl.debug_barrier()
    return count


@triton.jit
def make_moves(tree, lm, rules, lists, row, count, moves, frame, cutoff):
    """Add those that still reach the cutoff to the `count` candidates, and return the new count."""
    for first in range(0, moves, BLOCK):
        inside = block_at(first) < moves
        source = row + tl.load(lists.move_source + row + block_at(first), inside, 0)
        arc = tl.load(lists.move_arc + row + block_at(first), inside, 0)
        own = load(lists.survivors, source, inside)
        moved = _follow(tree, lm, rules, own, tl.load(lists.ended + source), arc, frame)
        passes = moved.pruning_score >= cutoff
        place, count = append(count, passes)
        store(lists.candidates, row + place, passes, moved)
    tl.debug_barrier()
    return count


@triton.jit
def _find_source(arc_ends, survivors, number):
    """Return the survivor that has the arc of this running number, and its number among that one's own."""
    source = tl.zeros_like(number)
    count = survivors
    while count > 1:
        half = count >> 1
        source += tl.where(tl.load(arc_ends + source + half - 1) <= number, half, 0)
        count -= half
    return source, number - tl.load(arc_ends + source - 1, source > 0, 0)


@triton.jit
def _follow(tree, lm, rules, source, ended, arc, frame):
    target = tl.load(tree.arc_target + arc)
    leaf = tl.load(tree.arc_leaf + arc)
    gain, history, look_ahead = lm_step(tree, lm, rules, source, target, leaf)
    is_exit = (arc < tl.load(tree.first_arc + source.node)) | (arc >= tl.load(tree.end_arc + source.node))
    word = tl.load(tree.leaf_word + leaf, leaf != NO_LEAF, NO_WORD)
    word_hash = tl.where(word == NO_WORD, source.word_hash, (source.word_hash + word + 1) * rules.word_hash_factor)
    leaf = tl.where(is_exit | (leaf != NO_LEAF), leaf, source.leaf)
    word_end = tl.where(is_exit, ended, source.word_end)
    entry = tl.where(is_exit, arc, source.entry)
    arriving = source.score + tl.load(tree.arc_weight + arc) + (gain + (look_ahead - source.look_ahead))
    moved = Hypotheses(target, history, word_hash, leaf, word_end, entry, arriving, look_ahead, arriving)
    return _emit(frame, moved, arriving, tl.load(tree.arc_state + arc))


@triton.jit
def _emit(frame, own, arriving, state):
    return rescored(own, arriving + tl.load(frame.scores + state), arriving + tl.load(frame.pruning_scores + state))
