"""What the checkpoints of Gaussian and of neural models store alike: phones, tied states and a lexicon."""

from pathlib import Path

import numpy as np

from torchdecode.acoustic.hmm.topology import SILENCE, Position
from torchdecode.acoustic.hmm.tying import MOST_PHONES, Tying
from torchdecode.base.storage.arrays import Arrays, damage_reported, map_arrays, stored_kind, unpack_strings

GAUSSIAN_KIND = "torchdecode acoustic model"
NEURAL_KIND = "torchdecode neural acoustic model"
VERSIONS = {GAUSSIAN_KIND: 1, NEURAL_KIND: 1}
LARGEST_SCALE = 1000  # Far beyond any that training gives.

_LEXICON = "lexicon_"


def pack_lexicon(lexicon: Arrays) -> Arrays:
    return {_LEXICON + name: array for name, array in lexicon.items()}


def unpack_lexicon(arrays: Arrays) -> Arrays:
    return {name.removeprefix(_LEXICON): array for name, array in arrays.items() if name.startswith(_LEXICON)}


def read_lexicon_arrays(path: Path) -> tuple[list[str], Arrays]:
    """Return a checkpoint's phones, and the arrays of its lexicon."""
    kind = NEURAL_KIND if stored_kind(path) == NEURAL_KIND else GAUSSIAN_KIND
    arrays = map_arrays(path, kind, VERSIONS[kind])
    with damage_reported(path):
        return unpack_strings(arrays["phones"]), unpack_lexicon(arrays)


def pack_tying(tying: Tying) -> Arrays:
    return {f"state_{name}": one.view("u1") if one.dtype == bool else one for name, one in tying._asdict().items()}


def unpack_tying(arrays: Arrays) -> Tying:
    return Tying(
        phone=arrays["state_phone"].astype(np.int32),
        depth=arrays["state_depth"],
        positions=arrays["state_positions"] != 0,
        lefts=arrays["state_lefts"] != 0,
        rights=arrays["state_rights"] != 0,
    )


def check_tying(tying: Tying, names: tuple[str, ...], depths: int) -> None:
    """A checksum only shows that the file is as it was written, and kernels trust what they are given."""
    phones = len(names)
    states = len(tying.phone)
    require(SILENCE in names and phones <= MOST_PHONES, "phones")
    require(tying.positions.shape == (states, len(Position)), "contexts")
    require(tying.lefts.shape == tying.rights.shape == (states, phones), "contexts")
    require(tying.depth.shape == (states,) and 0 <= tying.phone.min() <= tying.phone.max() < phones, "states")
    require(tying.depth.min() == 0 and tying.depths == depths, "states")


def require(condition: object, part: str) -> None:
    if not condition:
        raise ValueError(f"its {part} cannot be right")
