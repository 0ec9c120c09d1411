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

_KIND, _VERSION = "torchdecode acoustic model", 1
_LEXICON = "lexicon_"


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
    kind, *tensors = hmms.emissions
    emissions = {name: one.contiguous().numpy() for name, one in zip(Emissions._fields[1:], tensors, strict=True)}
    return {**tying, "loops": hmms.loops, "kind": pack_strings([kind]), **emissions}


def unpack_hmms(arrays: Arrays) -> Hmms:
    phone, depth, *sets = (arrays[f"state_{name}"] for name in Tying._fields)
    tensors = (torch.tensor(arrays[name], dtype=torch.float32) for name in Emissions._fields[1:])
    emissions = Emissions(unpack_strings(arrays["kind"])[0], *tensors)
    return Hmms(Tying(phone.astype(np.int32), depth, *(one != 0 for one in sets)), np.array(arrays["loops"]), emissions)


def _check(model: TrainedModel) -> None:
    """A checksum only shows that the file is as it was written, and kernels trust what they are given."""
    (tying, loops, (kind, weights, means, spread)), phones = model.hmms, len(model.phones)
    states, size = len(tying.phone), model.front_end.feature_size
    _require(SILENCE in model.phones and phones <= MOST_PHONES, "phones")
    _require(0 < model.scale < 1000, "scale")
    _require([one.shape for one in tying[2:]] == [(states, n) for n in (len(Position), phones, phones)], "contexts")
    _require(tying.depth.shape == (states,) and 0 <= tying.phone.min() <= tying.phone.max() < phones, "states")
    _require(loops.shape == (phones, DEPTH) and 0 < loops.min() <= loops.max() < 1, "transitions")
    mixtures = (*weights.shape, size)
    shapes = {"diagonal": (mixtures, mixtures), "full": (mixtures, (phones, size, size))}
    expected = shapes.get(kind, (mixtures[1:], (size, size)))
    _require(kind in KINDS and weights.shape[:-1] == (states,) and (means.shape, spread.shape) == expected, "emissions")
    _require(all(one.isfinite().all() for one in (weights, means, spread)), "emissions")
    _require(weights.min() >= 0 and weights.amax(dim=1).min() > 0, "weights")


def _require(condition: object, part: str) -> None:
    if not condition:
        raise ValueError(f"its {part} cannot be right")
