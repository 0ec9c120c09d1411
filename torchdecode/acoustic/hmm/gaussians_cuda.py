# mypy: disable-error-code="no-untyped-def, untyped-decorator, no-untyped-call"
"""The Triton twins of the products in `gaussians`. No density of a single Gaussian is written to memory."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchdecode.acoustic.hmm import selection
from torchdecode.base.kernels.gpu import FUSED

_FRAMES = tl.constexpr(32)  # In one program.
_TERMS = tl.constexpr(16)  # In one product.
_LEAST_GAUSSIANS = 16  # That a product takes.
_CONTINUOUS_GAUSSIANS = 64  # Of neighbouring states, in one program.
_SELECTED = tl.constexpr(selection.SELECTED)
_NO_DENSITY = tl.constexpr(-(2.0**110))  # Finite, so that it can carry a tag.
_UNDERFLOW = tl.constexpr(-50.0)


class _Sizes(NamedTuple):
    streams: int
    terms: int
    gaussians: int
    states: int


def tied_scores(terms: Tensor, coefficients: Tensor, weights: Tensor, tiles: Tensor, codebooks: Tensor) -> Tensor:
    """Return (frame, state). The arguments are as in `TiedMixtures`."""
    frames = terms.shape[1]
    sizes = _Sizes._make([*coefficients.shape[1:], weights.shape[2]])
    blocks = triton.cdiv(frames, _FRAMES.value)
    width = max(triton.next_power_of_2(sizes.gaussians), _LEAST_GAUSSIANS)
    tagged = terms.new_empty(len(coefficients), sizes.streams, frames, _SELECTED.value)
    scores = terms.new_empty(frames, sizes.states)
    _rank_gaussians[blocks, len(coefficients) * sizes.streams](
        terms, coefficients.contiguous(), tagged, sizes, frames, width, num_warps=max(width // 32, 4), **FUSED
    )
    _mix_gaussians[blocks, len(tiles)](
        tagged, weights.contiguous(), tiles, codebooks, scores, sizes, frames, width, tiles.shape[1], **FUSED
    )
    return scores


def continuous_scores(terms: Tensor, coefficients: Tensor, log_weights: Tensor) -> Tensor:
    """Return (frame, state). The arguments are as in `ContinuousMixtures`."""
    frames = terms.shape[1]
    sizes = _Sizes._make([*coefficients.shape[1:], len(coefficients)])
    width = triton.next_power_of_2(sizes.gaussians)
    states_at_once = max(_CONTINUOUS_GAUSSIANS // width, 1)
    scores = terms.new_empty(frames, sizes.states)
    _sum_gaussians[triton.cdiv(frames, _FRAMES.value), triton.cdiv(sizes.states, states_at_once)](
        terms,
        coefficients.contiguous(),
        log_weights.contiguous(),
        scores,
        sizes,
        frames,
        width,
        states_at_once,
        **FUSED,
    )
    return scores


@triton.jit(do_not_specialize=["frames"])
def _rank_gaussians(terms, coefficients, tagged, sizes, frames, width: tl.constexpr):
    """For one codebook and stream, write the best log density, and then the next ones' shares relative to it."""
    frame = _own_frames()
    book = tl.program_id(1).to(tl.int64)  # A codebook and a stream.
    gaussian = tl.arange(0, width)
    is_real = gaussian < sizes.gaussians
    columns = coefficients + book * sizes.terms * sizes.gaussians + gaussian
    densities = _log_densities(terms, book % sizes.streams, frame, frames, columns, is_real, sizes)
    densities = tl.where(is_real[None, :], tl.maximum(densities, _NO_DENSITY), _NO_DENSITY)
    densities = _with_tag(densities, gaussian[None, :], width)
    ranks = tagged + (book * frames + frame) * _SELECTED
    best = tl.max(densities, 1)
    tl.store(ranks, best, frame < frames)
    last = best
    for rank in range(1, _SELECTED):
        last = tl.max(tl.where(densities < last[:, None], densities, -float("inf")), 1)
        share = _with_tag(tl.exp(tl.maximum(last - best, _UNDERFLOW)), _tag(last, width), width)
        tl.store(ranks + rank, tl.where(rank < sizes.gaussians, share, 0), frame < frames)


@triton.jit(do_not_specialize=["frames"])
def _mix_gaussians(tagged, weights, tiles, codebooks, scores, sizes, frames, width: tl.constexpr, size: tl.constexpr):
    """Weigh the best Gaussians for one tile of states."""
    frame = tl.minimum(_own_frames(), frames - 1)[:, None]
    state = tl.load(tiles + tl.program_id(1) * size + tl.arange(0, size))[None, :]
    codebook = tl.load(codebooks + tl.load(tiles + tl.program_id(1) * size)).to(tl.int64)
    total = tl.zeros((_FRAMES, size), tl.float32)
    for stream in range(sizes.streams):
        ranks = tagged + ((codebook * sizes.streams + stream) * frames + frame) * _SELECTED
        own_weights = weights + (stream * sizes.gaussians * sizes.states + state)
        best = tl.load(ranks)
        mixture = tl.load(own_weights + _tag(best, width) * sizes.states)
        for rank in tl.static_range(1, _SELECTED):
            share = tl.load(ranks + rank)
            mixture += share * tl.load(own_weights + _tag(share, width) * sizes.states)
        total += tl.log(mixture) + best
    tl.store(scores + frame * sizes.states + state, total)


@triton.jit(do_not_specialize=["frames"])
def _sum_gaussians(terms, coefficients, log_weights, scores, sizes, frames, width: tl.constexpr, count: tl.constexpr):
    """Score `count` states, whose Gaussians lie side by side."""
    frame = _own_frames()
    first_state = tl.program_id(1).to(tl.int64) * count
    owner = first_state + tl.arange(0, count * width) // width
    gaussian = tl.arange(0, count * width) % width
    is_real = (owner < sizes.states) & (gaussian < sizes.gaussians)
    total = tl.zeros((_FRAMES, count), tl.float32)
    for stream in range(sizes.streams):
        columns = coefficients + (owner * sizes.streams + stream) * sizes.terms * sizes.gaussians + gaussian
        weight = tl.load(
            log_weights + (stream * sizes.gaussians + gaussian) * sizes.states + owner, is_real, _NO_DENSITY
        )
        densities = _log_densities(terms, stream, frame, frames, columns, is_real, sizes) + weight[None, :]
        densities = tl.reshape(densities, (_FRAMES, count, width))
        best = tl.max(densities, 2)
        total += tl.log(tl.sum(tl.exp(tl.maximum(densities - best[:, :, None], _UNDERFLOW)), 2)) + best
    state = first_state + tl.arange(0, count)[None, :]
    tl.store(scores + frame[:, None] * sizes.states + state, total, (frame[:, None] < frames) & (state < sizes.states))


@triton.jit
def _log_densities(terms, stream, frame, frames, columns, is_real, sizes):
    """Return (frame, Gaussian), given pointers to each Gaussian's first coefficient."""
    rows = terms + (stream * frames + tl.minimum(frame, frames - 1)) * sizes.terms
    densities = tl.zeros((_FRAMES, columns.shape[0]), tl.float32)
    for first in tl.range(0, sizes.terms, _TERMS, num_stages=1):
        term = first + tl.arange(0, _TERMS)
        left = tl.load(rows[:, None] + term[None, :], term[None, :] < sizes.terms, 0)
        right = tl.load(columns[None, :] + term[:, None] * sizes.gaussians, (term[:, None] < sizes.terms) & is_real, 0)
        densities = tl.dot(left, right, densities, "ieee")  # Large terms cancel, so tensor cores are too coarse.
    return densities


@triton.jit
def _with_tag(value, gaussian, width: tl.constexpr):
    """Put a Gaussian's number in a float's lowest bits. That also settles ties."""
    return (value.to(tl.int32, bitcast=True) & -width | gaussian).to(tl.float32, bitcast=True)


@triton.jit
def _tag(value, width: tl.constexpr):
    return value.to(tl.int32, bitcast=True) & (width - 1)


@triton.jit
def _own_frames():
    return tl.program_id(0).to(tl.int64) * _FRAMES + tl.arange(0, _FRAMES)
