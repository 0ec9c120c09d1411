"""Speech, or any model's acoustic scores, to words."""

import importlib
from typing import TYPE_CHECKING

from torchdecode.base.errors import ArgumentError, FileError, TorchdecodeError, TorchdecodeWarning
from torchdecode.results.records import Alignment, Hit, JobSummary, Spotted, Transcript, Update, Word
from torchdecode.results.sentence import Sentence

if TYPE_CHECKING:
    from torchdecode.compat import ctc_decoder
    from torchdecode.language.lexicon.pronounce import pronounce
    from torchdecode.language.lm.model import LanguageModel
    from torchdecode.language.lm.rescore import rerank
    from torchdecode.recognition.aligner import Aligner
    from torchdecode.recognition.decoder import Decoder
    from torchdecode.recognition.jobs.job import run_job
    from torchdecode.recognition.recognizer import Recognizer
    from torchdecode.recognition.spotter import Spotter
    from torchdecode.recognition.streaming import Stream
    from torchdecode.recognition.word_recognizer import IsolatedRecognizer
    from torchdecode.results.files.lattices import read_graph, write_graph
    from torchdecode.results.lattice.word_graph import WordGraph
    from torchdecode.results.wer import word_errors
    from torchdecode.training.adapt import adapt
    from torchdecode.training.train import train
    from torchdecode.training.tune import tune

__version__ = "0.1.0"

__all__ = [
    "Aligner",
    "Alignment",
    "ArgumentError",
    "Decoder",
    "FileError",
    "Hit",
    "IsolatedRecognizer",
    "JobSummary",
    "LanguageModel",
    "Recognizer",
    "Sentence",
    "Spotted",
    "Spotter",
    "Stream",
    "TorchdecodeError",
    "TorchdecodeWarning",
    "Transcript",
    "Update",
    "Word",
    "WordGraph",
    "__version__",
    "adapt",
    "ctc_decoder",
    "pronounce",
    "read_graph",
    "rerank",
    "run_job",
    "train",
    "tune",
    "word_errors",
    "write_graph",
]

# Imported on first use, so that `torchdecode --help` does not wait for torch.
_HOMES = {
    "Aligner": "recognition.aligner",
    "Decoder": "recognition.decoder",
    "IsolatedRecognizer": "recognition.word_recognizer",
    "LanguageModel": "language.lm.model",
    "Recognizer": "recognition.recognizer",
    "Spotter": "recognition.spotter",
    "Stream": "recognition.streaming",
    "WordGraph": "results.lattice.word_graph",
    "adapt": "training.adapt",
    "ctc_decoder": "compat",
    "pronounce": "language.lexicon.pronounce",
    "read_graph": "results.files.lattices",
    "rerank": "language.lm.rescore",
    "run_job": "recognition.jobs.job",
    "train": "training.train",
    "tune": "training.tune",
    "word_errors": "results.wer",
    "write_graph": "results.files.lattices",
}


def __getattr__(name: str) -> object:
    if name == "compat":
        return importlib.import_module(f"{__name__}.compat")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
