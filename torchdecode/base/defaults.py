"""The default model, lexicon and LM: the en-us data files of the pocketsphinx wheel."""

import importlib.util
import os
from pathlib import Path
from typing import Final, Literal

from torchdecode.base.errors import TorchdecodeError

PathLike = str | os.PathLike[str]
Channel = int | Literal["each"] | None  # From 0. None mixes them.

DEFAULT = "en-us"
NEURAL = "en-us-neural"  # Our own head for Whisper's encoder, with the lexicon and the LM of the default.
LARGE = "en-us-large"  # The same for the encoder of Parakeet TDT v3.
OWN_MODELS = (DEFAULT, NEURAL, LARGE)
EACH: Final = "each"  # As a channel: all of them, heard apart.
PRECISIONS = ("int8", "float32", "bfloat16", "float16")
NO_LM = "none"  # As an LM: not even the one that comes with a CTC model.
# The least and the most. Short pieces follow a change of speaker, and long ones are normalised better.
PIECE_SECONDS = (2.0, 12.0)
PLAIN_BATCH_SIZE = 32  # Recordings at once, where there are no CUDA processors to go by.
DEFAULT_FRAME_SECONDS = 0.02  # Of CTC scores: that of the wav2vec2 family.
DEFAULT_PAUSE = 0.7  # Seconds that end an utterance in a stream.
DEFAULT_THRESHOLD = 0.5  # The least confidence of a keyword's hit.
_FILES = {"model": "en-us", "lexicon": "cmudict-en-us.dict", "lm": "en-us.lm.bin", "phone_lm": "en-us-phone.lm.bin"}


def locate(name: PathLike, kind: Literal["model", "lexicon", "lm", "phone_lm"]) -> Path:
    """Return the path that a user means. The string "en-us" is always the default; "./en-us" is a path."""
    if kind == "model" and name in (NEURAL, LARGE):
        return checkpoint(str(name))
    if name != DEFAULT:
        return Path(name)
    package = importlib.util.find_spec("pocketsphinx")  # Finds it without loading its extension.
    if package is None or package.origin is None:
        raise TorchdecodeError(f"the {DEFAULT} {kind} comes with the pocketsphinx package, which is not installed")
    return Path(package.origin).parent / "model" / DEFAULT / _FILES[kind]


def checkpoint(name: str) -> Path:
    """Return one of our own models: it lies in the package once installed, and beside it in a clone."""
    package = Path(__file__).parents[1]
    folder = package / "checkpoints" if (package / "checkpoints").is_dir() else package.parent / "checkpoints"
    return folder / f"{name}.safetensors"
