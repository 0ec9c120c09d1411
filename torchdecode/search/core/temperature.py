"""Softens a CTC model's scores where it is unsure, so that the LM counts for more there.

A frame's doubt is the negative log probability of its best token. Frames whose best token is the blank have none. The
temperature is the mean doubt so far over that of sure speech, so a stream and a whole recording get the same.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdecode.base.kernels.gpu import widest_float
from torchdecode.base.kernels.jit import step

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
