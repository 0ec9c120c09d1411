"""Fills the cache ahead of time, by doing each kind of work once on a moment of noise."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.base.errors import TorchdecodeWarning
from torchdecode.recognition.aligner import Aligner
from torchdecode.recognition.recognizer import Recognizer
from torchdecode.recognition.spotter import Spotter
from torchdecode.recognition.word_recognizer import IsolatedRecognizer
from torchdecode.search.choice import search_names

_SECONDS = 4  # Enough for a stream to settle.
_OF_A_MODEL = ("model", "encoder", "language", "lexicon")


def rehearse(options: dict[str, Any], *, everything: bool) -> None:
    """options: of `Recognizer.load`."""
    with warnings.catch_warnings():
        recognizer = Recognizer.load(**options)
        warnings.simplefilter("ignore", TorchdecodeWarning)  # From here on, they would be about the noise.
        rate = recognizer.model.sample_rate
        noise = np.random.default_rng(0).normal(0, 0.1, _SECONDS * rate).astype(np.float32)
        for one in (recognizer, *(_other_searches(options) if everything else ())):
            (transcript,) = one.transcribe(noise, sample_rate=rate, nbest=2)
            _ = transcript.words, transcript.graph
        stream = recognizer.stream(rate)
        stream.feed(noise)
        stream.finish()

        model = {name: value for name, value in options.items() if name in _OF_A_MODEL}
        pronouncer = recognizer.decoder.runner.space.pronouncer
        word = next(iter(pronouncer.lexicon)).word if pronouncer.lexicon else _a_letter(recognizer)
        Aligner.load(**model).align(noise, word, sample_rate=rate)
        Spotter.load([word], **model).spot(noise, sample_rate=rate)
        if everything and recognizer.model.units.KIND == Topology.KIND:
            IsolatedRecognizer.load(**model).transcribe(noise[:rate], sample_rate=rate)


def _other_searches(options: dict[str, Any]) -> Iterator[Recognizer]:
    return (Recognizer.load(**options, search=search) for search in search_names() if search != "beam")


def _a_letter(recognizer: Recognizer) -> str:
    letters = (name.strip("▁Ġ#") for name in recognizer.model.units.unit_names)
    return next(letter for letter in letters if letter.isalpha())
