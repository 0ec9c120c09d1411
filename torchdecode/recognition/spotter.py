"""Finds typed words and phrases in recordings, or in a live stream."""

import array
from collections.abc import Iterable
from numbers import Real

import numpy as np
import torch

from torchdecode.acoustic.load import load_model
from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.read import Audio, LiveAudio
from torchdecode.audio.sources import each_recording
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, DEFAULT_THRESHOLD, PathLike
from torchdecode.base.errors import ArgumentError
from torchdecode.language.hotwords import Hotword, Keywords, parse_keywords
from torchdecode.language.lexicon.pronouncer import Pronouncer, load_pronouncer
from torchdecode.language.phrases import spoken_phrases
from torchdecode.results.records import Hit, Spotted
from torchdecode.search.recording_scores import RecordingScores
from torchdecode.search.spotting.detector import Candidate, Detection, Detector, Keyword, without_overlaps
from torchdecode.search.transducer.frame_scores import with_frame_scores

_SHORT_PAUSE = 0.4  # Seconds of quiet after which a network hears at once what it has held back.
_LONG_PAUSE = 1.0  # Seconds. The rest of such a pause is left out of a live model's normalisation.


class Spotter:
    """Make one with `load`. Threads can share it."""

    def __init__(self, model: AcousticModel, detector: Detector, threshold: float) -> None:
        self._model = model
        self._detector = detector
        self._threshold = threshold

    @classmethod
    def load(
        cls,
        keywords: Keywords,
        model: PathLike = DEFAULT,
        *,
        threshold: float = DEFAULT_THRESHOLD,
        encoder: PathLike | None = None,
        language: str | None = None,
        precision: str | None = None,
        lexicon: PathLike | None = None,
        device: str | torch.device = "cpu",
    ) -> "Spotter":
        """Load a model as `Recognizer.load` does.

        keywords: words and phrases, in a list or a file. They need not be in the lexicon.
        threshold: the least confidence of a hit. With 0, every candidate is one.
        """
        check_threshold(threshold)
        phrases = parse_keywords(keywords)
        loaded = load_model(model, encoder, language, precision, device)
        return spotter_for(loaded, load_pronouncer(loaded.units, loaded.find_lexicon(lexicon)), phrases, threshold)

    def spot(
        self, audio: Audio | Iterable[Audio | Source], *, sample_rate: int | None = None, channel: int | None = None
    ) -> list[Spotted]:
        """Return the hits of each recording, in order. The arguments are those of `Recognizer.transcribe`."""
        return [self._spot(recording, sample_rate) for recording in each_recording(audio, channel)]

    def stream(self, sample_rate: int) -> "KeywordStream":
        """Begin to listen to mono samples that arrive in pieces."""
        return KeywordStream(self._model, Detection(self._detector, self._threshold), sample_rate)

    @torch.inference_mode()
    def _spot(self, audio: object, sample_rate: int | None) -> Spotted:
        recording = RecordingScores(self._model, audio, sample_rate)
        detection = Detection(self._detector, self._threshold)
        candidates = []
        starts = array.array("d")  # Of each frame.
        for scores, times in recording:
            candidates += detection.add(scores)
            starts.extend(times)
        hits = (
            _hit(one, starts[one.first], min(starts[one.end - 1] + self._model.frame_seconds, recording.duration))
            for one in without_overlaps(candidates + detection.finish())
        )
        name = audio.id if isinstance(audio, Source) else None
        return Spotted(id=name, hits=tuple(hits), duration=recording.duration)


def check_threshold(threshold: float) -> None:
    if not (isinstance(threshold, Real) and 0 <= threshold <= 1):
        raise ArgumentError(f"threshold must be between 0 and 1, got {threshold!r}")


def spotter_for(model: AcousticModel, pronouncer: Pronouncer, phrases: list[Hotword], threshold: float) -> Spotter:
    model = with_frame_scores(model).for_short_phrases()
    named = [Keyword(" ".join(word.text for word in words), words) for words in spoken_phrases(phrases, pronouncer)]
    return Spotter(model, Detector(model.units, named, model.profile.spotting, model.frame_seconds), threshold)


class KeywordStream:
    """It comes from `Spotter.stream`. Times count from its first sample."""

    def __init__(self, model: AcousticModel, detection: Detection, sample_rate: int) -> None:
        self._model = model
        self._detection = detection
        self._audio = LiveAudio(sample_rate, model.sample_rate)
        self._scorer = model.live_scorer(_SHORT_PAUSE)
        self._quiet_frames = 0
        self._told_until: dict[str, int] = {}  # For each keyword, the end of its latest hit.
        self._is_finished = False

    def feed(self, samples: Audio) -> tuple[Hit, ...]:
        """Take (sample,) floats between -1 and 1, int16, or bytes of such PCM, and return the hits that are new."""
        return self._new_hits(self._take(self._audio.convert(samples)))

    def finish(self) -> tuple[Hit, ...]:
        """End the stream, and return its last hits."""
        candidates = self._take(self._audio.convert(None)) + self._take(None)
        self._is_finished = True
        return self._new_hits(candidates + self._detection.finish())

    @torch.inference_mode()
    def _take(self, samples: np.ndarray | None) -> list[Candidate]:
        if self._is_finished:
            raise ArgumentError("the stream is finished")
        candidates = []
        for scores in self._scorer.take(samples):
            candidates += self._detection.add(torch.from_numpy(scores))
            self._quiet_frames = self._model.units.count_quiet(scores, self._quiet_frames)
            is_long_pause = self._quiet_frames * self._model.frame_seconds > _LONG_PAUSE
            self._scorer.end_utterance(len(scores), had_words=not is_long_pause)
        return candidates

    def _new_hits(self, candidates: list[Candidate]) -> tuple[Hit, ...]:
        """What has been told stands, even if a surer candidate overlaps it."""
        hits = []
        for one in candidates:
            if one.first >= self._told_until.get(one.keyword, 0):
                self._told_until[one.keyword] = one.end
                hits.append(_hit(one, one.first * self._model.frame_seconds, one.end * self._model.frame_seconds))
        return tuple(hits)


def _hit(candidate: Candidate, start: float, end: float) -> Hit:
    return Hit(keyword=candidate.keyword, start=round(start, 6), end=round(end, 6), confidence=candidate.confidence)
