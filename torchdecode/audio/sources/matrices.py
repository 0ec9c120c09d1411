"""Score matrices (frame, column) in files: NumPy's .npy, safetensors, and Kaldi archives."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
import safetensors

from torchdecode.audio.sources import archives
from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import FileError, reason
from torchdecode.base.storage.arrays import is_safetensors

if TYPE_CHECKING:
    from torch import Tensor

SUFFIXES = (".npy", ".safetensors", ".ark")
THE_ONLY = ""  # As `Source.matrix`.

_NPY = b"\x93NUMPY"


def holds_matrices(path: Path, head: bytes) -> bool:
    return (
        path.suffix.lower() in SUFFIXES
        or head.startswith(_NPY)
        or bool(archives.BEGINNING.match(head))
        or is_safetensors(path)
    )


def list_matrices(path: Path) -> list[Source]:
    """A file with just one matrix is named like audio, by its stem. An archive has ids of its own."""
    with _opened(Source("", str(path))) as file:
        if file.read(len(_NPY)) == _NPY or path.suffix.lower() == ".npy":
            return [Source(path.stem, str(path), matrix=THE_ONLY)]
        if is_safetensors(path) or path.suffix.lower() == ".safetensors":
            with safetensors.safe_open(path, "numpy") as tensors:
                names = sorted(tensors.keys())
            return [Source(name if len(names) > 1 else path.stem, str(path), matrix=name) for name in names]
        file.seek(0)
        return [
            Source(key, str(path), archived=place) if is_audio else Source(key, str(path), matrix=place)
            for key, place, is_audio in archives.entries(file)
        ]


def read_matrix(source: Source) -> "Tensor":
    import torch  # Listing a job's inputs does not wait for it.

    with _opened(source) as file:
        matrix: Any
        if isinstance(source.matrix, int):
            file.seek(source.matrix)
            matrix = archives.read_matrix(file)
            matrix = archives.within(matrix, source.ranges) if source.ranges else matrix
        elif is_safetensors(Path(source.path)):
            with safetensors.safe_open(source.path, "pt") as tensors:
                names = [source.matrix] if source.matrix else tensors.keys()
                if len(names) != 1:
                    raise ValueError(f"it holds {len(names)} tensors, where one is expected")
                matrix = tensors.get_tensor(names[0])
        else:
            with warnings.catch_warnings(action="ignore"):  # NumPy warns of odd headers.
                matrix = np.lib.format.open_memmap(source.path, "r")  # It refuses pickled objects.

    if not (matrix.dtype.kind == "f" if isinstance(matrix, np.ndarray) else matrix.is_floating_point()):
        raise source.error(f"scores must be floating-point log likelihoods, got {matrix.dtype}")
    if not (matrix.ndim == 2 or (matrix.ndim == 3 and len(matrix) == 1)):
        raise source.error(f"scores must have the shape (frame, column), got {tuple(matrix.shape)}")
    with np.errstate(over="ignore", invalid="ignore"):
        tensor = torch.from_numpy(np.array(matrix, np.float32)) if isinstance(matrix, np.ndarray) else matrix.float()
    return tensor.reshape(matrix.shape[-2:])


@contextmanager
def _opened(source: Source) -> Iterator[BinaryIO]:
    try:
        with Path(source.path).open("rb") as file:
            yield file
    except OSError as error:
        raise source.error(reason(error)) from None
    except (ValueError, TypeError, OverflowError, SyntaxError, TokenError, struct.error) as error:
        raise source.error(f"not a whole score matrix: {error}") from None
    except safetensors.SafetensorError as error:
        raise FileError(source.path, f"not a whole safetensors file ({error})") from None
