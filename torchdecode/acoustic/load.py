"""From a model's name to the model. A new kind of model is one more line in MODEL_KINDS."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch

from torchdecode.acoustic.ctc.hugging_face import is_hugging_face_model, read_ctc_model
from torchdecode.acoustic.hmm.adaptation import apply_adaptation
from torchdecode.acoustic.hmm.checkpoint import is_checkpoint, read_checkpoint
from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.hmm.sphinx.model import read_model
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.hub import refuse_nemo
from torchdecode.acoustic.model import AcousticModel
from torchdecode.acoustic.neural.checkpoint import is_neural_checkpoint, read_neural_checkpoint, read_without_encoder
from torchdecode.acoustic.neural.parakeet.model import read_parakeet
from torchdecode.acoustic.neural.parakeet.shape import kind_of
from torchdecode.acoustic.units import Units
from torchdecode.base.defaults import NEURAL, PRECISIONS, PathLike, locate
from torchdecode.base.errors import ArgumentError
from torchdecode.base.kernels.gpu import find_device
from torchdecode.base.settings import one_of
from torchdecode.base.storage.cache import file_digest


class ModelKind(NamedTuple):
    topology: str  # The KIND of its units, which is known before a slow download.
    recognises: Callable[[PathLike], object]
    read: Callable[..., AcousticModel]  # From its name, and the choices that it takes.
    takes: tuple[str, ...] = ()


# The first that recognises a name reads it. The last takes what is left, and says what a folder lacks.
MODEL_KINDS = [
    ModelKind("HMM", is_neural_checkpoint, read_neural_checkpoint, ("encoder", "precision", "device")),
    ModelKind("HMM", is_checkpoint, read_checkpoint),
    ModelKind("CTC", kind_of, read_parakeet, ("language", "precision", "device")),
    ModelKind("CTC", is_hugging_face_model, read_ctc_model, ("language",)),
    ModelKind("HMM", lambda name: True, read_model),
]
_USES = {
    "encoder": f"an encoder is for a neural checkpoint, such as {NEURAL}",
    "language": "a language is for a CTC model that has several, or for a Parakeet model",
    "precision": "a precision other than float32 is for a Parakeet model or a neural checkpoint",
}


def load_model(
    name: PathLike,
    encoder: PathLike | None = None,
    language: str | None = None,
    precision: str | None = None,
    device: str | torch.device = "cpu",
) -> AcousticModel:
    """Load one of our own by name, a checkpoint, a Sphinx folder, or a Hugging Face model by name or folder."""
    found = find_device(device)
    if precision is not None:
        one_of(PRECISIONS).check("precision", precision)
    kind = _kind_of(name)
    chosen = {"encoder": encoder, "language": language, "precision": precision, "device": found}
    for choice, use in _USES.items():
        if choice not in kind.takes and chosen[choice] not in (None, "float32"):
            raise ArgumentError(f"{use}, and {name} is not one")
    return kind.read(name, **{choice: chosen[choice] for choice in kind.takes}).to(found)


def load_hmm(name: PathLike, encoder: PathLike | None = None) -> AcousticModel:
    kind = _kind_of(name)
    if kind.topology != Topology.KIND:
        raise ArgumentError(f"this needs an HMM, but {name} is a {kind.topology} model")
    return load_model(name, encoder)


def load_phones(name: PathLike, lexicon: PathLike | None) -> tuple[Units, Path | None]:
    """Return an HMM's phones, and the given lexicon or else its own. That takes no encoder."""
    if is_neural_checkpoint(name):
        _, topology, own = read_without_encoder(name)
        return topology, locate(lexicon or own, "lexicon")
    hmm = load_hmm(name)
    return hmm.units, hmm.find_lexicon(lexicon)


def load_gmm(name: PathLike, adaptation: PathLike | None = None, coarse: PathLike | None = None) -> GmmModel:
    model = None if is_neural_checkpoint(name) else load_hmm(name)  # Refused before its encoder is fetched.
    if not isinstance(model, GmmModel):
        raise ArgumentError(f"this needs a model with Gaussian emissions, and {name} is not one")
    if adaptation is not None:
        apply_adaptation(Path(adaptation), gmm_digest(name), model)
    if coarse is not None:
        model.add_coarse(load_gmm(coarse))
    return model


def gmm_digest(name: PathLike) -> str:
    """Identify a model by its Gaussians, wherever its files are."""
    path = locate(name, "model")
    return file_digest(path if is_checkpoint(name) else path / "means")


def _kind_of(name: PathLike) -> ModelKind:
    refuse_nemo(name)
    return next(kind for kind in MODEL_KINDS if kind.recognises(name))
