"""From audio to words."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.find import find_audio
from torchdecode.audio.read import read_audio, resample
from torchdecode.decoder import Decoder
from torchdecode.defaults import DEFAULT, PathLike, locate
from torchdecode.errors import ArgumentError
from torchdecode.formats.sphinx.model import read_model
from torchdecode.language_model import LanguageModel
from torchdecode.results import Transcript

Audio = PathLike | Tensor | NDArray[Any]

_BLOCK_FRAMES = 512  # Scored at a time: enough to reuse the model's weights, and little memory for any length.


class Recognizer:
    """An acoustic model and a decoder for its scores. Make one with `load`. Threads can share it."""

    def __init__(self, model: AcousticModel, decoder: Decoder) -> None:
        self.model, self.decoder = model, decoder

    @classmethod
    def load(
        cls,
        model: PathLike = DEFAULT,
        *,
        lexicon: PathLike = DEFAULT,
        lm: PathLike | LanguageModel = DEFAULT,
        engine: str = "auto",
        **settings: float,
    ) -> "Recognizer":
        """Load "en-us" or a Sphinx model folder. The other arguments are those of `Decoder.hmm`."""
        acoustic_model = read_model(locate(model, "model"))
        return cls(acoustic_model, Decoder.hmm(acoustic_model, lexicon=lexicon, lm=lm, engine=engine, **settings))

    def transcribe(self, audio: Audio | Iterable[Audio], *, sample_rate: int | None = None) -> list[Transcript]:
        """Return one transcript for each recording, in order. A file that cannot be read raises FileError.

        audio: one or several files, folders, or mono samples (sample,): floats between -1 and 1, or int16.
        sample_rate: of the samples, in Hz. Files state their own.
        """
        transcripts = []
        for item in [audio] if isinstance(audio, str | os.PathLike | Tensor | np.ndarray) else audio:
            if isinstance(item, str | os.PathLike):
                for path in find_audio(Path(item)):
                    transcript = self._transcribe_samples(read_audio(path, self.model.sample_rate))
                    transcripts.append(dataclasses.replace(transcript, id=path.stem))
            else:
                transcripts.append(self._transcribe_samples(self._checked_samples(item, sample_rate)))
        return transcripts

    def _checked_samples(self, audio: object, sample_rate: int | None) -> NDArray[np.float32]:
        if isinstance(audio, Tensor):
            audio = (audio.float() if audio.is_floating_point() else audio).numpy(force=True)
        if not isinstance(audio, np.ndarray):
            raise ArgumentError(f"audio must be a path, a tensor or a NumPy array, got {type(audio).__name__}")
        if audio.ndim != 1:
            raise ArgumentError(f"samples must have the shape (sample,), got {audio.shape}; pass several as a list")
        if audio.dtype.kind != "f" and audio.dtype != np.int16:
            raise ArgumentError(f"samples must be floating-point or int16, got {audio.dtype}")
        if sample_rate is None:
            raise ArgumentError("samples need their sample_rate")
        samples = np.multiply(audio, 1 / 32768 if audio.dtype == np.int16 else 1, dtype=np.float32)
        return resample(samples, sample_rate, self.model.sample_rate)

    @torch.inference_mode()
    def _transcribe_samples(self, samples: NDArray[np.float32]) -> Transcript:
        features, (frames,) = self.model.front_end(torch.from_numpy(samples)[None], torch.tensor([len(samples)]))
        blocks = features[0, :frames].split(_BLOCK_FRAMES)
        return self.decoder._decode_blocks(self.model.emissions(block) for block in blocks)
