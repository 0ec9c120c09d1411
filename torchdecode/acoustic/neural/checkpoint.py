"""Our own neural models: one file with the head, the HMMs, the lexicon, and the name and digest of the encoder."""

import dataclasses
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchdecode.acoustic.hmm.stored import (
    LARGEST_SCALE,
    NEURAL_KIND,
    VERSIONS,
    check_tying,
    pack_lexicon,
    pack_tying,
    require,
    unpack_lexicon,
    unpack_tying,
)
from torchdecode.acoustic.hmm.topology import Topology
from torchdecode.acoustic.hmm.tying import Tying
from torchdecode.acoustic.neural.encoder import EncoderId
from torchdecode.acoustic.neural.head import Head, HeadShape
from torchdecode.acoustic.neural.int8.layers import use_int8
from torchdecode.acoustic.neural.load import known_encoder
from torchdecode.acoustic.neural.model import HybridModel
from torchdecode.base.defaults import DEFAULT, PathLike, locate
from torchdecode.base.storage.arrays import (
    Arrays,
    damage_reported,
    map_arrays,
    pack_strings,
    store_arrays,
    stored_kind,
    unpack_strings,
)

DEPTH = 2  # States in a phone. With frames of 20 ms, three would make quick phones too long.

_VERSION = VERSIONS[NEURAL_KIND]
_HEAD = "head_"
_MOST_BLOCKS = 100  # Far beyond any that training gives.


class TrainedHead(NamedTuple):
    encoder: EncoderId
    head: Head
    phones: tuple[str, ...]
    of_letters: bool
    tying: Tying

    def topology(self) -> Topology:
        """Staying and leaving are equally likely, since the head knows better how long a phone lasts."""
        loops = np.full((len(self.phones), DEPTH), 0.5, np.float32)
        topology = self.tying.topology(self.phones, loops)
        return dataclasses.replace(topology, of_letters=self.of_letters, can_skip_frames=False)


def write_neural_checkpoint(path: Path, trained: TrainedHead, lexicon: Arrays | None) -> None:
    """Without a lexicon, it is that of en-us."""
    settings = {
        "encoder": trained.encoder._asdict(),
        "head": {name: size for name, size in trained.head.shape._asdict().items() if (name, size) != ("stride", 1)},
        "of_letters": trained.of_letters,
    }
    arrays = {
        "settings": pack_strings([json.dumps(settings)]),
        "phones": pack_strings(trained.phones),
        **pack_tying(trained.tying),
        **{_HEAD + name: one.half().numpy(force=True) for name, one in trained.head.state_dict().items()},
        **pack_lexicon(lexicon or {}),
    }
    store_arrays(path, arrays, NEURAL_KIND, _VERSION)


def is_neural_checkpoint(name: PathLike) -> bool:
    return stored_kind(locate(name, "model")) == NEURAL_KIND


def read_neural_checkpoint(
    name: PathLike, encoder: PathLike | None, precision: str | None, device: torch.device
) -> HybridModel:
    """encoder: where it is now, if not where it was in training."""
    trained, topology, lexicon = read_without_encoder(name)
    network = known_encoder(trained.encoder, encoder, precision, device)
    with damage_reported(locate(name, "model")):
        require((network.size, network.stride) == (trained.head.shape.features, trained.head.shape.stride), "head")
    model = HybridModel(network, trained.head, topology, lexicon)
    model.eval().requires_grad_(False)
    if precision in (None, "int8"):
        use_int8(model)
    return model


def read_without_encoder(name: PathLike) -> tuple[TrainedHead, Topology, PathLike]:
    """The last is its lexicon."""
    path = locate(name, "model")
    arrays = map_arrays(path, NEURAL_KIND, _VERSION)
    with damage_reported(path):
        trained = _unpack(arrays)
        return trained, trained.topology(), path if unpack_lexicon(arrays) else DEFAULT


def _unpack(arrays: Arrays) -> TrainedHead:
    settings = json.loads(arrays["settings"].tobytes())
    phones = tuple(unpack_strings(arrays["phones"]))
    tying = unpack_tying(arrays)
    check_tying(tying, phones, DEPTH)

    name, digest, taps = (settings["encoder"][field] for field in EncoderId._fields)
    require(isinstance(name, str) and all(isinstance(tap, int) for tap in taps) and min(taps) > 0, "encoder")

    shape = HeadShape(**settings["head"])
    require(shape.blocks <= _MOST_BLOCKS, "head")
    with torch.device("meta"):
        head = Head(shape, len(tying.phone))
    weights = {
        key.removeprefix(_HEAD): torch.tensor(array).float() for key, array in arrays.items() if key.startswith(_HEAD)
    }
    head.load_state_dict(weights, assign=True)
    require(all(one.sum().isfinite() for one in weights.values()) and 0 < head.scale < LARGEST_SCALE, "head")
    return TrainedHead(EncoderId(name, digest, tuple(taps)), head, phones, bool(settings["of_letters"]), tying)
