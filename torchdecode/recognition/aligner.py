"""From audio and its text to the times of words and phones."""

import dataclasses
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch

from torchdecode.acoustic.load import load_model
from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.read import Audio
from torchdecode.audio.sources.source import Source, chosen_channel
from torchdecode.base.calibration import probability
from torchdecode.base.defaults import DEFAULT, PathLike
from torchdecode.base.errors import ArgumentError, FileError, warn
from torchdecode.base.files.text import TextFile
from torchdecode.base.progress import Progress
from torchdecode.language.lexicon.look_up import warn_of_guesses, warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer, SpokenWord, load_pronouncer
from torchdecode.language.speak import ReadWord, read_text
from torchdecode.results.files.cue_files import read_cue_file
from torchdecode.results.records import AlignedWord, Alignment, Span
from torchdecode.results.retiming import retimed, script_of
from torchdecode.search.forced.columns import ExtraColumns
from torchdecode.search.forced.findings import Findings, Found
from torchdecode.search.forced.follow import Follower
from torchdecode.search.recording_scores import RecordingScores
from torchdecode.search.transducer.frame_scores import with_frame_scores

_FASTEST_SPEECH = 8  # Words in a second.
_FEW_WORDS = 0.4  # Of a text. With fewer found, and in so little of the speech, it is another recording's.
_LITTLE_SPEECH = 0.3  # Against the unwritten.
_NOTABLE_SECONDS = 0.7  # Of unwritten speech. Less may be a cough.
_NAMED_PLACES = 3
_QUOTED_WORDS = 4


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
        precision: str | None = None,
        lexicon: PathLike | None = None,
        device: str | torch.device = "cpu",
    ) -> "Aligner":
        """Load a model as `Recognizer.load` does. A CTC model needs no lexicon, since it spells."""
        loaded = with_frame_scores(load_model(model, encoder, language, precision, device))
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
        read = read_text(text, self._pronouncer)
        words = [word.parts[0]._replace(guessed=any(part.guessed for part in word.parts)) for word in read]
        recording = RecordingScores(self._model, audio, sample_rate, trims_whole=False)
        follower = self._follow(recording, [part for word in read for part in word.parts], loose)
        found, unwritten = _by_word(follower.findings, read)
        duration = recording.duration

        required = [number for number, word in enumerate(words) if not word.is_optional]
        if not loose and len(required) > _FASTEST_SPEECH * duration and not found.keys() >= set(required):
            cause = f"{duration:.2f} s of audio is too short for its text of {len(words)} words"
            raise source.error(cause) if source else ArgumentError(cause)
        self._warn_of_oov_words([words[number] for number in found], source or "the text")
        _warn_of_mismatches(source or "the audio", words, *_by_word(follower.fitting, read), loose=loose)
        return Alignment(
            id=source.id if source else None,
            channel=chosen_channel(source),
            text=text,
            words=tuple(self._timed(words, found, duration)),
            duration=duration,
            unwritten=tuple(dataclasses.replace(span, end=min(span.end, duration)) for span in unwritten),
        )

    def retime(
        self, audio: Audio | Source, subtitles: PathLike, *, sample_rate: int | None = None, loose: bool = False
    ) -> str:
        """Return the content of an SRT, WebVTT or LRC file, with the times at which its cues were said."""
        path = Path(subtitles)
        if not (file := read_cue_file(TextFile(path))):
            raise FileError(path, "expected SRT, WebVTT or LRC")
        alignment = self.align(audio, script_of(file.cues), sample_rate=sample_rate, loose=loose)
        return file.retimed(retimed(file.cues, alignment)) + "\n"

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


def _by_word(findings: Findings, words: Sequence[ReadWord]) -> tuple[dict[int, Found], list[Span]]:
    """Put the parts of each word together again. It was said if any of them was."""
    found_parts, unwritten = findings.account()
    owners = [number for number, word in enumerate(words) for _ in word.parts]
    found = {}
    for number, group in itertools.groupby(found_parts.values(), lambda part: owners[part.number]):
        parts = list(group)
        phones = tuple(phone for part in parts for phone in part.phones)
        found[number] = Found(number, phones, max(part.shortfall for part in parts))
    return found, unwritten


def _warn_of_mismatches(
    origin: object, words: Sequence[SpokenWord], found: Mapping[int, Found], unwritten: list[Span], *, loose: bool
) -> None:
    """Tell the user where a text does not fit its recording."""
    required = sum(not word.is_optional for word in words)
    places = sorted(_places(words, found, unwritten))
    named = "; ".join(f"at {time:.1f} s {what}" for time, what in places[:_NAMED_PLACES])
    more = f"; and in {len(places) - _NAMED_PLACES} more places" if len(places) > _NAMED_PLACES else ""
    details = "" if loose else f": {named}{more}. If the text is inexact, give --loose, or loose=True in Python"

    spoken_seconds = _seconds([word.span for word in found.values()])
    if len(found) < _FEW_WORDS * required and spoken_seconds <= _LITTLE_SPEECH * _seconds(unwritten):
        cause = f"only {len(found)} of the {len(words)} words fit, so the text seems to belong to another recording"
    elif places and not loose:
        cause = "the text fits badly"
    else:
        return
    warn(f"{origin}: {cause}{details}")


def _places(
    words: Sequence[SpokenWord], found: Mapping[int, Found], unwritten: list[Span]
) -> Iterator[tuple[float, str]]:
    for span in unwritten:
        if span.end - span.start >= _NOTABLE_SECONDS:
            yield span.start, f"{span.end - span.start:.1f} s of speech has no text"
    time = 0.0
    first = 0
    for number in [*found, len(words)]:
        if unsaid := [word.text for word in words[first:number] if not word.is_optional]:
            quoted = " ".join(unsaid[:_QUOTED_WORDS]) + " ..." * (len(unsaid) > _QUOTED_WORDS)
            yield time, f'"{quoted}" is not heard'
        time = found[number].span.end if number in found else time
        first = number + 1


def _seconds(spans: list[Span]) -> float:
    return sum(span.end - span.start for span in spans)
