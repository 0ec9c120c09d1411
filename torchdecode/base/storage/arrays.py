"""Named arrays in one safetensors file, with a format version and a checksum, read by memory mapping."""

import json
import mmap
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import xxhash
from numpy.typing import NDArray

from torchdecode.base.errors import FileError, file_errors, reason
from torchdecode.base.storage.atomic import replacing

Arrays = Mapping[str, NDArray[Any]]

_ALIGNMENT = 64  # Of the first array: a cache line.
_DTYPES = {"U8": "u1", "I8": "i1", "I32": "<i4", "U32": "<u4", "I64": "<i8", "F16": "<f2", "F32": "<f4", "F64": "<f8"}
_MOST_PAGED_IN = 1 << 28  # Bytes. That takes some tens of milliseconds.


def save_arrays(path: Path, arrays: Arrays, kind: str, version: int) -> None:
    """Write contiguous arrays atomically. Records are stored as integers that keep them aligned."""
    plain = {name: one.view(f"i{one.dtype.alignment}") if one.dtype.names else one for name, one in arrays.items()}
    metadata = {"format": kind, "version": str(version), "checksum": _checksum(plain)}
    in_order = sorted(plain, key=lambda name: (-plain[name].itemsize, name))
    with replacing(path) as scratch, scratch.open("wb") as file:  # safetensors' own writer would copy them twice.
        file.write(_header({name: plain[name] for name in in_order}, metadata))
        for name in in_order:
            file.write(plain[name].data)


def _header(arrays: Arrays, metadata: dict[str, str]) -> bytes:
    type_names = {np.dtype(kind): name for name, kind in _DTYPES.items()}
    fields: dict[str, Any] = {"__metadata__": metadata}
    offset = 0
    for name, one in arrays.items():
        span = [offset, offset + one.nbytes]
        fields[name] = {"dtype": type_names[one.dtype], "shape": one.shape, "data_offsets": span}
        offset += one.nbytes
    text = json.dumps(fields).encode()
    text += b" " * (-(8 + len(text)) % _ALIGNMENT)
    return len(text).to_bytes(8, "little") + text


def store_arrays(path: Path, arrays: Arrays, kind: str, version: int) -> None:
    """Like `save_arrays`, for a file that a user named."""
    with file_errors(path):
        save_arrays(path, arrays, kind, version)


def check_output(name: str | os.PathLike[str]) -> Path:
    """Refuse, before any long work, a name that `store_arrays` cannot or should not write."""
    path = Path(name)
    if path.suffix != ".safetensors" or path.is_dir():
        raise FileError(path, "the output must be a file whose name ends in .safetensors")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise FileError(path, "its folder is missing, or cannot be written to")
    return path


def is_safetensors(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(9)[4:] == b"\0\0\0\0{"  # The length of its header, and then JSON.
    except OSError:
        return False


def stored_kind(path: Path) -> str | None:
    """Return the `kind` that `save_arrays` was given, if it wrote this file."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            return (file.metadata() or {}).get("format")
    except (OSError, safetensors.SafetensorError):
        return None


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Blame the file for arrays that are missing or do not fit together."""
    try:
        yield
    except KeyError as error:
        raise FileError(path, f"damaged: it lacks {error}") from None
    except (IndexError, RuntimeError, TypeError, ValueError) as error:
        raise FileError(path, f"damaged: {str(error).splitlines()[0]}") from None


def map_arrays(path: Path, kind: str, version: int, *, is_checked: bool = False) -> Arrays:
    """Map what `save_arrays` wrote, read-only, or raise FileError if it is damaged or of another kind.

    is_checked: whether its checksum is known to match, so that the arrays need not be read now.
    """
    try:
        with safetensors.safe_open(path, "numpy") as file:  # Checks every offset against the file's size.
            metadata = file.metadata() or {}
        content = np.memmap(path, np.uint8, "r").view(np.ndarray)
    except FileNotFoundError:
        raise FileError(path, "no such file") from None
    except (OSError, safetensors.SafetensorError) as error:
        raise FileError(path, f"not a whole safetensors file ({reason(error)})") from None
    if metadata.get("format") != kind:
        raise FileError(path, f"not a {kind} file")
    if metadata.get("version") != str(version):
        raise FileError(path, f"has format version {metadata.get('version')}, and this release reads {version}")
    try:
        arrays = _views(content)
    except (KeyError, ValueError):
        raise FileError(path, "damaged: it holds an array of an unexpected type") from None
    if not is_checked and _checksum(arrays) != metadata.get("checksum"):
        raise FileError(path, "damaged: its checksum does not match")
    return arrays


def page_in(arrays: Arrays) -> None:
    """Touch mapped arrays now, unless they are large, so that no later use waits for the system to map a page."""
    if sum(array.nbytes for array in arrays.values()) <= _MOST_PAGED_IN:
        for array in arrays.values():
            array.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE].max(initial=0)


def pack_strings(strings: Sequence[str]) -> NDArray[np.uint8]:
    """Return strings that hold no line break as one array of UTF-8."""
    return np.frombuffer("".join(f"{string}\n" for string in strings).encode(), np.uint8)


def unpack_strings(packed: NDArray[np.uint8]) -> list[str]:
    return packed.tobytes().decode().split("\n")[:-1]


def _views(content: NDArray[np.uint8]) -> Arrays:
    # safetensors' own NumPy loader copies, and copies cannot be shared between processes.
    data_start = 8 + int.from_bytes(content[:8].tobytes(), "little")
    header = json.loads(content[8:data_start].tobytes())
    del header["__metadata__"]
    data = content[data_start:]
    return {
        name: data[slice(*info["data_offsets"])].view(_DTYPES[info["dtype"]]).reshape(info["shape"])
        for name, info in header.items()
    }


def _checksum(arrays: Arrays) -> str:
    checksum = xxhash.xxh3_128()
    for name in sorted(arrays):
        checksum.update(f"{name} {arrays[name].dtype.str} {arrays[name].size}".encode())
        checksum.update(arrays[name].data)
    return checksum.hexdigest()
