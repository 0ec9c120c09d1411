"""From words with pauses between them to a list of candidates for each."""

import dataclasses
import functools
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.load import load_hmm
from torchdecode.audio.read import Audio, load_audio
from torchdecode.audio.sources import each_recording
from torchdecode.audio.sources.source import Source
from torchdecode.audio.vad import find_words
from torchdecode.base.defaults import DEFAULT, PathLike, checkpoint
from torchdecode.base.errors import ArgumentError, checked_count
from torchdecode.language.lm.model import LanguageModel
from torchdecode.results.records import Candidate, Effort, Transcript
from torchdecode.search.isolated import sentence
from torchdecode.search.isolated.counts import FEATURES, SyllableModel
from torchdecode.search.isolated.listers import BeamLister, ExhaustiveLister, Lister, SyllabicLister, SyllabicOptions
from torchdecode.search.isolated.load import load_one_word_space, load_vocabulary
from torchdecode.search.isolated.vocabulary import Vocabulary
from torchdecode.search.isolated.word_scores import Cepstra, with_noise_floor
from torchdecode.search.options import SearchOptions

SEARCHES = ("syllabic", "exhaustive", "beam")
LONGEST_WORD = 5.0  # Seconds. A longer stretch without a pause is no word, and is left out.

_MARGIN = 0.07  # Seconds beyond the end points, for weak fricatives and bursts.


class IsolatedRecognizer:
    """Recognises words that are spoken one at a time. Make one with `load`. Threads can share it."""

    def __init__(self, model: GmmModel, vocabulary: Vocabulary, lister: Lister, usual: Any, rescore: Any) -> None:
        self._model, self._vocabulary, self._lister = model, vocabulary, lister
        self._usual, self._rescore = usual, rescore

    @classmethod
    def load(
        cls,
        model: PathLike = DEFAULT,
        *,
        lexicon: PathLike | None = None,
        lm: PathLike | LanguageModel | None = None,
        lm_weight: float = SearchOptions.lm_weight,
        search: str = "syllabic",
        **settings: Any,
    ) -> "IsolatedRecognizer":
        """Load an HMM, and a lexicon whose words are all equally likely.

        lm: picks the best sentence through the words' lists.
        search: "syllabic", "exhaustive" or "beam".
        settings: of the syllabic search: rough_score, short_list and max_extensions.
        """
        if search not in SEARCHES:
            raise ArgumentError(f"search must be one of {', '.join(SEARCHES)}, got {search!r}")
        for name in settings:
            if search != "syllabic" or name not in (field.name for field in dataclasses.fields(SyllabicOptions)):
                raise ArgumentError(f"{name} is not a setting of the {search} search")
        options, lm_weight = SyllabicOptions(**settings), SearchOptions(lm_weight=lm_weight).lm_weight
        loaded, syllables = load_hmm(model), SyllableModel.read(checkpoint("syllables"))
        topology, path = loaded.topology, loaded.find_lexicon(lexicon)
        vocabulary = load_vocabulary(topology, path)
        lister: Lister
        if search == "beam":
            lister = BeamLister(topology, vocabulary, load_one_word_space(topology, path, vocabulary))
        elif search == "exhaustive":
            lister = ExhaustiveLister(topology, vocabulary)
        else:
            lister = SyllabicLister(topology, vocabulary, syllables, options)
        usual = torch.from_numpy(syllables.usual_cepstra) if model == DEFAULT else None
        lm = lm if lm is None or isinstance(lm, LanguageModel) else LanguageModel.load(lm)
        return cls(loaded, vocabulary, lister, usual, lm and functools.partial(lm.rescore, lm_weight=lm_weight))

    def transcribe(
        self, audio: Audio | Iterable[Audio], *, sample_rate: int | None = None, nbest: int = 1
    ) -> list[Transcript]:
        """Take audio as `Recognizer.transcribe` does. Each word of a transcript has up to `nbest` `candidates`."""
        count = checked_count(nbest)
        return [self._transcribe(recording, sample_rate, count) for recording in each_recording(audio)]

    def _transcribe(self, recording: object, sample_rate: int | None, nbest: int) -> Transcript:
        samples = load_audio(recording, sample_rate, self._model.sample_rate)
        heard, seconds, paths, capped_frames = [], 0.0, 0, 0
        for start, end, scores, speech in self._words(samples):
            candidates, frames = tuple[Candidate, ...](), round((end - start) / self._model.frame_seconds)
            if scores is not None:
                started, listing = time.thread_time(), self._lister.find(scores, speech)
                candidates = sentence.best_candidates(listing, self._vocabulary, max(nbest, sentence.LEAST_LISTED))
                seconds, paths = seconds + time.thread_time() - started, paths + listing.paths_extended
            capped_frames += frames * (scores is None or listing.capped)
            heard.append(sentence.WordSpan(start, end, candidates))
        duration = len(samples) / self._model.sample_rate
        frames = round(duration / self._model.frame_seconds)
        effort = Effort(frames=frames, search_seconds=seconds, capped_frames=capped_frames, paths_extended=paths)
        result = sentence.transcript(heard, duration, effort, nbest, self._rescore)
        return dataclasses.replace(result, id=recording.id if isinstance(recording, Source) else None)

    @torch.inference_mode()
    def _words(self, samples: NDArray[np.float32]) -> list[tuple[float, float, Any, NDArray[np.float32]]]:
        """Return each word's start and end, its scores unless it is too long, and its samples."""
        model, samples = self._model, with_noise_floor(samples)
        cepstra, margin, rate = Cepstra.of(model, samples), round(_MARGIN / model.frame_seconds), model.sample_rate
        spans = find_words(cepstra.loudness(), model.frame_seconds)
        short = [(first, end) for first, end in spans if (end - first) * model.frame_seconds <= LONGEST_WORD]
        scores = cepstra.scores([slice(max(first - margin, 0), end + margin) for first, end in short], self._usual)
        words, own = [], dict(zip(short, scores, strict=True))
        for span in spans:
            start, end = (round(min(frame * model.frame_seconds, len(samples) / rate), 6) for frame in span)
            speech = load_audio(samples[round(start * rate) : round(end * rate)], rate, FEATURES.sample_rate)
            words.append((start, end, own.get(span), speech))
        return words
