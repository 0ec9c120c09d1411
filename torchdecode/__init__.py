"""Speech, or any model's acoustic scores, to words."""

import importlib
from typing import TYPE_CHECKING

from torchdecode.errors import ArgumentError, FileError, TorchdecodeError, TorchdecodeWarning
from torchdecode.results import Alignment, Sentence, Transcript, Word

if TYPE_CHECKING:
    from torchdecode.adapter import adapt
    from torchdecode.aligner import Aligner
    from torchdecode.compat import ctc_decoder
    from torchdecode.decoder import Decoder
    from torchdecode.formats.graphs import read_graph, write_graph
    from torchdecode.graph.rescore import rerank
    from torchdecode.graph.word_graph import WordGraph
    from torchdecode.isolated import IsolatedRecognizer
    from torchdecode.jobs.job import run_job
    from torchdecode.language_model import LanguageModel
    from torchdecode.pronunciations import pronounce
    from torchdecode.recognizer import Recognizer
    from torchdecode.scoring import word_errors
    from torchdecode.trainer import train

__all__ = [
    "Aligner",
    "Alignment",
    "ArgumentError",
    "Decoder",
    "FileError",
    "IsolatedRecognizer",
    "LanguageModel",
    "Recognizer",
    "Sentence",
    "TorchdecodeError",
    "TorchdecodeWarning",
    "Transcript",
    "Word",
    "WordGraph",
    "adapt",
    "ctc_decoder",
    "pronounce",
    "read_graph",
    "rerank",
    "run_job",
    "train",
    "word_errors",
    "write_graph",
]

# Imported on first use, so that `torchdecode --help` does not wait for torch.
_HOMES = {
    "Aligner": "aligner",
    "Decoder": "decoder",
    "IsolatedRecognizer": "isolated",
    "LanguageModel": "language_model",
    "Recognizer": "recognizer",
    "WordGraph": "graph.word_graph",
    "adapt": "adapter",
    "ctc_decoder": "compat",
    "pronounce": "pronunciations",
    "read_graph": "formats.graphs",
    "rerank": "graph.rescore",
    "run_job": "jobs.job",
    "train": "trainer",
    "word_errors": "scoring",
    "write_graph": "formats.graphs",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
