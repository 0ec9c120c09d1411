"""From audio and its text to the times of words and phones."""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch

from torchdecode.acoustic.load import load_model
from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.read import Audio
from torchdecode.audio.sources.source import Source
from torchdecode.base.calibration import probability
from torchdecode.base.defaults import DEFAULT, PathLike
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.gpu import find_device
from torchdecode.base.progress import Progress
from torchdecode.language.lexicon.load import load_pronouncer
from torchdecode.language.lexicon.look_up import warn_of_guesses, warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord
from torchdecode.language.written.speak import spoken_words
from torchdecode.recognition.misfits import warn_of_misfits
from torchdecode.recognition.timed_scores import RecordingScores
from torchdecode.results.records import AlignedWord, Alignment
from torchdecode.search.forced.columns import ExtraColumns
from torchdecode.search.forced.findings import Found
from torchdecode.search.forced.follow import Follower

_FASTEST_SPEECH = 8  # Words in a second.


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

    def align(
        self, audio: Audio | Source, text: str, *, sample_rate: int | None = None, loose: bool = False
    ) -> Alignment:
        """Align one file, or samples with their `sample_rate`, to a text as people write it.

        loose: the text may leave out speech, and hold words that nobody said. Otherwise such places get a warning.
        """
        if isinstance(audio, str | os.PathLike):
            audio = Source(Path(audio).stem, os.fspath(audio))
        source = audio if isinstance(audio, Source) else None
        words = spoken_words(text, self._pronouncer)
        recording = RecordingScores(self._model, audio, sample_rate, trims_whole=False)
        follower = self._follow(recording, words, loose)
        found, unwritten = follower.findings.account()
        duration = recording.duration

        required = [number for number, word in enumerate(words) if not word.is_optional]
        if not loose and len(required) > _FASTEST_SPEECH * duration and not found.keys() >= set(required):
            cause = f"{duration:.2f} s of audio is too short for its text of {len(words)} words"
            raise source.error(cause) if source else ArgumentError(cause)
        self._warn_of_oov_words([words[number] for number in found], source or "the text")
        warn_of_misfits(source or "the audio", words, follower.fitting, loose=loose)
        return Alignment(
            id=source.id if source else None,
            text=text,
            words=tuple(self._timed(words, found, duration)),
            duration=duration,
            unwritten=tuple(dataclasses.replace(span, end=min(span.end, duration)) for span in unwritten),
        )

    @torch.inference_mode()
    def _follow(self, recording: RecordingScores, words: list[SpokenWord], loose: bool) -> Follower:
        model = self._model
        fit = model.profile.text_fit
        columns = ExtraColumns(model.units, fit.filler_shortfall)
        follower = Follower(model.units, words, fit, model.frame_seconds, is_strict=not loose)
        progress = Progress("aligning")
        for scores, times in recording:
            follower.add(columns.add(scores), times)
            progress.tell(f"at {times[-1] / 60:.0f} minutes, and word {follower.position:,} of {len(words):,}")
        follower.finish()
        return follower

    def _timed(self, words: Sequence[SpokenWord], found: Mapping[int, Found], duration: float) -> Iterator[AlignedWord]:
        """An unspoken word stands at the end of the spoken one before it."""
        fit = self._model.profile.text_fit
        end = 0.0
        for number, word in enumerate(words):
            own = found.get(number)
            phones = own.phones if own else ()
            if phones and phones[-1].end > duration:
                phones = (*phones[:-1], dataclasses.replace(phones[-1], end=round(duration, 6)))
            start = phones[0].start if phones else end
            end = phones[-1].end if phones else end
            yield AlignedWord(
                word=word.text,
                start=start,
                end=end,
                phones=phones,
                known=bool(word.variants) and not word.guessed,
                spoken=own is not None,
                confidence=probability(fit.confidence_slope * (fit.even_shortfall - own.shortfall)) if own else 0.0,
            )

    def _warn_of_oov_words(self, words: list[SpokenWord], origin: object) -> None:
        if unknown := [word.text for word in words if not word.variants]:
            lack = "beyond the model's letters" if self._pronouncer.spells else "not in the lexicon"
            warn_of_words(f"{origin}: {lack}, so aligned by sound alone", unknown)
        warn_of_guesses(origin, words)
