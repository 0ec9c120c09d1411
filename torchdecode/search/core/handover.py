"""Scores from any device to the CPU's searches, a block at a time."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch

BLOCK_FRAMES = 512  # Enough to reuse the acoustic model's weights, and little memory for any length.
DEVICE_BLOCK_FRAMES = 128  # For a whole batch.


def block_frames(batch: ScoreBatch) -> int:
    return DEVICE_BLOCK_FRAMES if batch.device.type == "cuda" else BLOCK_FRAMES


def blocks_on_cpu(batch: ScoreBatch) -> Iterator[tuple[int, NDArray[np.float32]]]:
    """Yield each block's first frame and its (batch, frame, state) scores, which last until the next is asked for."""
    if batch.device.type != "cuda":
        for first in range(0, batch.frames, BLOCK_FRAMES):
            yield first, batch.block(first, BLOCK_FRAMES).cpu().numpy()
    else:
        yield from overlapped_blocks(batch)


class SparseScores(NamedTuple):
    """One recording's scores that are not -inf, by frame."""

    frames: NDArray[np.int32]
    columns: NDArray[np.int32]
    scores: NDArray[np.float32]


def possible_scores(batch: ScoreBatch) -> list[SparseScores]:
    """Bring over scores of which few are possible."""
    scores = batch.block(0, batch.frames)
    is_possible = (scores > -math.inf) & batch.inside(0, batch.frames).unsqueeze(2)
    items, frames, columns = is_possible.nonzero(as_tuple=True)
    fields = [field.cpu().numpy() for field in (frames.int(), columns.int(), scores[items, frames, columns])]
    edges = pairwise([0, *is_possible.sum(dim=(1, 2)).cumsum(dim=0).tolist()])
    return [SparseScores._make(field[first:end] for field in fields) for first, end in edges]


def overlapped_blocks(batch: ScoreBatch) -> Iterator[tuple[int, NDArray[np.float32]]]:
    """Keep the GPU one block ahead: it fills one pinned buffer while the caller reads the other."""
    buffers: list[Tensor] = []

    def request(first: int) -> tuple[Tensor, torch.cuda.Event]:
        scores = batch.block(first, DEVICE_BLOCK_FRAMES)
        if len(buffers) < 2:
            buffers.append(torch.empty(scores.numel(), dtype=torch.float32, pin_memory=scores.is_cuda))
        buffer = buffers[first // DEVICE_BLOCK_FRAMES % 2][: scores.numel()].view(scores.shape)
        with torch.cuda.device_of(scores):
            buffer.copy_(scores, non_blocking=True)
            copied = torch.cuda.Event()
            copied.record()
        return buffer, copied

    for first in range(0, batch.frames, DEVICE_BLOCK_FRAMES):
        if first == 0:
            following = request(first)
        buffer, copied = following
        if first + DEVICE_BLOCK_FRAMES < batch.frames:
            following = request(first + DEVICE_BLOCK_FRAMES)
        copied.synchronize()
        yield first, buffer.numpy()
