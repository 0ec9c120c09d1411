"""A job's own record of its settings and finished results: JSON Lines that are only ever appended to."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from torchdecode.base.errors import FileError, file_errors

_KIND = "torchdecode job"
_VERSION = 1
_SYNC_SECONDS = 1.0  # A power cut loses at most about this much.


class Record(NamedTuple):
    id: str
    stamp: list[Any]  # Of the recording, to notice if it changes.
    result: str


class Journal:
    """Nothing is made on disk before `begin`. It is locked while it is open."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._synced = time.monotonic()
        self._file: BinaryIO | None = None
        self.settings: dict[str, Any] | None = None
        self._reader: BinaryIO
        self._resources = ExitStack()
        if os.path.exists(path):  # noqa: PTH110 - Path.exists raises for a name that is too long.
            self._open()
            self._read_header()

    def records(self) -> Iterator[tuple[int, Record]]:
        """Yield each with its place. A line that was cut off is removed, and one that is damaged is passed over."""
        if self.settings is None:
            return
        with file_errors(self._path), self._path.open("rb") as file:
            place = len(file.readline())
            for line in file:
                if not line.endswith(b"\n"):
                    os.truncate(self._path, place)
                elif record := _parse(line):
                    yield place, record
                place += len(line)

    def result_at(self, place: int) -> str:
        with file_errors(self._path):
            self._reader.seek(place)
            record = _parse(self._reader.readline())
        if record is None:
            raise FileError(self._path, "it was changed while the job ran")
        return record.result

    def claim(self) -> None:
        """Take the lock, if there was no file to lock before."""
        if self._file is None and os.fstat(self._open().fileno()).st_size:
            raise FileError(self._path, "another job has begun to write the same output")

    def begin(self, settings: dict[str, Any]) -> None:
        """Start afresh."""
        with file_errors(self._path):
            os.truncate(self._path, 0)
        self._write({"format": _KIND, "version": _VERSION, "settings": settings})
        self._reader.close()
        self._reader = self._path.open("rb")
        self.settings = settings

    def append(self, record: Record) -> int:
        return self._write(record._asdict())

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                os.fsync(self._file.fileno())
            self._file.close()
            self._reader.close()
        with suppress(OSError):  # Windows cannot remove the lock's file while it is held.
            self._resources.close()

    def _open(self) -> BinaryIO:
        import filelock  # Slow to import, and a command that only prints never needs it.

        lock = filelock.FileLock(f"{self._path}.lock", blocking=False, thread_local=False)
        try:
            self._resources.enter_context(lock)
        except filelock.Timeout:
            raise FileError(self._path, "another job is writing the same output") from None
        except (OSError, NotImplementedError):
            pass  # Some network file systems have no locks.
        else:
            self._resources.callback(Path(lock.lock_file).unlink, missing_ok=True)
        with file_errors(self._path):
            self._file = self._path.open("ab", buffering=0)
            self._reader = self._path.open("rb")
        return self._file

    def _read_header(self) -> None:
        with self._path.open("rb") as file, suppress(ValueError, RecursionError):
            line = file.readline()
            header = json.loads(line) if line.endswith(b"\n") else None
            if isinstance(header, dict) and header.get("format") == _KIND and isinstance(header.get("settings"), dict):
                if header.get("version") != _VERSION:
                    self.close()
                    cause = f"has format version {header.get('version')}, and this release reads {_VERSION}"
                    raise FileError(self._path, cause)
                self.settings = header["settings"]

    def _write(self, item: dict[str, Any]) -> int:
        assert self._file
        with file_errors(self._path):
            place = self._file.seek(0, os.SEEK_END)
            write_all(self._file, json.dumps(item).encode() + b"\n")
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        return place


def write_all(file: BinaryIO, data: bytes) -> None:
    """An unbuffered file takes only a part when its disk fills up."""
    while data:
        data = data[file.write(data) :]


def _parse(line: bytes) -> Record | None:
    try:
        record = Record(**json.loads(line))
    except (ValueError, TypeError, RecursionError):
        return None
    return record if isinstance(record.id, str) and isinstance(record.result, str) else None
