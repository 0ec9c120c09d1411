"""Hands a batch's scores to a search, a stride at a time."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchdecode.acoustic.score_batch import ScoreBatch
from torchdecode.base.kernels.gpu import Stopwatch
from torchdecode.search.core.engine import REACH, STRIDE


class Window(NamedTuple):
    first_frame: int
    scores: Tensor  # (batch, frame, column) for a stride and its reach. Padding may hold anything.


def windows(batch: ScoreBatch, watch: Stopwatch) -> Iterator[Window]:
    """There is at least one. The watch stops while the acoustic model works."""
    for first in range(0, max(batch.frames, 1), STRIDE):
        with watch.paused():
            scores = batch.block(first, STRIDE + REACH).contiguous()
        yield Window(first, scores)
