"""A speaker's transforms, with a digest of the model that they were made for."""

from pathlib import Path

import torch

from torchdecode.acoustic.hmm.model import Adaptation, GmmModel
from torchdecode.base.errors import FileError
from torchdecode.base.storage.arrays import damage_reported, map_arrays, pack_strings, store_arrays, unpack_strings

_KIND = "torchdecode adaptation"
_VERSION = 1


def write_adaptation(path: Path, model_digest: str, adaptation: Adaptation) -> None:
    arrays = {name: one.float().contiguous().numpy(force=True) for name, one in adaptation._asdict().items()}
    store_arrays(path, {"model": pack_strings([model_digest]), **arrays}, _KIND, _VERSION)


def apply_adaptation(path: Path, model_digest: str, model: GmmModel) -> None:
    arrays = map_arrays(path, _KIND, _VERSION)
    with damage_reported(path):
        if unpack_strings(arrays["model"]) != [model_digest]:
            raise FileError(path, "it was made for another acoustic model")
        adaptation = Adaptation._make(torch.tensor(arrays[name], dtype=torch.float32) for name in Adaptation._fields)
        if not all(one.isfinite().all() for one in adaptation):
            raise ValueError("its transforms are not finite")
        model.adapt(adaptation)
