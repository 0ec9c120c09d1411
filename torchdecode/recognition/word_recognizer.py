"""From words with pauses between them to a list of candidates for each."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple, Unpack

import numpy as np
import torch
from numpy.typing import NDArray

from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.load import load_gmm
from torchdecode.audio.read import Audio, load_audio
from torchdecode.audio.sources import each_recording
from torchdecode.audio.sources.source import Source
from torchdecode.audio.vad import find_words
from torchdecode.base.defaults import DEFAULT, PathLike, checkpoint
from torchdecode.base.errors import ArgumentError, checked_count
from torchdecode.base.settings import checked_lm_weight, one_of
from torchdecode.language.lm.model import LanguageModel, as_language_model
from torchdecode.results.lattice.word_graph import WordGraph
from torchdecode.results.records import Effort, Transcript
from torchdecode.search.isolated import sentence
from torchdecode.search.isolated.counts import FEATURES, SyllableModel
from torchdecode.search.isolated.listers import BeamLister, ExhaustiveLister, Lister, SyllabicLister
from torchdecode.search.isolated.load import load_one_word_space, load_vocabulary
from torchdecode.search.isolated.options import ISOLATED_SEARCHES, SyllabicOptions
from torchdecode.search.isolated.vocabulary import Vocabulary
from torchdecode.search.isolated.word_scores import Cepstra, with_noise_floor
from torchdecode.search.keywords import SyllabicSettings
from torchdecode.search.options import SearchOptions

LONGEST_WORD = 5.0  # Seconds. A longer stretch without a pause is no word, and is left out.

_MARGIN = 0.07  # Seconds beyond the end points, for weak fricatives and bursts.


class CutWord(NamedTuple):
    """What lies between two pauses."""

    start: float
    end: float
    scores: NDArray[np.float32] | None  # (frame, state), unless it is too long
    samples: NDArray[np.float32]  # At the rate of the syllable counter.


class IsolatedRecognizer:
    """Recognises words that are spoken one at a time. Make one with `load`. Threads can share it."""

    def __init__(
        self,
        model: GmmModel,
        vocabulary: Vocabulary,
        lister: Lister,
        usual_cepstra: torch.Tensor | None,
        rescore: Callable[[WordGraph], WordGraph] | None,
    ) -> None:
        self._model = model
        self._vocabulary = vocabulary
        self._lister = lister
        self._usual_cepstra = usual_cepstra
        self._rescore = rescore

    @classmethod
    def load(
        cls,
        model: PathLike = DEFAULT,
        *,
        lexicon: PathLike | None = None,
        lm: PathLike | LanguageModel | None = None,
        lm_weight: float = SearchOptions.lm_weight,
        search: str = "syllabic",
        **settings: Unpack[SyllabicSettings],
    ) -> "IsolatedRecognizer":
        """Load an HMM, and a lexicon whose words are all equally likely.

        lm: picks the best sentence through the words' lists.
        search: "syllabic", "exhaustive" or "beam".
        settings: of the syllabic search: rough_score, short_list and max_extensions.
        """
        one_of(ISOLATED_SEARCHES).check("search", search)
        for name in settings:
            if search != "syllabic" or name not in SyllabicOptions.settings():
                raise ArgumentError(f"{name} is not a setting of the {search} search")
        options = SyllabicOptions(**settings)
        checked_lm_weight(lm_weight)

        loaded = load_gmm(model)
        syllables = SyllableModel.read(checkpoint("syllables"))
        topology = loaded.topology
        path = loaded.find_lexicon(lexicon)
        vocabulary = load_vocabulary(topology, path)
        lister: Lister
        if search == "beam":
            lister = BeamLister(topology, vocabulary, load_one_word_space(topology, path, vocabulary))
        elif search == "exhaustive":
            lister = ExhaustiveLister(topology, vocabulary)
        else:
            lister = SyllabicLister(topology, vocabulary, syllables, options)
        usual = torch.from_numpy(syllables.usual_cepstra) if model == DEFAULT else None
        rescore = None if lm is None else functools.partial(as_language_model(lm).rescore, lm_weight=lm_weight)
        return cls(loaded, vocabulary, lister, usual, rescore)

    def transcribe(
        self, audio: Audio | Iterable[Audio | Source], *, sample_rate: int | None = None, nbest: int = 1
    ) -> list[Transcript]:
        """Take audio as `Recognizer.transcribe` does. Each word of a transcript has up to `nbest` `candidates`."""
        count = checked_count(nbest)
        return [self._transcribe(recording, sample_rate, count) for recording in each_recording(audio)]

    def _transcribe(self, recording: object, sample_rate: int | None, nbest: int) -> Transcript:
        samples = load_audio(recording, sample_rate, self._model.sample_rate)
        spans = []
        seconds = 0.0
        paths = capped_frames = 0
        for word in self._cut_words(samples):
            frames = round((word.end - word.start) / self._model.frame_seconds)
            if word.scores is None:
                spans.append(sentence.WordSpan(word.start, word.end, ()))
                capped_frames += frames
                continue
            started = time.thread_time()
            listing = self._lister.find(word.scores, word.samples)
            candidates = sentence.best_candidates(listing, self._vocabulary, max(nbest, sentence.LEAST_LISTED))
            seconds += time.thread_time() - started
            spans.append(sentence.WordSpan(word.start, word.end, candidates))
            paths += listing.paths_extended
            capped_frames += frames if listing.capped else 0

        duration = len(samples) / self._model.sample_rate
        all_frames = round(duration / self._model.frame_seconds)
        effort = Effort(frames=all_frames, search_seconds=seconds, capped_frames=capped_frames, paths_extended=paths)
        result = sentence.transcript(spans, duration, effort, nbest, self._rescore)
        return dataclasses.replace(result, id=recording.id if isinstance(recording, Source) else None)

    @torch.inference_mode()
    def _cut_words(self, recording: NDArray[np.float32]) -> list[CutWord]:
        frame_seconds = self._model.frame_seconds
        rate = self._model.sample_rate
        samples = with_noise_floor(recording)
        cepstra = Cepstra.of(self._model, samples)
        spans = find_words(cepstra.loudness(), frame_seconds)

        short = [(first, end) for first, end in spans if (end - first) * frame_seconds <= LONGEST_WORD]
        margin = round(_MARGIN / frame_seconds)
        widened = [slice(max(first - margin, 0), end + margin) for first, end in short]
        scores = dict(zip(short, cepstra.scores(widened, self._usual_cepstra), strict=True))

        words = []
        for span in spans:
            start, end = (round(min(frame * frame_seconds, len(samples) / rate), 6) for frame in span)
            speech = load_audio(samples[round(start * rate) : round(end * rate)], rate, FEATURES.sample_rate)
            words.append(CutWord(start, end, scores.get(span), speech))
        return words
