"""Our own acoustic models: one file with the front end's settings, the HMMs and the lexicon."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import torch

from torchdecode.acoustic.features.front_end import FrontEndOptions
from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.hmm.topology import SILENCE, Position
from torchdecode.acoustic.hmm.trained import KINDS, Emissions, Hmms, TrainedModel
from torchdecode.acoustic.hmm.tying import DEPTH, MOST_PHONES, Tying
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.storage.arrays import (
    Arrays,
    damage_reported,
    map_arrays,
    pack_strings,
    store_arrays,
    unpack_strings,
)

_KIND = "torchdecode acoustic model"
_VERSION = 1
_LEXICON = "lexicon_"
_EMISSION_TENSORS = ("weights", "means", "spread")
_LARGEST_SCALE = 1000  # Far beyond any that training gives.


def write_checkpoint(path: Path, model: TrainedModel, lexicon: Arrays) -> None:
    settings = json.dumps({"front_end": dataclasses.asdict(model.front_end), "scale": model.scale})
    arrays = {"settings": pack_strings([settings]), "phones": pack_strings(model.phones), **pack_hmms(model.hmms)}
    store_arrays(path, arrays | {_LEXICON + name: one for name, one in lexicon.items()}, _KIND, _VERSION)


def is_checkpoint(name: PathLike) -> bool:
    path = locate(name, "model")
    return path.is_file() or (path.suffix == ".safetensors" and not path.is_dir())


def read_checkpoint(name: PathLike) -> GmmModel:
    path = Path(name)
    arrays = map_arrays(path, _KIND, _VERSION)
    with damage_reported(path):
        settings = json.loads(arrays["settings"].tobytes())
        trained = TrainedModel(
            front_end=FrontEndOptions(**settings["front_end"]),
            phones=tuple(unpack_strings(arrays["phones"])),
            hmms=unpack_hmms(arrays),
            scale=settings["scale"],
        )
        _check(trained)
        model = trained.build()
    model.checkpoint = path
    return model


def read_lexicon_arrays(path: Path) -> tuple[list[str], Arrays]:
    """Return a checkpoint's phones, and the arrays of its lexicon."""
    arrays = map_arrays(path, _KIND, _VERSION)
    with damage_reported(path):
        phones = unpack_strings(arrays["phones"])
    return phones, {name.removeprefix(_LEXICON): array for name, array in arrays.items() if name.startswith(_LEXICON)}


def pack_hmms(hmms: Hmms) -> Arrays:
    tying = {
        f"state_{name}": one.view("u1") if one.dtype == bool else one for name, one in hmms.tying._asdict().items()
    }
    tensors = {name: getattr(hmms.emissions, name).contiguous().numpy() for name in _EMISSION_TENSORS}
    return {**tying, "loops": hmms.loops, "kind": pack_strings([hmms.emissions.kind]), **tensors}


def unpack_hmms(arrays: Arrays) -> Hmms:
    tying = Tying(
        phone=arrays["state_phone"].astype(np.int32),
        depth=arrays["state_depth"],
        positions=arrays["state_positions"] != 0,
        lefts=arrays["state_lefts"] != 0,
        rights=arrays["state_rights"] != 0,
    )
    tensors = {name: torch.tensor(arrays[name], dtype=torch.float32) for name in _EMISSION_TENSORS}
    (kind,) = unpack_strings(arrays["kind"])
    return Hmms(tying, np.array(arrays["loops"]), Emissions(kind, **tensors))


def _check(model: TrainedModel) -> None:
    """A checksum only shows that the file is as it was written, and kernels trust what they are given."""
    tying, loops, emissions = model.hmms
    phones = len(model.phones)
    states = len(tying.phone)
    _require(SILENCE in model.phones and phones <= MOST_PHONES, "phones")
    _require(0 < model.scale < _LARGEST_SCALE, "scale")
    _require(tying.positions.shape == (states, len(Position)), "contexts")
    _require(tying.lefts.shape == tying.rights.shape == (states, phones), "contexts")
    _require(tying.depth.shape == (states,) and 0 <= tying.phone.min() <= tying.phone.max() < phones, "states")
    _require(loops.shape == (phones, DEPTH) and 0 < loops.min() <= loops.max() < 1, "transitions")

    kind, weights, means, spread = emissions
    _require(kind in KINDS and weights.ndim == 2 and len(weights) == states, "emissions")
    gaussians = weights.shape[1]
    size = model.front_end.feature_size
    shapes = {  # Of the means and the spread.
        "diagonal": ((states, gaussians, size), (states, gaussians, size)),
        "full": ((states, gaussians, size), (phones, size, size)),
        "vq": ((gaussians, size), (size, size)),
    }
    _require((means.shape, spread.shape) == shapes[kind], "emissions")
    _require(all(one.isfinite().all() for one in (weights, means, spread)), "emissions")
    _require(weights.min() >= 0 and weights.amax(dim=1).min() > 0, "weights")


def _require(condition: object, part: str) -> None:
    if not condition:
        raise ValueError(f"its {part} cannot be right")
