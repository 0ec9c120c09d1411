"""From audio and its text to the times of words and phones."""

import os
from pathlib import Path

import torch

from torchdecode.acoustic.load import load_model
from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.read import Audio, Samples, load_audio
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, PathLike
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.gpu import find_device
from torchdecode.language.lexicon.load import load_pronouncer
from torchdecode.language.lexicon.look_up import spoken_words, warn_of_guesses, warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord
from torchdecode.results.records import Alignment
from torchdecode.search.forced.align import force_align
from torchdecode.search.forced.times import StateOwner, timed_words


class Aligner:
    """Finds when each word of a known text was said. Make one with `load`. Threads can share it."""

    def __init__(self, model: AcousticModel, pronouncer: Pronouncer) -> None:
        self._model = model
        self._pronouncer = pronouncer

    @classmethod
    def load(
        cls,
        model: PathLike = DEFAULT,
        *,
        encoder: PathLike | None = None,
        language: str | None = None,
        lexicon: PathLike | None = None,
        device: str | torch.device = "cpu",
    ) -> "Aligner":
        """Load a model as `Recognizer.load` does. A CTC model needs no lexicon, since it spells."""
        found = find_device(device)
        loaded = load_model(model, encoder, language).to(found)
        return cls(loaded, load_pronouncer(loaded.units, loaded.find_lexicon(lexicon)))

    def align(self, audio: Audio | Source, text: str, *, sample_rate: int | None = None) -> Alignment:
        """Align one file, or mono samples with their `sample_rate`, to a text with any capitals and punctuation."""
        if isinstance(audio, str | os.PathLike):
            audio = Source(Path(audio).stem, os.fspath(audio))
        source = audio if isinstance(audio, Source) else None
        samples = load_audio(audio, sample_rate, self._model.sample_rate)
        duration = len(samples) / self._model.sample_rate
        words = spoken_words(text, self._pronouncer)
        owners = self._owners(samples, words) if words else []
        if owners is None:
            cause = f"{duration:.2f} s of audio is too short for its text of {len(words)} words"
            raise source.error(cause) if source else ArgumentError(cause)
        self._warn_of_oov_words(words, source or "the text")
        times = [round(min(frame * self._model.frame_seconds, duration), 6) for frame in range(len(owners) + 1)]
        timed = timed_words(words, owners, times)
        return Alignment(id=source.id if source else None, text=text, words=timed, duration=duration)

    @torch.inference_mode()
    def _owners(self, samples: Samples, words: list[SpokenWord]) -> list[StateOwner] | None:
        path = force_align(self._model.units, words, self._model.score_lazily([samples]).searchable())
        return path.owners if path else None

    def _warn_of_oov_words(self, words: list[SpokenWord], origin: object) -> None:
        if unknown := [word.text for word in words if not word.variants]:
            lack = "beyond the model's letters" if self._pronouncer.spells else "not in the lexicon"
            warn_of_words(f"{origin}: {lack}, so aligned by sound alone", unknown)
        warn_of_guesses(origin, words)
