"""Our own Gaussian models: one file with the front end's settings, the HMMs and the lexicon."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import torch

from torchdecode.acoustic.features.front_end import FrontEndOptions
from torchdecode.acoustic.hmm.model import GmmModel
from torchdecode.acoustic.hmm.stored import (
    GAUSSIAN_KIND,
    LARGEST_SCALE,
    VERSIONS,
    check_tying,
    pack_lexicon,
    pack_tying,
    require,
    unpack_tying,
)
from torchdecode.acoustic.hmm.trained import KINDS, Emissions, Hmms, TrainedModel
from torchdecode.acoustic.hmm.tying import DEPTH
from torchdecode.base.defaults import PathLike, locate
from torchdecode.base.storage.arrays import (
    Arrays,
    damage_reported,
    map_arrays,
    pack_strings,
    store_arrays,
    unpack_strings,
)

_VERSION = VERSIONS[GAUSSIAN_KIND]
_EMISSION_TENSORS = ("weights", "means", "spread")


def write_checkpoint(path: Path, model: TrainedModel, lexicon: Arrays) -> None:
    settings = json.dumps({"front_end": dataclasses.asdict(model.front_end), "scale": model.scale})
    arrays = {"settings": pack_strings([settings]), "phones": pack_strings(model.phones), **pack_hmms(model.hmms)}
    store_arrays(path, {**arrays, **pack_lexicon(lexicon)}, GAUSSIAN_KIND, _VERSION)


def is_checkpoint(name: PathLike) -> bool:
    path = locate(name, "model")
    return path.is_file() or (path.suffix == ".safetensors" and not path.is_dir())


def read_checkpoint(name: PathLike) -> GmmModel:
    path = Path(name)
    arrays = map_arrays(path, GAUSSIAN_KIND, _VERSION)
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


def pack_hmms(hmms: Hmms) -> Arrays:
    tensors = {name: getattr(hmms.emissions, name).contiguous().numpy() for name in _EMISSION_TENSORS}
    return {**pack_tying(hmms.tying), "loops": hmms.loops, "kind": pack_strings([hmms.emissions.kind]), **tensors}


def unpack_hmms(arrays: Arrays) -> Hmms:
    tensors = {name: torch.tensor(arrays[name], dtype=torch.float32) for name in _EMISSION_TENSORS}
    (kind,) = unpack_strings(arrays["kind"])
    return Hmms(unpack_tying(arrays), np.array(arrays["loops"]), Emissions(kind, **tensors))


def _check(model: TrainedModel) -> None:
    tying, loops, emissions = model.hmms
    phones = len(model.phones)
    states = len(tying.phone)
    check_tying(tying, model.phones, DEPTH)
    require(0 < model.scale < LARGEST_SCALE, "scale")
    require(loops.shape == (phones, DEPTH) and 0 < loops.min() <= loops.max() < 1, "transitions")

    kind, weights, means, spread = emissions
    require(kind in KINDS and weights.ndim == 2 and len(weights) == states, "emissions")
    gaussians = weights.shape[1]
    size = model.front_end.feature_size
    shapes = {  # Of the means and the spread.
        "diagonal": ((states, gaussians, size), (states, gaussians, size)),
        "full": ((states, gaussians, size), (phones, size, size)),
        "vq": ((gaussians, size), (size, size)),
    }
    require((means.shape, spread.shape) == shapes[kind], "emissions")
    require(all(one.isfinite().all() for one in (weights, means, spread)), "emissions")
    require(weights.min() >= 0 and weights.amax(dim=1).min() > 0, "weights")
