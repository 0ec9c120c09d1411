# mypy: disable-error-code="no-untyped-def, untyped-decorator, no-untyped-call"
"""The Triton twin of `twin.lattice`. One warp goes backwards through one recording's word ends."""

import triton
import triton.language as tl
from torch import Tensor

from torchdecode.base.kernels.gpu import EXACT
from torchdecode.search.beam.tensor import raw_lattice
from torchdecode.search.beam.tensor.cuda.constants import IMPOSSIBLE, NO_LEAF, NO_WORD_END
from torchdecode.search.beam.tensor.cuda.lm import score_word
from torchdecode.search.beam.tensor.tables import Tables

_LANES = tl.constexpr(32)
_ROUNDING = tl.constexpr(raw_lattice.ROUNDING)


def pass_slack_back(tables: Tables, raw: raw_lattice.RawLattice, frame_starts: Tensor, slack: Tensor) -> None:
    sizes = frame_starts.shape[1], slack.shape[1]
    _pass_slack_back[(len(slack),)](*tables[:3], raw, frame_starts, slack, *sizes, num_warps=1, **EXACT)


@triton.jit(do_not_specialize=["frames", "room"])
def _pass_slack_back(tree, lm, rules, raw, frame_starts, slack, frames, room):
    item = tl.program_id(0).to(tl.int64)
    row = item * room
    end = _last_traced(slack + row, tl.load(raw.size + item))
    while end >= 0:
        previous = tl.load(raw.ends.previous + row + end)
        if previous != NO_WORD_END:
            starts = frame_starts + item * frames + tl.load(raw.ends.frame + row + previous)
            end_rival = tl.load(starts + 1)
            for first in range(tl.load(starts), end_rival, _LANES):
                rival = first + tl.arange(0, _LANES)
                inside = rival < end_rival
                lag = _least_lag(
                    tree, lm, rules, raw.ends, row + end, row + previous, row + tl.where(inside, rival, first)
                )
                offered = tl.load(slack + row + end) - tl.where(rival == previous, 0, lag)
                tl.store(slack + row + rival, tl.maximum(tl.load(slack + row + rival, inside), offered), inside)
            tl.debug_barrier()
        end = _last_traced(slack + row, end)


@triton.jit
def _last_traced(slack, end):
    """Return the last word end before this one that has any slack, or -1."""
    found = -1
    while (found < 0) & (end > 0):
        end -= _LANES
        place = end + tl.arange(0, _LANES)
        found = tl.max(tl.where(tl.load(slack + place, place >= 0, IMPOSSIBLE) >= 0, place, -1), 0)
    tl.debug_barrier()  # Other lanes write what these have read.
    return found


@triton.jit
def _least_lag(tree, lm, rules, ends, own, winner, rival):
    leaf = tl.load(ends.leaf + own)
    lm_leaf = tl.load(tree.leaf_lm_leaf + leaf, leaf != NO_LEAF, NO_LEAF)
    winner_lm, _ = score_word(lm, rules, tl.load(ends.history + winner + tl.zeros_like(rival)), lm_leaf)
    rival_lm, history = score_word(lm, rules, tl.load(ends.history + rival), lm_leaf)
    pronunciation = rules.lm_weight * tl.load(tree.leaf_score + leaf, leaf != NO_LEAF, 0)
    way_in = tl.load(tree.arc_weight + tl.load(ends.entry + own)) + pronunciation
    lag = (tl.load(ends.score + winner) - tl.load(ends.score + rival)).to(tl.float32) + (winner_lm - rival_lm) + way_in
    return tl.where(history == tl.load(ends.history + own), tl.maximum(lag - _ROUNDING, 0), -IMPOSSIBLE)
