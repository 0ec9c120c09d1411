"""From words with pauses between them to a list of candidates for each."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterable
from typing import Any, Unpack

import torch

from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.load import load_hmm
from torchdecode.acoustic.model import AcousticModel
from torchdecode.audio.read import Audio, load_audio
from torchdecode.audio.sources import each_recording
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, PathLike, checkpoint
from torchdecode.base.errors import ArgumentError, checked_count
from torchdecode.base.settings import checked_lm_weight, one_of
from torchdecode.language.lm.model import LanguageModel, as_language_model
from torchdecode.results.lattice.word_graph import WordGraph
from torchdecode.results.records import Effort, Transcript
from torchdecode.search.isolated import sentence
from torchdecode.search.isolated.counts import SyllableModel
from torchdecode.search.isolated.cutting import cut_words
from torchdecode.search.isolated.listers import BeamLister, ExhaustiveLister, Lister, SyllabicLister
from torchdecode.search.isolated.options import ISOLATED_SEARCHES, SyllabicOptions
from torchdecode.search.isolated.vocabulary import Vocabulary, load_one_word_space, load_vocabulary
from torchdecode.search.options import SearchOptions
from torchdecode.search.setting_types import SyllabicSettings


class IsolatedRecognizer:
    """Recognises words that are spoken one at a time. Make one with `load`. Threads can share it."""

    def __init__(
        self,
        model: AcousticModel,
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
        encoder: PathLike | None = None,
        lexicon: PathLike | None = None,
        lm: PathLike | LanguageModel | None = None,
        lm_weight: float = SearchOptions.lm_weight,
        search: str = "syllabic",
        **settings: Unpack[SyllabicSettings],
    ) -> "IsolatedRecognizer":
        """Load an HMM, and a lexicon whose words are all equally likely.

        encoder: as for `Recognizer.load`.
        lm: picks the best sentence through the words' lists.
        search: "syllabic", "exhaustive" or "beam".
        settings: of the syllabic search: rough_score, short_list and max_extensions.
        """
        one_of(ISOLATED_SEARCHES).check("search", search)
        for name in settings:
            if search != "syllabic" or name not in SyllabicOptions.settings():
                raise ArgumentError(f"{name} is not a setting of the {search} search")
        SyllabicOptions(**settings)  # It checks them, before anything slow.
        checked_lm_weight(lm_weight)

        loaded = load_hmm(model, encoder)
        syllables = SyllableModel.read(checkpoint("syllables"))
        topology = loaded.units
        path = loaded.find_lexicon(lexicon)
        assert isinstance(topology, Topology) and path
        vocabulary = load_vocabulary(topology, path)
        lister: Lister
        if search == "beam":
            lister = BeamLister(topology, vocabulary, load_one_word_space(topology, path, vocabulary))
        elif search == "exhaustive":
            lister = ExhaustiveLister(topology, vocabulary)
        else:
            values: dict[str, Any] = {**loaded.profile.isolated_defaults, **settings}
            lister = SyllabicLister(topology, vocabulary, syllables, SyllabicOptions(**values))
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
        for word in cut_words(self._model, samples, self._usual_cepstra):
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
        result = sentence.transcript(spans, duration, effort, nbest, self._rescore, self._model.profile)
        return dataclasses.replace(result, id=recording.id if isinstance(recording, Source) else None)
