"""Thins out CTC scores before a search: unlikely tokens become impossible, and a run of sure blanks becomes one frame.

A frame is surely blank if no other token is within the token beam. What is left is divided by its frame's
temperature, so that the LM counts for more where the model is unsure.

A token is sure if the blank is far behind it. Where any word can be spelled out, no LM or hotword may drop such a
token. Yet the blank is never ruled out, since pruning may have left nothing else. It costs DROP_COST, which is taken
out of the result's scores again.

A frame's doubt is the negative log probability of its best token. Frames whose best token is the blank have none. The
temperature is the mean doubt so far over that of sure speech, so a stream and a whole recording get the same.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.ctc.tokens import Tokens
from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.acoustic.units import Units
from torchdecode.base.kernels import simd
from torchdecode.base.kernels.gpu import widest_float
from torchdecode.base.kernels.jit import kernel, step
from torchdecode.base.kernels.simd import LANES
from torchdecode.search.options import SearchOptions
from torchdecode.search.space.network import LOWEST_SCORE

DOUBT = [("doubt", "f8"), ("spoken_frames", "i8")]  # Sums so far.
_SURE_DOUBT = 0.06
_PRIOR_FRAMES = 5  # A recording begins as if it had had this many sure ones.


def temperatures(log_probs: Tensor, blank: int, most: float) -> Tensor:
    """From (..., frame, token) to (..., frame, 1). This is the twin of `next_temperature`, for any device."""
    best = log_probs.amax(dim=-1, keepdim=True)
    spoken = log_probs[..., blank, None] < best
    doubt = torch.where(spoken, -best, 0).cumsum(dim=-2, dtype=widest_float(best.device))
    return ((doubt / _SURE_DOUBT + _PRIOR_FRAMES) / (spoken.cumsum(dim=-2) + _PRIOR_FRAMES)).clamp(1, most).float()


@step
def next_temperature(so_far: Any, doubt: float, is_spoken: bool, most: float) -> np.float32:
    """Count a frame in, and return its temperature. `so_far` has the fields of DOUBT."""
    if is_spoken:
        so_far["doubt"] += doubt
        so_far["spoken_frames"] += 1
    relative_doubt = (so_far["doubt"] / _SURE_DOUBT + _PRIOR_FRAMES) / (so_far["spoken_frames"] + _PRIOR_FRAMES)
    return np.float32(min(max(relative_doubt, 1.0), most))


PROGRESS = np.dtype(
    [("frames", "i8"), ("kept", "i8"), ("skipped_score", "f8"), ("after_blank", "?"), *DOUBT], align=True
)
DROP_COST = 4096.0  # More than any hotword earns, and any segment's own cost.
_SURE_LEAD = 6.0  # Over the blank, at least.
_NEGLIGIBLE = -60.0  # Adds nothing to a float32 sum, and is within the range of `simd.exp`.
_SLIGHT = -10.0  # Adds so little that a rough exponential will do.


class Skips(NamedTuple):
    """What was left out of one recording."""

    frames: NDArray[Any]  # Where each frame that was kept stood, and after them the whole length.
    score: float  # Of the blanks that were skipped.


class Thinning(NamedTuple):
    blank: int
    least: np.float32  # How far below its frame's best a token may be.
    max_temperature: float
    sure_lead: float  # inf if any token may be dropped.
    silent: NDArray[np.int64]  # The tokens that write nothing, which are always dropped.

    @classmethod
    def of(cls, units: Units, options: SearchOptions) -> "Thinning":
        assert isinstance(units, Tokens)
        least = np.float32(max(-options.token_beam, float(LOWEST_SCORE)))
        silent = np.array(sorted(set(range(units.columns)) - units.pieces.keys()))
        return cls(units.blank, least, float(options.max_temperature), sure_lead(options), silent)


def sure_lead(options: SearchOptions) -> float:
    return float(max(options.token_beam, _SURE_LEAD)) if options.unknown_cost < math.inf else math.inf


class Thinner(NamedTuple):
    """Where the thinning of one recording stands."""

    rules: Thinning
    progress: NDArray[np.void]  # One PROGRESS, and room for a copy.
    places: NDArray[np.int32]  # Where each frame that was kept stood, and then where the next will.


def thin_batch(batch: ScoreBatch, thinning: Thinning) -> tuple[ScoreBatch, list[Skips]]:
    """Return the log probabilities of the frames that are left. This is the twin of `thin_frames`, for any device."""
    blank = thinning.blank
    scores = batch.block(0, batch.frames)
    inside = batch.inside(0, batch.frames)
    scores = scores.where(inside.unsqueeze(2), 0)
    is_blank = torch.arange(scores.shape[2], device=batch.device) == blank
    behind = scores - scores.amax(dim=2, keepdim=True).clamp(min=float(LOWEST_SCORE))
    likely = (behind >= float(thinning.least)) | is_blank
    scores = (behind - behind.logsumexp(dim=2, keepdim=True).clamp(min=0)).where(likely, -math.inf)
    scores /= temperatures(scores, blank, thinning.max_temperature)
    is_silent = (behind[..., torch.from_numpy(thinning.silent).to(batch.device)] == 0).any(dim=2)
    scores[..., blank] -= DROP_COST * ((behind[..., blank] < -thinning.sure_lead) & ~is_silent)
    sure = (likely.sum(dim=2) == 1) & (behind[..., blank] == 0)
    skipped = inside & sure & torch.nn.functional.pad(sure, (1, 0))[:, :-1]

    kept = inside & ~skipped
    lengths = kept.sum(dim=1)
    order = (~kept).int().argsort(dim=1, stable=True)
    frames = torch.nn.functional.pad(order, (0, 1)).scatter(1, lengths[:, None], inside.sum(dim=1, keepdim=True))
    sums = scores[..., blank].where(skipped, 0).sum(dim=1, dtype=widest_float(batch.device))
    remaining = ScoreBatch(scores.gather(1, order.unsqueeze(2).expand_as(scores)), lengths.tolist())
    return remaining, list(map(Skips, frames.int().cpu().numpy(), sums.tolist()))


@kernel
def thin_frames(thinner: Thinner, scores: NDArray[np.float32], kept: NDArray[np.float32]) -> int:
    """Fill `kept` (frame, padded token), whose padding must be -inf, and return how many rows that took."""
    count = 0
    for frame in range(len(scores)):
        count += thin_frame(thinner, scores[frame], kept[count])
    return count


@step
def thin_frame(thinner: Thinner, scores: NDArray[np.float32], row: NDArray[np.float32]) -> bool:
    """Write a frame to `row`, and return whether it is to be searched."""
    so_far = thinner.progress[0]
    is_blank = _normalise(row, _copy(scores, row), thinner.rules, so_far)
    is_skipped = is_blank and so_far["after_blank"]
    if is_skipped:
        so_far["skipped_score"] += row[thinner.rules.blank]
    else:
        so_far["kept"] += 1
    so_far["frames"] += 1
    so_far["after_blank"] = is_blank
    thinner.places[so_far["kept"]] = so_far["frames"]
    return not is_skipped


@step
def _normalise(row: NDArray[np.float32], best: Any, thinning: Thinning, so_far: Any) -> bool:
    """Turn a row into tempered log probabilities, and rule out the unlikely. Return whether it is surely blank."""
    blank, least, max_temperature, lead, silent = thinning
    log_total = _log_total(row, best)
    blank_behind = row[blank] - best
    is_sure = blank_behind < -lead
    for token in silent:
        is_sure &= row[token] < best
    sharpness = np.float32(1) / next_temperature(so_far, log_total, blank_behind < 0, max_temperature)
    likely = 0
    for first in range(0, len(row), LANES):
        behind = simd.load(row, (first,)) - best
        likely += simd.count(simd.at_least(behind, least))
        simd.store(row, (first,), simd.where_at_least(behind, least, (behind - log_total) * sharpness, -np.inf))
    row[blank] = (blank_behind - log_total) * sharpness - np.float32(DROP_COST * is_sure)
    return bool(likely == 1 and blank_behind == 0)


@step
def _copy(scores: NDArray[np.float32], row: NDArray[np.float32]) -> Any:
    """Return the best."""
    whole = len(scores) // LANES * LANES
    top = simd.repeat(LOWEST_SCORE)
    for first in range(0, whole, LANES):
        some = simd.load(scores, (first,))
        simd.store(row, (first,), some)
        top = simd.maximum(top, some)
    best = simd.largest(top)
    for token in range(whole, len(scores)):
        row[token] = scores[token]
        best = max(best, scores[token])
    return best


@step
def _log_total(row: NDArray[np.float32], best: Any) -> Any:
    """It is relative to the best."""
    total = simd.repeat(0)
    for first in range(0, len(row), LANES):
        behind = simd.maximum(simd.load(row, (first,)) - best, _NEGLIGIBLE)
        total = total + (simd.exp(behind) if simd.at_least(behind, _SLIGHT) else simd.rough_exp(behind))
    return np.float32(math.log(max(simd.total(total), 1.0)))
