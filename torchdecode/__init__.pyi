# The public names. `__init__.py` reads this file, and imports each on first use.

from . import compat as compat
from .base.errors import ArgumentError, FileError, TorchdecodeError, TorchdecodeWarning
from .compat import ctc_decoder
from .language.lexicon.pronounce import pronounce
from .language.lm.model import LanguageModel
from .language.lm.rescore import rerank
from .recognition.aligner import Aligner
from .recognition.decoder import Decoder
from .recognition.jobs.job import run_job
from .recognition.recognizer import Recognizer
from .recognition.spotter import Spotter
from .recognition.streaming import Stream
from .recognition.word_recognizer import IsolatedRecognizer
from .results.files.lattices import read_graph, write_graph
from .results.lattice.word_graph import WordGraph
from .results.records import Alignment, Hit, JobSummary, Spotted, Transcript, Update, Word
from .results.sentence import Sentence
from .scoring.wer import word_errors
from .training.adapt import adapt
from .training.train import train
from .training.tune import tune

__version__: str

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
