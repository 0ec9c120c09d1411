"""The back-trace, and the pruning of an HMM's word ends to those that its word graph can use.

A word end's slack is how much worse a path through it could be, and still lie inside the graph beam. It passes that to
the word end that it came from. That one's rivals get it less the least that `core.estimated_rivals` could charge them.
"""

from torch import Tensor

from torchdecode.search.beam.tensor.raw_lattice import ROUNDING, Ends, RawLattice
from torchdecode.search.beam.tensor.tables import Tables
from torchdecode.search.beam.tensor.twin.lists import spread, take
from torchdecode.search.beam.tensor.twin.lm import score_word
from torchdecode.search.core.engine import NO_WORD_END
from torchdecode.search.space.network import NO_LEAF


def pass_slack_back(tables: Tables, raw: RawLattice, frame_starts: Tensor, slack: Tensor) -> None:
    """Fill in `slack` (batch, room), which holds that of the last hypotheses."""
    room = slack.shape[1]
    ends = Ends._make(field.flatten() for field in raw.ends)
    slack = slack.view(-1)
    for frame in reversed(range(frame_starts.shape[1] - 1)):
        item, end = spread(frame_starts[:, frame], frame_starts[:, frame + 1])
        end = item * room + end
        is_traced = (slack[end] >= 0) & (ends.previous[end] != NO_WORD_END)
        item, end = item[is_traced], end[is_traced]
        start = ends.frame[item * room + ends.previous[end]]

        pair, rival = spread(frame_starts[item, start], frame_starts[item, start + 1])
        row, end = item[pair] * room, end[pair]
        own = take(ends, end)
        lag = _least_lag(tables, own, take(ends, row + own.previous), take(ends, row + rival))
        slack.scatter_reduce_(0, row + rival, slack[end] - lag.where(rival != own.previous, 0), "amax")


def _least_lag(tables: Tables, own: Ends, winner: Ends, rival: Ends) -> Tensor:
    """A rival may enter by a better arc and a likelier pronunciation, so the winner's costs for those are left out."""
    tree = tables.tree
    labelled = own.leaf != NO_LEAF
    lm_leaf = tree.leaf_lm_leaf[own.leaf].where(labelled, NO_LEAF)
    winner_lm, _ = score_word(tables, winner.history, lm_leaf)
    rival_lm, history = score_word(tables, rival.history, lm_leaf)
    pronunciation = tables.rules.lm_weight * tree.leaf_score[own.leaf].where(labelled, 0)
    lag = (winner.score - rival.score).float() + (winner_lm - rival_lm) + (tree.arc_weight[own.entry] + pronunciation)
    return (lag - ROUNDING).clamp(min=0).where(history == own.history, float("inf"))
