"""What all manifests share: paths that start from the manifest, ids, times and channels."""

import os
import re
from pathlib import Path

from torchdecode.audio.sources.matrices import THE_ONLY
from torchdecode.audio.sources.source import Source
from torchdecode.base.errors import FileError
from torchdecode.base.files.ids import default_id
from torchdecode.base.files.tables import parse_seconds

LONGEST_ID = 4096  # Characters: as long as a path can be.
_ADDRESS = re.compile(r"[a-zA-Z][\w+.-]+://")


class Entries:
    """Makes the sources of one manifest. Its methods take the line's number, for errors."""

    def __init__(self, manifest: Path) -> None:
        self.manifest = manifest
        self._folder = "" if manifest.parent == Path() else str(manifest.parent)

    def source(
        self,
        line: int,
        path: object,
        name: object = None,
        *,
        start: object = None,
        end: object = None,
        duration: object = None,
        channel: object = None,
    ) -> Source:
        """A duration counts only beside a start, since alone it just describes the file."""
        if not (isinstance(path, str) and path.strip() and "\0" not in path):
            raise self.error(line, "it has no path" if not path else f"{path!r:.80} is not a path")
        first = 0.0 if start is None else parse_seconds(self.manifest, line, start)
        last = None if end is None else parse_seconds(self.manifest, line, end)
        if last is None and start is not None and duration is not None:
            last = first + parse_seconds(self.manifest, line, duration)
        if last is not None and last < first:
            raise self.error(line, f"it ends at {last:g} s, before it starts at {first:g} s")
        name = self._id(line, default_id(path, first) or path if name is None else name)
        if "://" in path and _ADDRESS.match(path):
            return self.refused(line, name, f"{path[:200]} is an address, and only files are read")
        matrix = THE_ONLY if path.endswith((".npy", ".safetensors")) else None
        return Source(name, self.locate(path), first, last, self._channel(line, channel), matrix)

    def refused(self, line: int, name: object, cause: str) -> Source:
        return Source(self._id(line, name), str(self.manifest), refusal=self.error(line, cause))

    def error(self, line: int, cause: str) -> FileError:
        return FileError(self.manifest, cause, line)

    def locate(self, path: str) -> str:
        """Strings are several times as fast as Path here."""
        full = os.path.join(self._folder, path)  # noqa: PTH118
        if "\\" in path and not os.path.exists(full):  # noqa: PTH110 - It was written on Windows.
            return self.locate(path.replace("\\", "/"))
        return full

    def _id(self, line: int, name: object) -> str:
        if not (isinstance(name, str | int) and str(name).strip() and len(str(name)) <= LONGEST_ID):
            raise self.error(line, f"an id must be text of 1 to {LONGEST_ID} characters, got {name!r:.80}")
        return str(name)

    def _channel(self, line: int, value: object) -> int | None:
        if value is not None and not re.fullmatch(r"[0-9]{1,4}", str(value)):
            raise self.error(line, f"the channel {value!r:.80} is not a whole number from 0")
        return None if value is None else int(str(value))
