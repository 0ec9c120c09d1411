"""From audio and its text to the times of words and phones."""

import math
import os
from pathlib import Path

import torch

from torchdecode.acoustic.ctc.model import CtcModel
from torchdecode.acoustic.load import Model, load_model
from torchdecode.audio.read import Audio, load_audio
from torchdecode.audio.sources.source import Source
from torchdecode.base.defaults import DEFAULT, PathLike, locate
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.gpu import find_device
from torchdecode.language.lexicon.load import load_pronouncer
from torchdecode.language.lexicon.look_up import spoken_words, warn_of_guesses, warn_of_words
from torchdecode.language.lexicon.pronouncer import Pronouncer
from torchdecode.results.records import Alignment
from torchdecode.search.forced.ctc import TokenGraph
from torchdecode.search.forced.hmm import SentenceGraph
from torchdecode.search.forced.times import timed_words
from torchdecode.search.trellis.graphs import Graphs
from torchdecode.search.trellis.passes import ForwardPass


class Aligner:
    """Finds when each word of a known text was said. Make one with `load`. Threads can share it."""

    def __init__(self, model: Model, pronouncer: Pronouncer) -> None:
        self._model, self._pronouncer = model, pronouncer

    @classmethod
    def load(
        cls, model: PathLike = DEFAULT, *, lexicon: PathLike | None = None, device: str | torch.device = "cpu"
    ) -> "Aligner":
        """Load a model as `Recognizer.load` does. A CTC model needs no lexicon, since it spells."""
        found = find_device(device)
        loaded = load_model(model).to(found)
        if isinstance(loaded, CtcModel):
            return cls(loaded, load_pronouncer(loaded.tokens, None if lexicon is None else locate(lexicon, "lexicon")))
        return cls(loaded, load_pronouncer(loaded.topology, loaded.find_lexicon(lexicon)))

    def align(self, audio: Audio, text: str, *, sample_rate: int | None = None) -> Alignment:
        """Align one file, or mono samples with their `sample_rate`, to a text with any capitals and punctuation."""
        recording = Source(Path(audio).stem, os.fspath(audio)) if isinstance(audio, str | os.PathLike) else audio
        return self._align(recording, text, sample_rate)

    @torch.inference_mode()
    def _align(self, audio: object, text: str, sample_rate: int | None) -> Alignment:
        source = audio if isinstance(audio, Source) else None
        samples, words = load_audio(audio, sample_rate, self._model.sample_rate), spoken_words(text, self._pronouncer)
        duration, batch = len(samples) / self._model.sample_rate, self._model.score_lazily([samples])
        sentence: TokenGraph | SentenceGraph
        if isinstance(self._model, CtcModel):
            sentence = TokenGraph(self._model.tokens, words)
            batch = sentence.add_columns(batch)
        else:
            sentence = SentenceGraph(self._model.topology, words)
        forward = ForwardPass(Graphs.pad([sentence.graph]), batch, log_sum=False)
        score = forward.score.item()
        if words and score == -math.inf:
            cause = f"{duration:.2f} s of audio is too short for its text of {len(words)} words"
            raise source.error(cause) if source else ArgumentError(cause)
        if unknown := [word.text for word in words if not word.variants]:
            lack = "beyond the model's letters" if self._pronouncer.spells else "not in the lexicon"
            warn_of_words(f"{source or 'the text'}: {lack}, so aligned by sound alone", unknown)
        warn_of_guesses(source or "the text", words)
        times = [round(min(frame * self._model.frame_seconds, duration), 6) for frame in range(batch.frames + 1)]
        states = forward.best_path()[0, : batch.frames].tolist() if words else []
        timed = timed_words(words, (sentence.places[state] for state in states), times)
        return Alignment(id=source.id if source else None, text=text, words=timed, duration=duration)
