# mypy: disable-error-code="no-untyped-def, untyped-decorator, no-untyped-call"
"""The Triton twin of `twin.look_ahead`. One program goes backwards through one recording's window."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdecode.base.kernels.gpu import EXACT
from torchdecode.search.beam.tensor.cuda.constants import LOWEST, WARPS
from torchdecode.search.beam.tensor.tables import StateLinks
from torchdecode.search.beam.tensor.windows import Window
from torchdecode.search.space import acoustic_look_ahead

_BLOCK = tl.constexpr(4 * 32 * WARPS)
_NEAR = tl.constexpr(-acoustic_look_ahead.NEAR)  # These two are distances behind the best.
_FAR_BEHIND = tl.constexpr(-acoustic_look_ahead.FAR_BEHIND)
_WORST_HEURISTIC = tl.constexpr(acoustic_look_ahead.WORST_HEURISTIC)


def pruning_scores(links: StateLinks, window: Window, lengths: Tensor) -> Tensor:
    batch, frames, states = window.scores.shape
    filled = torch.empty_like(window.scores)
    lags = torch.empty(batch, states, dtype=torch.int32, device=filled.device)
    sizes = window.first_frame, frames, states, len(links.sources)
    _look_ahead[(batch,)](links, window.scores, filled, lags, lengths, *sizes, num_warps=WARPS, **EXACT)
    return filled


@triton.jit(do_not_specialize=["first_frame", "frames", "states", "link_count"])
def _look_ahead(links, scores, filled, lags, lengths, first_frame, frames, states, link_count):
    """lags: how far behind the best each state's best successor is, as the bits of a positive float."""
    item = tl.program_id(0).to(tl.int64)
    lags += item * states
    left = tl.load(lengths + item) - first_frame
    last = tl.minimum(left, frames) - 1
    if last >= 0:
        row = (item * frames + last) * states
        best = _fill_last(links, scores + row, filled + row, states, left <= frames)
        for _ in range(last):
            _tell_predecessors(links, filled + row, lags, states, link_count, best)
            row -= states
            best = _fill_earlier(links, scores + row, filled + row, lags, states, best)


@triton.jit
def _fill_last(links, scores, filled, states, is_closing):
    top = tl.full((_BLOCK,), LOWEST, tl.float32)
    for first in range(0, states, _BLOCK):
        state = first + tl.arange(0, _BLOCK)
        heuristic = tl.load(links.closing + state, (state < states) & is_closing, 0)
        top = tl.maximum(top, _fill(scores, filled, state, states, heuristic))
    return tl.max(top, 0)


@triton.jit
def _fill_earlier(links, scores, filled, lags, states, next_best):
    top = tl.full((_BLOCK,), LOWEST, tl.float32)
    for first in range(0, states, _BLOCK):
        state = first + tl.arange(0, _BLOCK)
        inside = state < states
        staying = tl.load(filled + states + state, inside) - next_best + tl.load(links.stay + state, inside)
        lag = tl.load(lags + state, inside, cache_modifier=".cg").to(tl.float32, bitcast=True)
        heuristic = tl.maximum(tl.maximum(staying, tl.load(links.leave + state, inside) - lag), _WORST_HEURISTIC)
        top = tl.maximum(top, _fill(scores, filled, state, states, heuristic))
    return tl.max(top, 0)


@triton.jit
def _fill(scores, filled, state, states, heuristic):
    pruning_score = tl.load(scores + state, state < states) + heuristic
    tl.store(filled + state, pruning_score, state < states)
    return tl.where(state < states, pruning_score, LOWEST)


@triton.jit
def _tell_predecessors(links, filled, lags, states, link_count, best):
    tl.debug_barrier()
    far_behind = tl.full((_BLOCK,), _FAR_BEHIND, tl.float32).to(tl.int32, bitcast=True)
    for first in range(0, states, _BLOCK):
        state = first + tl.arange(0, _BLOCK)
        tl.store(lags + state, far_behind, state < states)
    tl.debug_barrier()
    for first in range(0, link_count, _BLOCK):
        link = first + tl.arange(0, _BLOCK)
        lag = best - tl.load(filled + tl.load(links.targets + link, link < link_count, 0))
        is_near = (link < link_count) & (lag <= _NEAR)
        source = tl.load(links.sources + link, is_near, 0)
        tl.atomic_min(lags + source, lag.to(tl.int32, bitcast=True), is_near, "relaxed", "cta")
    tl.debug_barrier()
