"""One frame of the search in torch: five steps, each over the whole batch, that never wait for the device.

Survivors are sorted best first and everything after keeps their order, so a full buffer loses the worst, and a tie goes
to the earlier place.
"""

import math

import torch
from torch import Tensor

from torchdecode.language.lm.arrays import EMPTY_HISTORY
from torchdecode.search.beam.tensor.state import Ends, Hypotheses, Lm, Settings, Tree, Work
from torchdecode.search.core.engine import NO_WORD_END, STRIDE
from torchdecode.search.space.lm_look_ahead import MASS_UNIT
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF, NO_WORD

_LOWEST = float(LOWEST_SCORE)


def rank(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    """Sort the best of the frontier into the survivors."""
    order = work.frontier.pruning_score.argsort(dim=1, descending=True, stable=True).narrow(
        1, 0, settings.hypotheses + 1
    )
    for field, sorted_field in zip(work.frontier, work.survivors, strict=True):
        torch.gather(field, 1, order, out=sorted_field)


def depart(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    """Apply the beams, record word ends, count each survivor's arcs, and let each stay where it is."""
    kept = settings.hypotheses
    log = work.log
    best = work.survivors.pruning_score.narrow(1, 0, 1)
    behind = work.survivors.pruning_score - best
    within = behind >= max(-settings.beam, _LOWEST)
    behind = behind.narrow(1, 0, kept)
    alive = within.narrow(1, 0, kept)
    capped = within.select(1, kept)
    survivors = _part(work.survivors, 0, kept)
    survivors.score.sub_(best)
    arcs = _take(tree.end_arc, survivors.node) - _take(tree.first_arc, survivors.node)
    exits = _take(tree.end_exit, survivors.node) - _take(tree.first_exit, survivors.node)

    may_end = alive & (exits > 0) & (behind >= -settings.word_beam)
    places = may_end.cumsum(dim=1) - 1
    ending = may_end & (places < settings.word_ends)
    work.ended.copy_((work.clock * settings.word_ends + places).where(ending, NO_WORD_END))
    work.arc_ends.copy_((arcs + exits * ending).where(alive, 0).cumsum(dim=1))

    score = (survivors.score + _take(tree.loop, survivors.node)).where(alive, -math.inf)
    score, pruning_score = _emit(settings, work, score, _take(tree.state, survivors.node))
    _assign(_part(work.candidates, 0, kept), survivors._replace(score=score, pruning_score=pruning_score))
    width = (-behind.select(1, kept - 1)).where(capped, settings.beam)
    work.cutoff.copy_((pruning_score.amax(dim=1) - width).clamp(min=_LOWEST))

    _record(work, log.offset, best.squeeze(1))
    _record(work, log.capped, capped)
    _record(work, log.overflow, (may_end != ending).any(dim=1))
    _record(work, log.word_ends, ending.sum(dim=1))
    for field, values in zip(log.ends, close(survivors), strict=True):
        _record(work, field, _compact(values, ending, places, settings.word_ends))
    _record(work, log.nodes, survivors.node.where(alive, -1))
    _record(work, log.histories, survivors.history.where(alive, -1))


def expand(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    """List the arcs that reach the cutoff before any LM score."""
    ends = work.arc_ends
    last = settings.hypotheses - 1
    slots = torch.arange(settings.arcs, dtype=torch.int32, device=ends.device)
    boundaries = ends.new_zeros(len(ends), settings.arcs + 1).scatter_add_(
        1, ends.clamp(max=settings.arcs).long(), torch.ones_like(ends)
    )
    source = boundaries.narrow(1, 0, settings.arcs).cumsum(dim=1).clamp(max=last)
    node = work.survivors.node.gather(1, source)
    total = ends.narrow(1, last, 1)
    arc = _take(tree.first_arc, node) + slots - torch.nn.functional.pad(ends, (1, 0)).gather(1, source)
    beyond = arc - _take(tree.end_arc, node)  # After its arcs come its exits.
    arc = arc.where(beyond < 0, _take(tree.first_exit, node) + beyond).where(slots < total, 0)

    state = _take(tree.arc_state, arc)
    score = work.survivors.score.gather(1, source) + _take(tree.arc_weight, arc)
    pruning_score = score + _at_clock(settings, work, work.pruning_scores, state)
    allowed = (slots < total) & (state != _take(tree.state, node) | settings.barring)
    passing = allowed & (pruning_score >= work.cutoff.unsqueeze(1))
    places = passing.cumsum(dim=1) - 1
    count = places.select(1, -1) + 1
    chosen = _compact(slots.expand_as(arc), passing, places, settings.moves).long()
    work.move_source.copy_(source.gather(1, chosen))
    work.move_arc.copy_(arc.gather(1, chosen))
    work.move_count.copy_(count.clamp(max=settings.moves))
    overflow = (count > settings.moves) | (total.squeeze(1) > settings.arcs)
    work.log.overflow.index_add_(1, (work.clock % STRIDE).long(), overflow.int().unsqueeze(1))


def move(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    """Follow the listed arcs, with their LM scores and look-ahead, into the candidates."""
    arc = work.move_arc
    sources = work.move_source.long()
    source = Hypotheses._make(field.gather(1, sources) for field in work.survivors)
    target = _take(tree.arc_target, arc)
    leaf = _take(tree.arc_leaf, arc)
    gain, history, look_ahead = _lm_step(tree, lm, settings, source, target, leaf)
    score = source.score + _take(tree.arc_weight, arc) + (gain + (look_ahead - source.look_ahead))
    score, pruning_score = _emit(settings, work, score, _take(tree.arc_state, arc))

    listed = torch.arange(settings.moves, device=arc.device) < work.move_count.unsqueeze(1)
    passing = listed & (pruning_score >= work.cutoff.unsqueeze(1))
    exits = (arc < _take(tree.first_arc, source.node)) | (arc >= _take(tree.end_arc, source.node))
    word = _take(tree.leaf_word, leaf.clamp(min=0)).where(leaf != NO_LEAF, NO_WORD)
    moved = Hypotheses(
        node=target,
        history=history,
        word_hash=source.word_hash.where(word == NO_WORD, (source.word_hash + word + 1) * settings.word_hash_factor),
        leaf=leaf.where(exits | (leaf != NO_LEAF), source.leaf),
        word_end=work.ended.gather(1, sources).where(exits, source.word_end),
        entry=arc.where(exits, source.entry),
        score=score.where(passing, -math.inf),
        look_ahead=look_ahead,
        pruning_score=pruning_score.where(passing, -math.inf),
    )
    _assign(_part(work.candidates, settings.hypotheses, settings.moves), moved)


def recombine(tree: Tree, lm: Lm, settings: Settings, work: Work) -> None:
    """Make the best candidate for each (history, node) the new frontier, in the recordings that can go on."""
    candidates = work.candidates
    keys = (candidates.history ^ candidates.word_hash).long() << 32 | candidates.node
    keys, order = keys.where(candidates.score > -math.inf, -1).sort(dim=1)
    groups = torch.empty_like(order).scatter_(1, order, (keys != keys.roll(1, dims=1)).cumsum(dim=1) % keys.shape[1])
    places = torch.arange(keys.shape[1], device=keys.device).expand_as(keys)

    def of_group(values: Tensor, reduction: str) -> Tensor:
        return values.scatter_reduce(1, groups, values, reduction, include_self=False).gather(1, groups)

    best = of_group(candidates.score, "amax")
    wins = places == of_group(places.where(candidates.score == best, keys.shape[1]), "amin")
    gain = torch.where(wins, 0.0, -math.inf)
    if settings.sum_alignments:
        gain += of_group((candidates.score - best.clamp(min=_LOWEST)).exp(), "sum").log()
    winners = candidates._replace(score=candidates.score + gain, pruning_score=candidates.pruning_score + gain)

    goes_on = (
        (work.frames == work.clock) & (work.clock < work.lengths) & (candidates.pruning_score.amax(dim=1) >= _LOWEST)
    )
    for field, new in zip(work.frontier, winners, strict=True):
        torch.where(goes_on.unsqueeze(1), new, field, out=field)
    work.frames.add_(goes_on)


STEPS = (rank, depart, expand, move, recombine)


def close(hypotheses: Hypotheses) -> Ends:
    return Ends(
        previous=hypotheses.word_end,
        entry=hypotheses.entry,
        leaf=hypotheses.leaf,
        node=hypotheses.node,
        history=hypotheses.history,
        score=hypotheses.score - hypotheses.look_ahead,
    )


def _lm_step(
    tree: Tree, lm: Lm, settings: Settings, source: Hypotheses, target: Tensor, leaf: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return an arc's weighted LM score and penalty, the history after it, and the look-ahead at its target."""
    labelled = leaf != NO_LEAF
    history = source.history
    leaf = leaf.clamp(min=0)
    lm_leaf = _take(tree.leaf_lm_leaf, leaf)
    is_word = labelled & (lm_leaf != NO_LEAF)
    first = lm_leaf.where(is_word, _take(tree.first_leaf, target))
    end = (lm_leaf + 1).where(is_word, _take(tree.end_leaf, target))
    undecided = ~labelled & (first < end)
    narrows = undecided & ((first != _take(tree.first_leaf, source.node)) | (end != _take(tree.end_leaf, source.node)))
    asked = history.where(is_word | narrows, EMPTY_HISTORY)
    paid, shortened, entry, mass = _look_up(lm, settings.order, asked, first, end)

    lm_score = (paid + _take(lm.score, entry)).where(is_word, paid.where(narrows, 0))
    lm_score = lm_score + _take(tree.leaf_score, leaf).where(labelled, 0)
    gain = (settings.lm_weight * lm_score).where(lm_score > -math.inf, lm_score)
    gain = gain + _take(tree.leaf_penalty, leaf).where(labelled, 0)
    bound = settings.look_ahead_weight * (mass * MASS_UNIT).log().float()
    look_ahead = bound.where(narrows, source.look_ahead.where(undecided, _take(tree.static_look_ahead, target)))
    return gain, _take(lm.next, entry).where(is_word, shortened.where(narrows, history)), look_ahead


def _look_up(lm: Lm, order: int, history: Tensor, first: Tensor, end: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Back off to the first history that has n-grams among these leaves. A word is a range of one leaf.

    Return the weight paid, that history, its first such entry, and the leaves' mass from there on.
    """
    paid = torch.zeros_like(first, dtype=torch.float32)
    mass = torch.zeros_like(first, dtype=torch.float64)
    found = torch.zeros_like(first, dtype=torch.bool)
    factor = mass + 1
    shortened = history
    entry = first

    for backoffs_left in reversed(range(order)):
        low, high = first, end  # The empty history's entries are the leaves themselves.
        if backoffs_left:
            asks = history != EMPTY_HISTORY  # The others all look for key 0, which a CPU finds quickly.
            keys = ((history.long() << 32 | leaf) * asks for leaf in (first, end))
            low, high = (torch.searchsorted(lm.keys, key, out_int32=True) for key in keys)
            low, high = low.where(asks, first), high.where(asks, end)

        # Each history adds its mass. Until one has an entry, its back-off weight is paid instead of multiplied in.
        shortened = shortened.where(found, history)
        entry = entry.where(found, low)
        found = found | (low < high)
        mass = mass + factor * (_take(lm.mass_before, high) - _take(lm.mass_before, low))
        paid = paid + _take(lm.backoff_weight, history).where(~found, 0)
        factor = (factor * _take(lm.backoff_factor, history)).where(found, 1).where(history != EMPTY_HISTORY, 0)
        history = _take(lm.backoff, history)
    return paid, shortened, entry, mass


def _take(table: Tensor, indices: Tensor) -> Tensor:
    return table.index_select(0, indices.flatten()).view(indices.shape)


def _at_clock(settings: Settings, work: Work, window: Tensor, states: Tensor) -> Tensor:
    return window.flatten(1).gather(1, (work.clock % STRIDE).long() * settings.columns + states)


def _emit(settings: Settings, work: Work, score: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return the score and the pruning score after these states emit the frame."""
    emissions = _at_clock(settings, work, work.scores, states)
    with_look_ahead = _at_clock(settings, work, work.pruning_scores, states)
    return score + emissions, score + with_look_ahead


def _record(work: Work, log: Tensor, values: Tensor) -> None:
    log.index_copy_(1, (work.clock % STRIDE).long(), values.to(log.dtype).unsqueeze(1))


def _compact(values: Tensor, chosen: Tensor, places: Tensor, capacity: int) -> Tensor:
    """Move the chosen values to their places. The rest go to a spare one, which is cut off."""
    spread = values.new_zeros(len(values), capacity + 1)
    return spread.scatter_(1, places.where(chosen, capacity).clamp(max=capacity), values).narrow(1, 0, capacity)


def _part(hypotheses: Hypotheses, first: int, count: int) -> Hypotheses:
    return Hypotheses._make(field.narrow(1, first, count) for field in hypotheses)


def _assign(destination: Hypotheses, values: Hypotheses) -> None:
    for field, value in zip(destination, values, strict=True):
        field.copy_(value)
