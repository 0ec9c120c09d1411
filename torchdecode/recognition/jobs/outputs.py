"""Where a job's results go. A file or a folder has a journal, from which it is checked, mended and resumed."""

import os
import re
import sys
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import FileError, file_errors
from torchdecode.base.storage.atomic import replacing
from torchdecode.base.storage.cache import digest
from torchdecode.recognition.jobs.journal import Journal, Record, write_all
from torchdecode.recognition.jobs.tasks import MODEL_REVISION, Task

_UNSAFE = re.compile(r'^\.|[\0-\x1f/\\:*?"<>|%\ud800-\udfff]')
_LONGEST_NAME = 200  # Bytes.


class Output(ABC):
    def __init__(self, sources: Sequence[Source]) -> None:
        self.remaining = sources

    @abstractmethod
    def write(self, source: Source, result: str | None) -> None:
        """Take each remaining recording's result, in any order. None is a failure."""

    @abstractmethod
    def close(self) -> None: ...


class Pipe(Output):
    """Standard output, or any other that cannot be read back. Results wait for those before them."""

    def __init__(self, path: Path | None, sources: Sequence[Source]) -> None:
        super().__init__(sources)
        self._name = path or "standard output"
        self._next = 0
        self._early: dict[str, str | None] = {}
        with file_errors(self._name):
            self._file = path.open("a", encoding="utf-8", errors="backslashreplace") if path else sys.stdout

    def write(self, source: Source, result: str | None) -> None:
        self._early[source.id] = result
        while self._next < len(self.remaining) and self.remaining[self._next].id in self._early:
            self._print(self._early.pop(self.remaining[self._next].id))
            self._next += 1

    def close(self) -> None:
        """After an interruption, some may still be waiting."""
        with suppress(FileError, OSError):
            for result in self._early.values():
                self._print(result)
            if self._file is not sys.stdout:
                self._file.close()

    def _print(self, result: str | None) -> None:
        if result:
            with file_errors(self._name):
                print(result, file=self._file, flush=True)


class _Journaled(Output):
    """A result goes to the journal first. Nothing is changed before there is a first one."""

    def __init__(self, path: Path, journal: Path, sources: Sequence[Source], task: Task, overwrite: bool):
        self._path = path
        self._sources = sources
        self._settings = task.recorded()
        self._defaults = task.unrecorded()
        self._overwrite = overwrite
        self._places: dict[str, int] = {}  # In the journal, of each finished result.
        self._journal = Journal(journal)
        try:
            self._begun = self._has_results() and self._resume()
            super().__init__([source for source in sources if source.id not in self._places])
            with file_errors(path):
                self._check_and_mend()
        except BaseException:
            self._journal.close()
            raise

    def write(self, source: Source, result: str | None) -> None:
        if result is None:
            return
        with file_errors(self._path):
            if not self._begun:
                self._clear()
                self._journal.begin(self._settings)
                self._begun = True
            self._places[source.id] = self._journal.append(Record(source.id, _stamp(source) or [], result))
            self._store(source, _encoded(result))

    def close(self) -> None:
        self._journal.close()

    def _resume(self) -> bool:
        """Take over the journal's results, if it is this job's. A recording that has changed is done again."""
        old = self._journal.settings
        if old is None:
            return False
        unknown = {MODEL_REVISION} - (old.keys() & self._settings.keys())
        old, new = self._defaults | old, self._defaults | self._settings  # Releases also recorded a given default.
        if changed := sorted(name for name in (old | new).keys() - unknown if old.get(name) != new.get(name)):
            return self._foreign(self._path, f"it was made with another {' and '.join(changed).replace('_', '-')}")
        by_id = {source.id: source for source in self._sources}
        for place, record in self._journal.records():
            if record.id not in by_id:
                self._places.clear()
                return self._foreign(self._path, f"it has a result for {record.id!r}, which is not among the inputs")
            self._places.pop(record.id, None)
            if _stamp(by_id[record.id]) in (record.stamp, None):
                self._places[record.id] = place
        return True

    def _foreign(self, path: Path, cause: str) -> bool:
        if not self._overwrite:
            raise FileError(path, f"{cause}; name another output, or give --overwrite")
        return False

    @abstractmethod
    def _has_results(self) -> bool:
        """If the user has deleted them, the job starts afresh."""

    @abstractmethod
    def _check_and_mend(self) -> None: ...

    @abstractmethod
    def _clear(self) -> None:
        """Claim the journal, and remove what the results will replace."""

    @abstractmethod
    def _store(self, source: Source, data: bytes) -> None: ...


class OneFile(_Journaled):
    """Results are appended as they come, and put in the inputs' order at the end."""

    def __init__(self, path: Path, sources: Sequence[Source], task: Task, overwrite: bool) -> None:
        self._file: BinaryIO | None = None
        self._written: list[int] = []  # The places of the results in the file. -1 is anything else.
        self._empty: set[int] = set()
        real = Path(os.path.realpath(path)) if path.is_symlink() else path
        super().__init__(real, real.with_name(f".{file_name(real.name)}.job"), sources, task, overwrite)

    def close(self) -> None:
        try:
            if self._file:
                self._file.close()
                with file_errors(self._path):
                    self._put_in_order()
        finally:
            super().close()

    def _has_results(self) -> bool:
        return self._path.exists()

    def _check_and_mend(self) -> None:
        if not self._path.parent.is_dir():
            raise FileError(self._path, "its folder is missing")
        if self._begun:
            if not self._read_back():
                self._foreign(self._path, "it has been changed since this job wrote it")
            self._put_in_order()
        elif self._path.exists() and self._path.stat().st_size:
            self._foreign(self._path, "it exists, and is not this job's")

    def _read_back(self) -> bool:
        """Return whether the file holds only the journal's results, of which the latest may be cut off."""
        by_first_line = defaultdict(list)
        latest = b""
        for place, record in self._journal.records():
            latest = _encoded(record.result)
            by_first_line[hash(latest[: latest.find(b"\n") + 1])].append(place)
            if not latest:
                self._empty.add(place)

        with self._path.open("rb") as file:
            while line := file.readline():
                start = file.tell() - len(line)
                for place in reversed(by_first_line.get(hash(line), [])):
                    file.seek(start)
                    result = _encoded(self._journal.result_at(place))
                    if file.read(len(result)) == result:
                        self._written.append(place)
                        break
                else:
                    file.seek(start)
                    self._written.append(-1)
                    return latest.startswith(file.read(len(latest) + 1))
        return True

    def _put_in_order(self) -> None:
        places = [self._places[source.id] for source in self._sources if source.id in self._places]
        wanted = [place for place in places if place not in self._empty]
        if wanted != self._written:
            with replacing(self._path) as scratch, scratch.open("wb") as file:
                file.writelines(_encoded(self._journal.result_at(place)) for place in wanted)
            self._written = wanted

    def _clear(self) -> None:
        self._journal.claim()
        self._path.write_bytes(b"")

    def _store(self, source: Source, data: bytes) -> None:
        self._file = self._file or self._path.open("ab", buffering=0)
        write_all(self._file, data)
        if data:
            self._written.append(self._places[source.id])
        else:
            self._empty.add(self._places[source.id])


class Folder(_Journaled):
    """Each result is a file. One that the user has edited is left as it is."""

    def __init__(self, path: Path, ending: str, sources: Sequence[Source], task: Task, overwrite: bool):
        self._ending = ending
        with file_errors(path):
            self._present = {file.name for file in path.iterdir()} if path.exists() else set()
        super().__init__(path, path / f"{ending}.job", sources, task, overwrite)

    def _name(self, source: Source) -> str:
        return file_name(source.id) + self._ending

    def _has_results(self) -> bool:
        return any(name.endswith(self._ending) for name in self._present)

    def _check_and_mend(self) -> None:
        named = ((source.id, self._name(source)) for source in self.remaining)
        in_the_way = {own: self._path / name for own, name in named if name in self._present}
        for _, record in self._journal.records() if self._begun and in_the_way else ():
            if record.id in in_the_way and in_the_way[record.id].read_bytes() == _encoded(record.result):
                del in_the_way[record.id]
        for path in in_the_way.values():
            self._foreign(path, "it exists, and is not this job's")
        for source in self._sources:
            if source.id in self._places and self._name(source) not in self._present:
                self._store(source, _encoded(self._journal.result_at(self._places[source.id])))

    def _clear(self) -> None:
        self._path.mkdir(parents=True, exist_ok=True)
        self._journal.claim()
        for name in self._present.intersection(map(self._name, self._sources)):
            (self._path / name).unlink()

    def _store(self, source: Source, data: bytes) -> None:
        with replacing(self._path / self._name(source)) as scratch:
            scratch.write_bytes(data)


def file_name(name: str) -> str:
    """Return a name for an id that cannot lead out of a folder, and that no other id has."""
    safe = _UNSAFE.sub(lambda match: f"%{ord(match[0]):02X}", name)
    if len(safe.encode()) <= _LONGEST_NAME:
        return safe
    return f"{safe.encode()[: _LONGEST_NAME - 40].decode(errors='ignore')}%-{digest(safe)}"


def _encoded(result: str) -> bytes:
    return f"{result}\n".encode(errors="backslashreplace") if result else b""


def _stamp(source: Source) -> list[Any] | None:
    """Return None if the file is gone, which is no reason to drop its result."""
    try:
        status = os.stat(source.path)  # noqa: PTH116
    except (OSError, ValueError):
        return None
    parts = [part for part in (source.archived, source.ranges) if part is not None]  # Older journals have none.
    return [status.st_size, status.st_mtime_ns, source.start, source.end, source.channel, source.matrix, *parts]
