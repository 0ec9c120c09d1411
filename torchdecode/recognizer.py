"""From audio to words."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchdecode.acoustic.neural import CtcModel
from torchdecode.audio.read import Audio, each_recording, load_audio
from torchdecode.decoder import Decoder
from torchdecode.defaults import DEFAULT, DEFAULT_BATCH_SIZE, PathLike
from torchdecode.errors import ArgumentError, FileError
from torchdecode.formats.grammars import GrammarSource
from torchdecode.formats.hotwords import Hotword, Hotwords, parse_hotwords
from torchdecode.formats.models import Model, load_hmm, load_model
from torchdecode.kernels.gpu import find_device
from torchdecode.language_model import LanguageModel
from torchdecode.results import Transcript

_BATCHES_READ_AHEAD = 8  # Recordings are sorted by length within this many batches.


class Recognizer:
    """An acoustic model and a decoder for its scores. Make one with `load`. Threads can share it."""

    def __init__(self, model: Model, decoder: Decoder) -> None:
        self.model, self.decoder = model, decoder

    @classmethod
    def load(
        cls,
        model: PathLike = DEFAULT,
        *,
        lexicon: PathLike | None = None,
        lm: PathLike | LanguageModel | None = None,
        grammar: GrammarSource | None = None,
        adaptation: PathLike | None = None,
        coarse_model: PathLike | None = None,
        search: str = "beam",
        engine: str = "auto",
        device: str | torch.device = "cpu",
        batch_size: int = DEFAULT_BATCH_SIZE,
        **settings: float,
    ) -> "Recognizer":
        """Load "en-us", a checkpoint, a Sphinx model folder, or a Hugging Face CTC model by name or folder.

        adaptation: a file that `torchdecode.adapt` made for this HMM.
        coarse_model: a cheaper HMM with the same phones, for the first pass of the two-pass search.
        device: "cpu", or a CUDA device. The rest is as for `Decoder.hmm` and `Decoder.ctc`.
        """
        if coarse_model is not None and search != "two-pass":
            raise ArgumentError(f"a coarse model is for the two-pass search, but the search is {search}")
        found = find_device(device)
        loaded = load_model(model) if adaptation is coarse_model is None else load_hmm(model, adaptation, coarse_model)
        common: dict[str, Any] = {"lexicon": lexicon, "lm": lm, "grammar": grammar, "search": search, **settings}
        common |= {"engine": engine, "batch_size": batch_size}
        if isinstance(loaded, CtcModel):
            tokens = loaded.tokens
            common |= {"blank": tokens.blank, "separator": tokens.separator, "frame_seconds": loaded.frame_seconds}
            decoder = Decoder.ctc(tokens.names, **common)
        else:
            decoder = Decoder.hmm(loaded, **common)
        return cls(loaded.to(found), decoder)

    def transcribe(
        self,
        audio: Audio | Iterable[Audio],
        *,
        sample_rate: int | None = None,
        hotwords: Hotwords | None = None,
        nbest: int = 1,
    ) -> list[Transcript]:
        """Return one transcript for each recording, in order. A file that cannot be read raises FileError.

        audio: one or several files, folders, or mono samples (sample,): floats between -1 and 1, or int16.
        sample_rate: of the samples, in Hz. Files state their own.
        hotwords, nbest: as for `Decoder.decode`.
        """
        transcripts = []
        for result in self._transcribe_each(each_recording(audio), sample_rate, parse_hotwords(hotwords), nbest):
            if isinstance(result, FileError):
                raise result
            transcripts.append(result)
        return transcripts

    def _transcribe_each(
        self, recordings: Iterable[Audio], sample_rate: int | None, hotwords: tuple[Hotword, ...], nbest: int
    ) -> Iterator[Transcript | FileError]:
        """Yield each recording's transcript, or why it cannot be read, in order and as early as batching allows."""
        size, remaining = self.decoder._batch_size(self.model.device), iter(recordings)
        while group := list(itertools.islice(remaining, size * _BATCHES_READ_AHEAD if size > 1 else 1)):
            loaded = [self._load(recording, sample_rate) for recording in group]
            readable = [item for item in loaded if not isinstance(item, FileError)]
            transcripts = iter(self._transcribe_samples(readable, hotwords, nbest))
            for recording, item in zip(group, loaded, strict=True):
                name = recording.stem if isinstance(recording, Path) else None
                yield item if isinstance(item, FileError) else dataclasses.replace(next(transcripts), id=name)

    def _load(self, recording: Audio, sample_rate: int | None) -> NDArray[np.float32] | FileError:
        try:
            return load_audio(recording, sample_rate, self.model.sample_rate)
        except FileError as error:
            return error

    @torch.inference_mode()
    def _transcribe_samples(
        self, recordings: list[NDArray[np.float32]], hotwords: tuple[Hotword, ...], nbest: int
    ) -> list[Transcript]:
        return self.decoder._decode_in_batches(
            lambda items: self.model.score_lazily([recordings[item] for item in items]),
            [len(recording) for recording in recordings],
            self.model.device,
            hotwords,
            nbest,
        )
