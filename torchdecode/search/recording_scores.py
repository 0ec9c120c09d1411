"""The scores of a recording of any length, a block at a time, on the recording's clock."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.pieces import cut_into_pieces
from torchdecode.audio.read import audio_blocks

_BLOCK_FRAMES = 256


class TimedScores(NamedTuple):
    scores: Tensor  # (frame, column), on a CPU or on CUDA
    times: NDArray[np.float64]  # (frame,) when each starts


class RecordingScores:
    def __init__(
        self, model: AcousticModel, recording: object, sample_rate: int | None, *, trims_whole: bool = True
    ) -> None:
        self.duration = 0.0  # So far.
        self._model = model
        samples = audio_blocks(recording, sample_rate, model.sample_rate)
        self._pieces = cut_into_pieces(samples, model.sample_rate, model.profile.piece_seconds, trims_whole=trims_whole)

    def __iter__(self) -> Iterator[TimedScores]:
        """Where pieces overlap, each gives its side of the cut."""
        frame_seconds = self._model.frame_seconds
        latest = -np.inf
        for piece in self._pieces:
            self.duration = piece.recording_end
            batch = self._model.score_lazily([piece.samples]).searchable()
            times = piece.start + np.arange(batch.frames) * frame_seconds
            begin, end = times.searchsorted([latest + frame_seconds / 2, min(piece.cut, piece.recording_end)]).tolist()
            for first in range(begin, end, _BLOCK_FRAMES):
                count = min(_BLOCK_FRAMES, end - first)
                yield TimedScores(batch.block(first, count)[0], times[first : first + count])
                latest = times[first + count - 1]
