"""A speaker's transform of the features, with a digest of the model that it was made for."""

from pathlib import Path

import torch
from torch import Tensor

from torchdecode.errors import FileError
from torchdecode.storage.arrays import damage_reported, map_arrays, pack_strings, store_arrays, unpack_strings

_KIND, _VERSION = "torchdecode adaptation", 1


def write_adaptation(path: Path, model_digest: str, transform: Tensor) -> None:
    arrays = {"model": pack_strings([model_digest]), "transform": transform.float().contiguous().numpy(force=True)}
    store_arrays(path, arrays, _KIND, _VERSION)


def read_adaptation(path: Path, model_digest: str, features: int) -> Tensor:
    arrays = map_arrays(path, _KIND, _VERSION)
    with damage_reported(path):
        if unpack_strings(arrays["model"]) != [model_digest]:
            raise FileError(path, "it was made for another acoustic model")
        transform = torch.tensor(arrays["transform"], dtype=torch.float32)
    if transform.shape != (features, features + 1) or not transform.isfinite().all():
        raise FileError(path, f"damaged: its transform is not {features} by {features + 1} finite numbers")
    return transform
