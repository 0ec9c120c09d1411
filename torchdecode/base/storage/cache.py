"""The cache folder. Entries are named by their inputs' content, and the product works without them."""

import functools
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import platformdirs
import xxhash

from torchdecode.base import progress
from torchdecode.base.errors import FileError, file_errors, reason
from torchdecode.base.progress import log
from torchdecode.base.storage.arrays import Arrays, map_arrays, save_arrays

NETWORK_CODE = ("acoustic", "base", "compat", "language", "search/space")  # What makes lexicons and networks.

_PACKAGE = Path(__file__).parents[2]
_KIND = "torchdecode cache"
_VERSION = 1
_DAY_SECONDS = 24 * 3600
_UNUSED_SECONDS = 30 * _DAY_SECONDS  # After which an entry is removed.
_LARGE_BYTES = 1 << 28  # Reading so much would slow a start, so what was found in such a file is remembered.
_TICK_SECONDS = 2  # Of the coarsest file systems. A change within one might leave the file's times as they were.


def folder() -> Path:
    return Path(os.environ.get("TORCHDECODE_CACHE") or platformdirs.user_cache_dir("torchdecode"))


def entry_path(name: str) -> Path:
    return folder() / f"{name}.cache"


def own_files() -> list[Path]:
    """Return the entries, their locks and what a killed writer left, but nothing that a user may keep in the folder."""
    key = "[0-9a-f]" * 32
    return sorted([*folder().glob(f"*-{key}.cache*"), *folder().glob(f".{key}.tmp")])


def digest(*parts: bytes | memoryview | str) -> str:
    """Return a key that changes if any part does."""
    return xxhash.xxh3_128_hexdigest(
        b"".join(xxhash.xxh3_128_digest(part.encode() if isinstance(part, str) else part) for part in parts)
    )


def file_digest(path: Path) -> str:
    return read_once(path, "digest", _read_digest)


def read_once(path: Path, purpose: str, read: Callable[[Path], str]) -> str:
    """Return what `read` finds in a user's file. For a large one that is remembered until the file changes."""
    with file_errors(path):
        status = path.stat()
    if status.st_size < _LARGE_BYTES:
        return read(path)
    name = _note_name(status, f"{purpose} {status.st_ctime_ns}")
    if entry := load_entry(name):
        return entry["found"].tobytes().decode()
    found = read(path)
    if time.time() - status.st_ctime > _TICK_SECONDS:
        save_entry(name, {"found": np.frombuffer(found.encode(), np.uint8)})
    return found


def _note_name(status: os.stat_result, purpose: str) -> str:
    return "note-" + digest(purpose, repr((status.st_ino, status.st_size, status.st_mtime_ns)))


def _read_digest(path: Path) -> str:
    checksum = xxhash.xxh3_128()
    with file_errors(path):
        if path.is_fifo() or path.is_char_device():
            raise FileError(path, "a pipe or device cannot be read twice; give a regular file")
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                checksum.update(block)
    return checksum.hexdigest()


@functools.cache
def source_digest(*subpackages: str) -> str:
    """Return a key for our own code, so that no entry outlives the code that made it."""
    sources: list[Path] = []
    for name in subpackages:
        files = sorted((_PACKAGE / name).rglob("*.py"))
        if not files:
            raise FileNotFoundError(f"there is no source code in {_PACKAGE / name} to key the cache by")
        sources += files
    return digest(*(path.read_bytes() for path in sources))


def load_entry(name: str) -> Arrays | None:
    """Return an entry, or None if it is absent or damaged."""
    path = entry_path(name)
    try:
        status = path.stat()
        is_checked = status.st_size >= _LARGE_BYTES and load_entry(_note_name(status, "whole")) is not None
        arrays = map_arrays(path, _KIND, _VERSION, is_checked=is_checked)
    except (OSError, FileError):
        return None
    with suppress(OSError):
        os.utime(path, ns=(time.time_ns(), status.st_mtime_ns))
    if not is_checked:
        _note_as_whole(status)
    return arrays


def _note_as_whole(status: os.stat_result) -> None:
    if status.st_size >= _LARGE_BYTES:
        save_entry(_note_name(status, "whole"), {})


def save_entry(name: str, arrays: Arrays) -> None:
    """Store an entry if the folder allows it, and remove those that have long gone unused."""
    path = entry_path(name)
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        save_arrays(path, arrays, _KIND, _VERSION)
        _note_as_whole(path.stat())
    except OSError as error:
        _say_unwritable(path.parent, reason(error))
        return
    _remove_unused(path.parent, day=int(time.time() // _DAY_SECONDS))


@functools.cache
def _remove_unused(place: Path, day: int) -> None:
    """The arguments make it happen once a day for a folder, since it is slow where there are many entries."""
    for path in own_files():
        with suppress(OSError):
            if time.time() - path.stat().st_atime > _UNUSED_SECONDS:
                path.unlink()


def cached(name: str, activity: str, build: Callable[[], Arrays]) -> Arrays:
    """Return the entry `name`, building it if need be. `activity` tells the user what the wait is for."""
    arrays = load_entry(name)
    if arrays is not None:
        return arrays
    with building(name, activity):
        arrays = load_entry(name)
        if arrays is not None:
            return arrays
        arrays = build()
        save_entry(name, arrays)
    return load_entry(name) or arrays  # The mapped copy is shared with other processes.


@functools.cache
def _say_unwritable(place: Path, cause: str) -> None:
    log.warning("Cannot write to %s (%s); set TORCHDECODE_CACHE to keep this work.", place, cause)


@contextmanager
def building(name: str, activity: str) -> Iterator[None]:
    """Tell the user, and hold the entry's lock. That only saves doing the work twice, so it is not insisted on."""
    import filelock  # Slow to import, and a warm start never needs it.

    path = entry_path(name)
    with progress.during_first_use(activity), ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(f"{path}.lock"))
        yield
