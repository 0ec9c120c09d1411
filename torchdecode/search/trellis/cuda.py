# mypy: disable-error-code="no-untyped-def, untyped-decorator"
"""The Triton twins of `recurrence.fill_alphas` and `recurrence.fill_path`. One program runs one item's frames."""

import triton
import triton.language as tl
from torch import Tensor

from torchdecode.base.kernels.gpu import FUSED
from torchdecode.search.trellis.graphs import Graphs

_STATES_AT_ONCE = 512  # In one program. It has not been tuned on a GPU.


def fill_alphas(graphs: Graphs, scores: Tensor, active: Tensor, alphas: Tensor, log_sum: bool) -> None:
    batch, states, width = graphs.sources.shape
    sizes = *scores.shape[1:], states, width
    _fill_alphas[(batch,)](graphs, scores, active, alphas, *sizes, log_sum, _STATES_AT_ONCE, **FUSED)


def fill_path(graphs: Graphs, alphas: Tensor, active: Tensor, path: Tensor) -> None:
    batch, states, width = graphs.sources.shape
    sizes = active.shape[1], states, width
    _fill_path[(batch,)](graphs, alphas, active, path, *sizes, triton.next_power_of_2(width), **FUSED)


@triton.jit(do_not_specialize=["frames", "columns", "states", "width"])
def _fill_alphas(
    graphs, scores, active, alphas, frames, columns, states, width, log_sum: tl.constexpr, block: tl.constexpr
):
    item = tl.program_id(0).to(tl.int64)
    for frame in range(frames):
        previous = alphas + (item * (frames + 1) + frame) * states
        is_active = tl.load(active + item * frames + frame)
        for first in range(0, states, block):
            state = first + tl.arange(0, block)
            inside = state < states
            row = item * states + state
            combined = _combine(graphs, previous, row * width, width, inside, log_sum)
            label = tl.load(graphs.labels + row, inside, 0)
            current = combined + tl.load(scores + (item * frames + frame) * columns + label, inside, 0)
            tl.store(
                previous + states + state, tl.where(is_active, current, tl.load(previous + state, inside, 0)), inside
            )
        tl.debug_barrier()  # The next frame reads what other threads wrote.


@triton.jit
def _combine(graphs, previous, first_arc, width, inside, log_sum: tl.constexpr):
    best = tl.full(first_arc.shape, -float("inf"), tl.float32)
    for arc in range(width):
        best = tl.maximum(best, _arriving(graphs, previous, first_arc + arc, inside))
    if log_sum:
        base = tl.where(best > -float("inf"), best, 0)
        total = tl.zeros(first_arc.shape, tl.float32)
        for arc in range(width):
            total += tl.exp(_arriving(graphs, previous, first_arc + arc, inside) - base)
        best += tl.log(tl.maximum(total, 1))
    return best


@triton.jit
def _arriving(graphs, previous, arc, inside):
    source = tl.load(graphs.sources + arc, inside, 0)
    return tl.load(previous + source) + tl.load(graphs.weights + arc, inside, -float("inf"))


@triton.jit(do_not_specialize=["frames", "states", "width"])
def _fill_path(graphs, alphas, active, path, frames, states, width, block: tl.constexpr):
    item = tl.program_id(0).to(tl.int64)
    arc = tl.arange(0, block)
    state = tl.load(path + item * (frames + 1) + frames)
    for back in range(frames):
        frame = frames - 1 - back
        first_arc = (item * states + state) * width
        arriving = _arriving(graphs, alphas + (item * (frames + 1) + frame) * states, first_arc + arc, arc < width)
        source = tl.load(graphs.sources + first_arc + tl.argmax(arriving, 0))
        state = tl.where(tl.load(active + item * frames + frame), source, state)
        tl.store(path + item * (frames + 1) + frame, state)
