"""Tells the kinds of acoustic model apart."""

import re
from pathlib import Path

from torchdecode.acoustic.ctc.hugging_face import read_ctc_model
from torchdecode.acoustic.ctc.model import CtcModel
from torchdecode.acoustic.hmm.adaptation import apply_adaptation
from torchdecode.acoustic.hmm.checkpoint import read_checkpoint
from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.hmm.sphinx.model import read_model
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.errors import ArgumentError
from torchdecode.base.storage.cache import file_digest

Model = GmmModel | CtcModel

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)


def load_model(name: PathLike) -> Model:
    """Load "en-us", a checkpoint, a Sphinx or Hugging Face folder, or `owner/model` if `owner` is no folder here."""
    return read_ctc_model(str(name)) if _is_ctc(name) else load_hmm(name)


def load_hmm(name: PathLike, adaptation: PathLike | None = None, coarse: PathLike | None = None) -> GmmModel:
    if _is_ctc(name):
        raise ArgumentError(f"this needs an HMM, but {name} is a CTC model")
    path = locate(name, "model")
    model = read_checkpoint(path) if _is_checkpoint(path) else read_model(path)
    if adaptation is not None:
        apply_adaptation(Path(adaptation), model_digest(name), model)
    if coarse is not None:
        model.add_coarse(load_hmm(coarse))
    return model


def model_digest(name: PathLike) -> str:
    """Identify an HMM by its Gaussians, wherever its files are."""
    path = locate(name, "model")
    return file_digest(path if _is_checkpoint(path) else path / "means")


def _is_checkpoint(path: Path) -> bool:
    return path.is_file() or (path.suffix == ".safetensors" and not path.is_dir())


def _is_ctc(name: PathLike) -> bool:
    path = locate(name, "model")
    is_on_hub = isinstance(name, str) and _HUB_NAME.fullmatch(name) and not Path(name).parent.exists()
    is_folder = (path / "config.json").is_file() and not (path / "mdef").exists()
    return (bool(is_on_hub) or is_folder) and not _is_checkpoint(path)
