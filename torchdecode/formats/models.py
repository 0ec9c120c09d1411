"""Tells the kinds of acoustic model apart."""

import re
from pathlib import Path

from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.neural import CtcModel
from torchdecode.defaults import PathLike, locate
from torchdecode.formats.hugging_face import read_ctc_model
from torchdecode.formats.sphinx.model import read_model

Model = AcousticModel | CtcModel

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)


def load_model(name: PathLike) -> Model:
    """Load "en-us", a Sphinx or Hugging Face folder, or `owner/model` from the hub if `owner` is no folder here."""
    path = locate(name, "model")
    is_on_hub = isinstance(name, str) and _HUB_NAME.fullmatch(name) and not Path(name).parent.exists()
    if is_on_hub or ((path / "config.json").is_file() and not (path / "mdef").exists()):
        return read_ctc_model(str(name))
    return read_model(path)
