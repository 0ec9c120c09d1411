"""From audio and its text to the times of words and phones."""

import math
import os
import warnings
from pathlib import Path

import torch

from torchdecode.acoustic.model import AcousticModel
from torchdecode.alignment.sentence import SentenceGraph
from torchdecode.alignment.spelling import Pronouncer
from torchdecode.audio.read import Audio, load_audio
from torchdecode.defaults import DEFAULT, PathLike, locate
from torchdecode.errors import ArgumentError, FileError, TorchdecodeWarning
from torchdecode.formats.lexicon import read_lexicon
from torchdecode.formats.sphinx.model import read_model
from torchdecode.kernels.gpu import find_device
from torchdecode.results import Alignment
from torchdecode.trellis.graphs import Graphs
from torchdecode.trellis.passes import ForwardPass


class Aligner:
    """Finds when each word of a known text was said. Make one with `load`. Threads can share it."""

    def __init__(self, model: AcousticModel, pronouncer: Pronouncer) -> None:
        self._model, self._pronouncer = model, pronouncer

    @classmethod
    def load(
        cls, model: PathLike = DEFAULT, *, lexicon: PathLike = DEFAULT, device: str | torch.device = "cpu"
    ) -> "Aligner":
        """Load "en-us" or a Sphinx model folder, and a lexicon for it."""
        found = find_device(device)
        acoustic_model = read_model(locate(model, "model")).to(found)
        return cls(acoustic_model, Pronouncer(read_lexicon(locate(lexicon, "lexicon"), acoustic_model.topology.phones)))

    @torch.inference_mode()
    def align(self, audio: Audio, text: str, *, sample_rate: int | None = None) -> Alignment:
        """Align one file, or mono samples with their `sample_rate`, to a text with any capitals and punctuation."""
        path = Path(audio) if isinstance(audio, str | os.PathLike) else None
        samples, words = load_audio(audio, sample_rate, self._model.sample_rate), self._pronouncer.words(text)
        duration, batch = len(samples) / self._model.sample_rate, self._model.score_lazily([samples])
        sentence = SentenceGraph(self._model.topology, words)
        forward = ForwardPass(Graphs.pad([sentence.graph]), batch, log_sum=False)
        score = forward.score.item()
        if words and score == -math.inf:
            cause = f"{duration:.2f} s of audio is too short for its text of {len(words)} words"
            raise FileError(path, cause) if path else ArgumentError(cause)
        if unknown := [word.text for word in words if not word.pronunciations]:
            message = f"{path or 'the text'}: not in the lexicon, so aligned by sound alone: {' '.join(unknown)}"
            warnings.warn(message, TorchdecodeWarning, stacklevel=3)
        times = [round(min(frame * self._model.frame_seconds, duration), 6) for frame in range(batch.frames + 1)]
        timed = sentence.timed_words(forward.best_path()[0, : batch.frames].tolist(), times) if words else ()
        return Alignment(id=path.stem if path else None, text=text, words=timed, duration=duration)
