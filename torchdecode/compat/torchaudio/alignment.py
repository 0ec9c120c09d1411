"""torchaudio's `forced_align`, for whole batches."""

import math

import torch
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.errors import ArgumentError
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.modules import Viterbi


def forced_align(
    log_probs: Tensor,
    targets: Tensor,
    input_lengths: Tensor | None = None,
    target_lengths: Tensor | None = None,
    blank: int = 0,
) -> tuple[Tensor, Tensor]:
    """Return each frame's token on the best path, and its log probability, both (batch, frame).

    log_probs: (batch, frame, token), on any device.
    targets: (batch, place).

    Beyond a recording's length, the token is the blank and the log probability is 0.
    """
    batch = ScoreBatch.checked(log_probs, input_lengths)
    if targets.ndim != 2 or len(targets) != len(log_probs) or targets.is_floating_point():
        shape = tuple(targets.shape)
        raise ArgumentError(f"targets must be whole numbers ({len(log_probs)}, place), got {targets.dtype} {shape}")
    if target_lengths is None:
        target_lengths = torch.full((len(targets),), targets.shape[1])
    graphs = Graphs.ctc(targets, target_lengths, blank=blank).to(log_probs.device)
    said = targets[torch.arange(targets.shape[1], device=targets.device) < target_lengths.to(targets.device)[:, None]]
    if ((said == blank) | (said < 0) | (said >= log_probs.shape[2])).any():
        raise ArgumentError(f"targets must be tokens from 0 to {log_probs.shape[2] - 1}, and not the blank, {blank}")

    scores, states = Viterbi()(log_probs, graphs, batch.lengths)
    if impossible := (scores == -math.inf).nonzero().flatten().tolist():
        item = impossible[0]
        raise ArgumentError(f"no path of recording {item}'s {batch.lengths[item]} frames can say its targets")
    states = torch.nn.functional.pad(states, (0, log_probs.shape[1] - states.shape[1]), value=-1)
    tokens = graphs.labels.gather(1, states.clamp(min=0)).long().where(states >= 0, blank)
    return tokens.to(targets.dtype), log_probs.gather(2, tokens[..., None])[..., 0].where(states >= 0, 0)
