# mypy: disable-error-code="no-untyped-def, untyped-decorator"
"""The Triton twins of `steps`: one kernel launch for each.

Ranking and recombination compare all pairs of a recording's hypotheses. There are only a thousand or so, and unlike a
sort or a hash table that needs neither a second launch nor atomics, so ties always fall the same way.
"""

import triton
import triton.language as tl

from torchdecode.language.lm import arrays
from torchdecode.search.beam.tensor.state import Lm, Settings, Tree, Work
from torchdecode.search.core import engine
from torchdecode.search.space import lm_look_ahead, network

_PLACES, _RIVALS, _ARCS, _MOVES = (tl.constexpr(size) for size in (64, 128, 1024, 128))  # At a time, in one program.
_IMPOSSIBLE = tl.constexpr(-float("inf"))
_LOWEST = tl.constexpr(float(network.LOWEST_SCORE))
_STRIDE = tl.constexpr(engine.STRIDE)
_WINDOW = tl.constexpr(engine.STRIDE + engine.REACH)
_NO_LEAF = tl.constexpr(network.NO_LEAF)
_NO_WORD_END = tl.constexpr(engine.NO_WORD_END)
_NO_WORD = tl.constexpr(network.NO_WORD)
_EMPTY_HISTORY = tl.constexpr(arrays.EMPTY_HISTORY)
_MASS_UNIT = tl.constexpr(lm_look_ahead.MASS_UNIT)


def rank(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    _rank[len(work.frames), triton.cdiv(settings.hypotheses + settings.moves, _PLACES.value)](settings, work)


def depart(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    _depart[(len(work.frames),)](tree, settings, work, triton.next_power_of_2(settings.hypotheses), num_warps=8)


def expand(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    _expand[(len(work.frames),)](tree, settings, work, settings.hypotheses.bit_length(), num_warps=8)


def move(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    _move[len(work.frames), triton.cdiv(settings.moves, _MOVES.value)](tree, lm, settings, work)


def recombine(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    _recombine[len(work.frames), triton.cdiv(settings.hypotheses + settings.moves, _PLACES.value)](settings, work)


STEPS = (rank, depart, expand, move, recombine)


@triton.jit
def _rank(settings, work):
    item = tl.program_id(0).to(tl.int64)
    first = tl.program_id(1) * _PLACES
    size = settings.hypotheses + settings.moves
    used = tl.minimum(settings.hypotheses + 1 + tl.load(work.move_count + item), size)
    if first < used:
        place = first + tl.arange(0, _PLACES)
        pruning_scores = work.frontier.pruning_score + item * size
        own = tl.load(pruning_scores + place, place < used, _IMPOSSIBLE)
        ahead = tl.zeros((_PLACES,), tl.int32)
        for first_rival in range(0, used, _RIVALS):
            rival = first_rival + tl.arange(0, _RIVALS)
            ahead += tl.sum(
                _beats(tl.load(pruning_scores + rival, rival < used, _IMPOSSIBLE), rival, own, place).to(tl.int32), 1
            )
        kept = (place < used) & (ahead <= settings.hypotheses)
        _store(
            work.survivors,
            item * (settings.hypotheses + 1) + ahead,
            kept,
            _load(work.frontier, item * size + place, kept),
        )


@triton.jit
def _depart(tree, settings, work, block: tl.constexpr):
    item = tl.program_id(0).to(tl.int64)
    place = tl.arange(0, block)
    kept = settings.hypotheses
    log = work.log
    row = item * (kept + 1)
    inside = place < kept
    clock = tl.load(work.clock)
    node, history, word_hash, leaf, word_end, entry, score, look_ahead, pruning_score = _load(
        work.survivors, row + place, inside
    )
    best = tl.load(work.survivors.pruning_score + row)
    floor = tl.maximum(-settings.beam, _LOWEST)
    alive = inside & (pruning_score - best >= floor)
    capped = tl.load(work.survivors.pruning_score + row + kept) - best >= floor
    tl.debug_barrier()  # Several threads may read one score, and all must do so before it changes.
    tl.store(work.survivors.score + row + place, score - best, inside)
    arcs = tl.load(tree.end_arc + node) - tl.load(tree.first_arc + node)
    exits = tl.load(tree.end_exit + node) - tl.load(tree.first_exit + node)

    may_end = alive & (exits > 0) & (pruning_score - best >= -settings.word_beam)
    places = tl.cumsum(may_end.to(tl.int32), 0) - 1
    ending = may_end & (places < settings.word_ends)
    tl.store(
        work.ended + item * kept + place, tl.where(ending, clock * settings.word_ends + places, _NO_WORD_END), inside
    )
    counts = tl.where(alive, arcs + tl.where(ending, exits, 0), 0)
    tl.store(work.arc_ends + item * kept + place, tl.cumsum(counts, 0), inside)

    frame = item * _STRIDE + clock % _STRIDE
    closed = word_end, entry, leaf, node, history, score - best - look_ahead
    _store(log.ends, frame * settings.word_ends + places, ending, closed)

    score = tl.where(alive, score - best + tl.load(tree.loop + node), _IMPOSSIBLE)
    score, pruning_score = _emit(settings, work, item, score, tl.load(tree.state + node))
    stayed = node, history, word_hash, leaf, word_end, entry, score, look_ahead, pruning_score
    _store(work.candidates, item * (kept + settings.moves) + place, inside, stayed)
    width = tl.where(capped, best - tl.load(work.survivors.pruning_score + row + kept - 1), settings.beam)
    tl.store(work.cutoff + item, tl.maximum(tl.max(pruning_score, 0) - width, _LOWEST))

    tl.store(log.offset + frame, best)
    tl.store(log.capped + frame, capped.to(tl.int32))
    tl.store(log.overflow + frame, tl.max((may_end != ending).to(tl.int32), 0))
    tl.store(log.word_ends + frame, tl.sum(ending.to(tl.int32), 0))
    tl.store(log.nodes + frame * kept + place, tl.where(alive, node, -1), inside)
    tl.store(log.histories + frame * kept + place, tl.where(alive, history, -1), inside)


@triton.jit
def _expand(tree, settings, work, source_bits: tl.constexpr):
    item = tl.program_id(0).to(tl.int64)
    kept = settings.hypotheses
    ends = work.arc_ends + item * kept
    cutoff = tl.load(work.cutoff + item)
    count = tl.zeros((), tl.int32)
    total = tl.load(ends + kept - 1)
    listed = tl.minimum(total, settings.arcs)
    for first in range(0, listed, _ARCS):
        slot = first + tl.arange(0, _ARCS)
        source = tl.zeros((_ARCS,), tl.int32)
        for bit in tl.static_range(source_bits - 1, -1, -1):  # A binary search for the survivor that owns the slot.
            further = source + (1 << bit)
            source = tl.where(
                (further < kept) & (tl.load(ends + further - 1, further < kept, 0) <= slot), further, source
            )
        survivor = item * (kept + 1) + source
        node = tl.load(work.survivors.node + survivor)
        arc = tl.load(tree.first_arc + node) + slot - tl.load(ends + source - 1, source > 0, 0)
        beyond = arc - tl.load(tree.end_arc + node)
        arc = tl.where(slot < listed, tl.where(beyond < 0, arc, tl.load(tree.first_exit + node) + beyond), 0)
        state = tl.load(tree.arc_state + arc)
        score = tl.load(work.survivors.score + survivor) + tl.load(tree.arc_weight + arc)
        _, pruning_score = _emit(settings, work, item, score, state)
        passing = (slot < listed) & (state != tl.load(tree.state + node) | settings.barring) & (pruning_score >= cutoff)
        places = count + tl.cumsum(passing.to(tl.int32), 0) - 1
        tl.store(work.move_source + item * settings.moves + places, source, passing & (places < settings.moves))
        tl.store(work.move_arc + item * settings.moves + places, arc, passing & (places < settings.moves))
        count += tl.sum(passing.to(tl.int32), 0)
    tl.store(work.move_count + item, tl.minimum(count, settings.moves))
    overflow = work.log.overflow + item * _STRIDE + tl.load(work.clock) % _STRIDE
    tl.store(overflow, 1, (count > settings.moves) | (total > settings.arcs))


@triton.jit
def _move(tree, lm, settings, work):
    item = tl.program_id(0).to(tl.int64)
    place = tl.program_id(1) * _MOVES + tl.arange(0, _MOVES)
    kept = settings.hypotheses
    listed = place < tl.load(work.move_count + item)
    source = tl.load(work.move_source + item * settings.moves + place, listed, 0)
    arc = tl.load(work.move_arc + item * settings.moves + place, listed, 0)
    node, history, word_hash, source_leaf, word_end, entry, score, paid_ahead, _ = _load(
        work.survivors, item * (kept + 1) + source, listed
    )
    target = tl.load(tree.arc_target + arc)
    leaf = tl.load(tree.arc_leaf + arc)
    gain, history, look_ahead = _lm_step(tree, lm, settings, history, target, leaf)
    score = score + tl.load(tree.arc_weight + arc) + (gain + (look_ahead - paid_ahead))
    score, pruning_score = _emit(settings, work, item, score, tl.load(tree.arc_state + arc))

    passing = listed & (pruning_score >= tl.load(work.cutoff + item))
    exits = (arc < tl.load(tree.first_arc + node)) | (arc >= tl.load(tree.end_arc + node))
    word = tl.load(tree.leaf_word + leaf, leaf != _NO_LEAF, _NO_WORD)
    word_hash = tl.where(word == _NO_WORD, word_hash, (word_hash + word + 1) * settings.word_hash_factor)
    leaf = tl.where(exits | (leaf != _NO_LEAF), leaf, source_leaf)
    word_end = tl.where(exits, tl.load(work.ended + item * kept + source), word_end)
    entry = tl.where(exits, arc, entry)
    score = tl.where(passing, score, _IMPOSSIBLE)
    pruning_score = tl.where(passing, pruning_score, _IMPOSSIBLE)
    moved = target, history, word_hash, leaf, word_end, entry, score, look_ahead, pruning_score
    _store(work.candidates, item * (kept + settings.moves) + kept + place, place < settings.moves, moved)


@triton.jit
def _recombine(settings, work):
    item = tl.program_id(0).to(tl.int64)
    first = tl.program_id(1) * _PLACES
    candidates = work.candidates
    size = settings.hypotheses + settings.moves
    place = first + tl.arange(0, _PLACES)
    clock = tl.load(work.clock)
    row = item * size
    used = settings.hypotheses + tl.load(work.move_count + item)
    node, history, word_hash, leaf, word_end, entry, score, look_ahead, pruning_score = _load(
        candidates, row + place, place < size
    )
    beaten = tl.zeros((_PLACES,), tl.int32)
    best = tl.full((_RIVALS,), _IMPOSSIBLE, tl.float32)
    total = tl.zeros((_PLACES,), tl.float32)  # Of the ways to the same hypothesis, relative to this one.
    for first_rival in range(0, used, _RIVALS):
        rival = first_rival + tl.arange(0, _RIVALS)
        rivals = _load(candidates, row + rival, rival < used)
        rival_node, rival_history, rival_word_hash, _, _, _, rival_score, _, rival_pruning_score = rivals
        best = tl.maximum(best, rival_pruning_score)
        if first < used:
            same = (rival_node[None, :] == node[:, None]) & (rival_history[None, :] == history[:, None])
            same &= rival_word_hash[None, :] == word_hash[:, None]
            beaten += tl.sum((same & _beats(rival_score, rival, score, place)).to(tl.int32), 1)
            if settings.sum_alignments != 0:
                behind = tl.minimum(rival_score[None, :] - tl.maximum(score, _LOWEST)[:, None], 0)
                total += tl.sum(tl.where(same, tl.exp(behind), 0), 1)
    gain = tl.where(beaten > 0, _IMPOSSIBLE, tl.log(tl.maximum(total, 1)))
    winners = node, history, word_hash, leaf, word_end, entry, score + gain, look_ahead, pruning_score + gain

    # Another program may have counted this frame already, hence "at least".
    goes_on = (
        (tl.load(work.frames + item) >= clock) & (clock < tl.load(work.lengths + item)) & (tl.max(best, 0) >= _LOWEST)
    )
    _store(work.frontier, row + place, goes_on & (place < size), winners)
    tl.store(work.frames + item, clock + 1, goes_on & (first == 0))


@triton.jit
def _lm_step(tree, lm, settings, history, target, leaf):
    labelled = leaf != _NO_LEAF
    lm_leaf = tl.load(tree.leaf_lm_leaf + leaf, labelled, _NO_LEAF)
    is_word = lm_leaf != _NO_LEAF
    first = tl.where(is_word, lm_leaf, tl.load(tree.first_leaf + target))
    end = tl.where(is_word, lm_leaf + 1, tl.load(tree.end_leaf + target))
    undecided = ~labelled & (first < end)
    paid, shortened, entry, mass = _look_up(
        lm, settings.order, tl.where(first < end, history, _EMPTY_HISTORY), first, end
    )

    lm_score = tl.where(is_word, paid + tl.load(lm.score + entry), tl.where(undecided, paid, 0))
    lm_score += tl.load(tree.leaf_score + leaf, labelled, 0)
    gain = tl.where(lm_score > _IMPOSSIBLE, settings.lm_weight * lm_score, lm_score)
    gain += tl.load(tree.leaf_penalty + leaf, labelled, 0)
    bound = settings.look_ahead_weight * tl.log(tl.maximum(mass, 1) * _MASS_UNIT).to(tl.float32)
    look_ahead = tl.where(undecided, bound, tl.load(tree.static_look_ahead + target))
    return gain, tl.where(is_word, tl.load(lm.next + entry), tl.where(undecided, shortened, history)), look_ahead


@triton.jit
def _look_up(lm, order, history, first, end):
    paid = tl.zeros(first.shape, tl.float32)
    mass = tl.zeros(first.shape, tl.float64)
    found = first < 0
    factor = mass + 1
    shortened = history
    entry = first
    for _ in range(order):
        is_empty = history == _EMPTY_HISTORY
        own_end = tl.load(lm.end_entry + history)
        low = _first_not_below(
            lm, tl.where(is_empty, first, tl.load(lm.first_entry + history)), tl.where(is_empty, first, own_end), first
        )
        high = _first_not_below(
            lm, tl.where(is_empty, end, low), tl.where(is_empty, end, tl.minimum(own_end, low + end - first)), end
        )
        shortened = tl.where(found, shortened, history)
        entry = tl.where(found, entry, low)
        found |= low < high
        mass += factor * (tl.load(lm.mass_before + high) - tl.load(lm.mass_before + low)).to(tl.float64)
        paid += tl.where(found, 0, tl.load(lm.backoff_weight + history))
        factor = tl.where(is_empty, 0, tl.where(found, factor * tl.load(lm.backoff_factor + history), 1))
        history = tl.load(lm.backoff + history)
    return paid, shortened, entry, mass


@triton.jit
def _first_not_below(lm, low, high, leaf):
    while tl.max(high - low, 0) > 0:
        middle = low + (high - low) // 2
        searching = low < high
        below = searching & (tl.load(lm.keys + middle, searching, 0).to(tl.int32) < leaf)
        low, high = tl.where(below, middle + 1, low), tl.where(below, high, middle)
    return low


@triton.jit
def _beats(rival_value, rival, value, place):
    """Return (place, rival): whether the rival is better, or as good and earlier."""
    earlier = rival[None, :] < place[:, None]
    return (rival_value[None, :] > value[:, None]) | ((rival_value[None, :] == value[:, None]) & earlier)


@triton.jit
def _emit(settings, work, item, score, state):
    column = (item * _WINDOW + tl.load(work.clock) % _STRIDE) * settings.columns + state
    return score + tl.load(work.scores + column), score + tl.load(work.pruning_scores + column)


@triton.jit
def _load(hypotheses, place, mask):
    return (
        tl.load(hypotheses.node + place, mask, 0),
        tl.load(hypotheses.history + place, mask, 0),
        tl.load(hypotheses.word_hash + place, mask, 0),
        tl.load(hypotheses.leaf + place, mask, 0),
        tl.load(hypotheses.word_end + place, mask, 0),
        tl.load(hypotheses.entry + place, mask, 0),
        tl.load(hypotheses.score + place, mask, _IMPOSSIBLE),
        tl.load(hypotheses.look_ahead + place, mask, 0),
        tl.load(hypotheses.pruning_score + place, mask, _IMPOSSIBLE),
    )


@triton.jit
def _store(fields, place, mask, values):
    for field in tl.static_range(len(values)):
        tl.store(fields[field] + place, values[field], mask)
