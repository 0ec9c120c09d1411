"""The steps of one frame. They keep each recording's hypotheses in order, and a tie goes to the earlier."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdecode.search.beam.tensor.tables import Rules, Tables, Tree
from torchdecode.search.beam.tensor.twin.lists import largest, places_within, spread, take
from torchdecode.search.beam.tensor.twin.lm import Origins, lm_step
from torchdecode.search.core.engine import NO_WORD_END
from torchdecode.search.space.network import LOWEST_SCORE, NO_LEAF, NO_WORD

LOWEST = float(LOWEST_SCORE)


class Hypotheses(NamedTuple):
    item: Tensor  # int64: the recording
    node: Tensor
    history: Tensor
    word_hash: Tensor
    leaf: Tensor
    word_end: Tensor
    entry: Tensor  # The arc by which it left that word end.
    score: Tensor
    look_ahead: Tensor
    pruning_score: Tensor


class Frame(NamedTuple):
    """Each is (batch, column)."""

    scores: Tensor
    pruning_scores: Tensor  # With the acoustic look-ahead.


class Pruned(NamedTuple):
    survivors: Hypotheses  # Their scores are relative to the best.
    best: Tensor  # (batch,)
    capped: Tensor  # (batch,)
    width: Tensor  # (batch,) of the beam, or of what the limit left of it


def prune(rules: Rules, hypotheses: Hypotheses, batch: int) -> Pruned:
    best = largest(hypotheses.pruning_score, hypotheses.item, batch)
    behind = best[hypotheses.item] - hypotheses.pruning_score
    within = behind <= rules.beam
    capped = hypotheses.item[within].bincount(minlength=batch) > rules.max_hypotheses
    if capped.any():
        by_rank = (hypotheses.item << 32 | behind.view(torch.int32)).argsort(stable=True)
        within[by_rank] &= places_within(hypotheses.item) < rules.max_hypotheses
    survivors = take(hypotheses._replace(score=hypotheses.score - best[hypotheses.item], pruning_score=-behind), within)
    width = largest(-survivors.pruning_score, survivors.item, batch).where(capped, rules.beam)
    return Pruned(survivors, best, capped, width)


def end_words(tables: Tables, survivors: Hypotheses, counts: Tensor) -> Tensor:
    """Return the word end that each survivor makes, if any. counts: (batch,) how many there are so far."""
    has_exits = tables.tree.first_exit[survivors.node] < tables.tree.end_exit[survivors.node]
    ending = has_exits & (survivors.pruning_score >= -tables.rules.word_beam)
    items = survivors.item[ending]
    ended = torch.full_like(survivors.node, NO_WORD_END)
    ended[ending] = (counts[items] + places_within(items)).int()
    return ended


def stay(tree: Tree, frame: Frame, survivors: Hypotheses) -> Hypotheses:
    return _emit(frame, survivors, survivors.score + tree.loop[survivors.node], tree.state[survivors.node])


def list_moves(
    tables: Tables, frame: Frame, survivors: Hypotheses, ended: Tensor, cutoff: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the survivors and the arcs that reach their recording's cutoff before any LM score."""
    tree = tables.tree
    node = survivors.node
    exits = (tree.end_exit[node] - tree.first_exit[node]).where(ended != NO_WORD_END, 0)
    source, arc = spread(tree.first_arc[node], tree.end_arc[node] + exits)
    node, item = node[source], survivors.item[source]
    beyond = arc - tree.end_arc[node]  # After its arcs come its exits.
    arc = arc.where(beyond < 0, tree.first_exit[node] + beyond)

    state = tree.arc_state[arc]
    pruning_score = survivors.score[source] + tree.arc_weight[arc] + frame.pruning_scores[item, state]
    passing = (pruning_score >= cutoff[item]) & (state != tree.state[node] | tables.rules.barring)
    return source[passing], arc[passing].int()


def move(tables: Tables, frame: Frame, source: Hypotheses, ended: Tensor, arc: Tensor) -> Hypotheses:
    """Follow each source's arc, with its LM score and look-ahead."""
    tree = tables.tree
    target = tree.arc_target[arc]
    leaf = tree.arc_leaf[arc]
    gain, history, look_ahead = lm_step(tables, Origins(source.node, source.history, source.look_ahead), target, leaf)
    is_exit = (arc < tree.first_arc[source.node]) | (arc >= tree.end_arc[source.node])
    word = tree.leaf_word[leaf].where(leaf != NO_LEAF, NO_WORD)
    longer_hash = (source.word_hash + word + 1) * tables.rules.word_hash_factor
    moved = source._replace(
        node=target,
        history=history,
        word_hash=source.word_hash.where(word == NO_WORD, longer_hash),
        leaf=leaf.where(is_exit | (leaf != NO_LEAF), source.leaf),
        word_end=ended.where(is_exit, source.word_end),
        entry=arc.where(is_exit, source.entry),
        look_ahead=look_ahead,
    )
    arriving = source.score + tree.arc_weight[arc] + (gain + (look_ahead - source.look_ahead))
    return _emit(frame, moved, arriving, tree.arc_state[arc])


def recombine(rules: Rules, candidates: Hypotheses) -> Hypotheses:
    """Keep the best for each (history, node) of each recording, and put them in order of recording."""
    candidates = take(candidates, candidates.item.argsort(stable=True))
    count = len(candidates.item)
    vertices = _numbered((candidates.history ^ candidates.word_hash).long() << 32 | candidates.node)
    groups = _numbered(candidates.item * count + vertices)
    best = largest(candidates.score, groups, count)[groups]
    places = torch.arange(count, device=groups.device)
    first_best = torch.full_like(places, count).scatter_reduce_(
        0, groups, places.where(candidates.score == best, count), "amin"
    )
    if rules.sum_alignments:
        gain = torch.zeros_like(best).index_put_((groups,), (candidates.score - best).exp(), True)[groups].log()
        candidates = candidates._replace(score=candidates.score + gain, pruning_score=candidates.pruning_score + gain)
    return take(candidates, places == first_best[groups])


def _numbered(keys: Tensor) -> Tensor:
    numbers: Tensor = keys.unique(return_inverse=True)[1]
    return numbers


def _emit(frame: Frame, hypotheses: Hypotheses, arriving: Tensor, state: Tensor) -> Hypotheses:
    scores, pruning_scores = (arriving + emissions[hypotheses.item, state] for emissions in frame)
    return hypotheses._replace(score=scores, pruning_score=pruning_scores)
