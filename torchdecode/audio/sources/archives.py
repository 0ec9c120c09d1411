"""Kaldi's archives: each entry is an id, a space, and then a matrix or a whole audio file."""

import os
import re
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

BEGINNING = re.compile(rb"[^\s\0]+ (\0B|\s*\[\r?\n|RIFF....WAVE|AUDIO[\1-\x08])", re.DOTALL)

_KEY = re.compile(rb"\s*([^\s\0]+) ")
_LONGEST_KEY = 4096  # Bytes that are read to find the next id.
_FLOATS = {b"FM": "<f4", b"DM": "<f8"}
_COMPRESSED = {b"CM": "u1", b"CM2": "<u2", b"CM3": "u1"}
_QUARTILE_CODES = (0, 64, 192, 255)  # In "CM", a column's codes run evenly between its extremes and its quartiles.
_SPARE_ROWS = 3  # Kaldi lets a range end so far beyond the last, since it is often worked out from times.


def entries(file: BinaryIO) -> Iterator[tuple[str, int, bool]]:
    """Yield each one's id, its place, and whether it is audio. Bad input raises ValueError or struct.error."""
    while (head := file.read(_LONGEST_KEY)).strip():
        if not (key := _KEY.match(head)):
            raise ValueError(f"a Kaldi archive has no key at byte {file.tell() - len(head)}")
        place = file.seek(key.end() - len(head), os.SEEK_CUR)
        size = audio_size(file)
        yield key[1].decode(errors="surrogateescape"), place, size is not None
        if size is None:
            read_matrix(file, skip=True)
        else:
            file.seek(_checked_size(file, size), os.SEEK_CUR)


def audio_size(file: BinaryIO) -> int | None:
    """If audio follows, move to where its file begins, and return that file's size."""
    place = file.tell()
    head = file.read(14)
    if head.startswith(b"AUDIO") and len(head) > 5:  # kaldiio's way for other formats: a size of so many bytes.
        file.seek(place + 6 + head[5])
        return int.from_bytes(head[6 : 6 + head[5]], "little")
    file.seek(place)
    return 8 + int.from_bytes(head[4:8], "little") if head.startswith(b"RIFF") else None


def read_audio(file: BinaryIO) -> bytes:
    size = audio_size(file)
    if size is None:
        raise ValueError(f"there is no audio at byte {file.tell()}")
    return file.read(_checked_size(file, size))


def read_matrix(file: BinaryIO, *, skip: bool = False) -> Any:
    mark = file.read(2)
    if mark != b"\0B":
        file.seek(-len(mark), os.SEEK_CUR)
        return _read_text(file)
    kind = file.read(3).rstrip(b" ")
    file.read(len(kind) - 2)  # The space after a longer name.
    if kind in _FLOATS:
        _, rows, _, columns = struct.unpack("<bibi", file.read(10))
        return _read_array(file, _FLOATS[kind], rows, columns, skip=skip)
    if kind not in _COMPRESSED:
        raise ValueError(f"Kaldi's type {kind.decode('latin-1').strip()!r} is not a matrix")

    least, span, rows, columns = struct.unpack("<ffii", file.read(16))
    quartiles = _read_array(file, "<u2", columns, len(_QUARTILE_CODES)) if kind == b"CM" else None
    codes = _read_array(file, _COMPRESSED[kind], rows, columns, skip=skip)
    if skip:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        if quartiles is None:
            return least + span * (codes / np.iinfo(codes.dtype).max)
        knots = least + span * (quartiles / np.iinfo(np.uint16).max)
        by_column = zip(codes.reshape(columns, rows), knots, strict=True)
        return np.array([np.interp(own, _QUARTILE_CODES, values) for own, values in by_column]).reshape(columns, rows).T


def within(matrix: NDArray[Any], ranges: str) -> NDArray[Any]:
    """ranges: of rows and perhaps columns, as in "0:99,10:19". Both ends count, and an empty range is all."""
    picks = []
    for text, size, spare in zip(ranges.split(","), matrix.shape, (_SPARE_ROWS, 0), strict=False):
        first, last = map(int, text.split(":")) if text.strip(":") else (0, size - 1)
        if not (first < size and first <= last < size + spare):
            raise ValueError(f"the range [{ranges}] does not fit its {len(matrix)} by {matrix.shape[1]} numbers")
        picks.append(slice(first, last + 1))
    return matrix[tuple(picks)]


def _read_array(file: BinaryIO, kind: str, rows: int, columns: int, *, skip: bool = False) -> Any:
    if min(rows, columns) < 0:
        raise ValueError(f"it promises {rows} by {columns} numbers")
    size = _checked_size(file, rows * columns * np.dtype(kind).itemsize)
    return file.seek(size, os.SEEK_CUR) if skip else np.frombuffer(file.read(size), kind).reshape(rows, columns)


def _checked_size(file: BinaryIO, size: int) -> int:
    if file.tell() + size > os.fstat(file.fileno()).st_size:
        raise ValueError(f"it promises {size} bytes, and is cut short")
    return size


def _read_text(file: BinaryIO) -> Any:
    opening, bracket, line = file.readline().partition(b"[")
    if opening.strip() or not bracket:
        raise ValueError("a Kaldi matrix must be binary, or begin with [")
    rows = [line.split(b"]")[0].split()]
    while b"]" not in line:
        if not (line := file.readline()):
            raise ValueError("it is cut short before its ]")
        rows.append(line.split(b"]")[0].split())
    return np.array([row for row in rows if row], float, ndmin=2)
