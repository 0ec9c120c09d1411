"""Speech, or any model's acoustic scores, to words."""

import importlib
from typing import TYPE_CHECKING

from torchdecode.errors import ArgumentError, FileError, TorchdecodeError, TorchdecodeWarning
from torchdecode.results import Alignment, Transcript, Word

if TYPE_CHECKING:
    from torchdecode.aligner import Aligner
    from torchdecode.compat import ctc_decoder
    from torchdecode.decoder import Decoder
    from torchdecode.language_model import LanguageModel
    from torchdecode.recognizer import Recognizer
    from torchdecode.scoring import word_errors

__all__ = [
    "Aligner",
    "Alignment",
    "ArgumentError",
    "Decoder",
    "FileError",
    "LanguageModel",
    "Recognizer",
    "TorchdecodeError",
    "TorchdecodeWarning",
    "Transcript",
    "Word",
    "ctc_decoder",
    "word_errors",
]

# Imported on first use, so that `torchdecode --help` does not wait for torch.
_HOMES = {
    "Aligner": "aligner",
    "Decoder": "decoder",
    "LanguageModel": "language_model",
    "Recognizer": "recognizer",
    "ctc_decoder": "compat",
    "word_errors": "scoring",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
