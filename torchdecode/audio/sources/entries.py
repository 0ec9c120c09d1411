"""What all manifests share: paths, commands, ids, times and channels."""

import os
import re
from pathlib import Path
from typing import Any

from torchdecode.audio.sources.commands import understand
from torchdecode.audio.sources.matrices import THE_ONLY
from torchdecode.audio.sources.paths import WORKING_FOLDER, Roots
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
        own, clips = manifest.parent, manifest.parent / "clips"
        self._usual_roots = Roots(manifest, (own, clips, WORKING_FOLDER))  # NeMo's order, with Common Voice's clips.
        self._recipe_roots = Roots(manifest, (WORKING_FOLDER, own))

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
        in_recipe: bool = False,
    ) -> Source:
        """A duration counts only beside a start, since alone it just describes the file.

        in_recipe: whether the path starts from the working folder, as those of Kaldi and Lhotse do.
        """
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
        located = (self._recipe_roots if in_recipe else self._usual_roots).locate(path)
        return Source(name, located, first, last, self._channel(line, channel), matrix)

    def from_command(self, line: int, command: str, name: object) -> Source:
        conversion = understand(command)
        if conversion is None:
            return self.refused(line, name, f"{name} is a shell command, which is never run; list its audio file")
        path, start, end, channel = conversion
        source = self.source(line, path, name, start=start, end=end, channel=channel, in_recipe=True)
        return source._replace(may_end_early=True)

    def part(self, line: int, whole: Source, name: object, **limits: Any) -> Source:
        """limits: the times and the channel, as for `source`. They count within the whole."""
        part = self.source(line, os.devnull, name, **limits)
        if whole.matrix is not None:
            return self.refused(line, name, f"{whole.id} holds scores, and only audio can be cut")
        if whole.channel is not None and part.channel:
            return self.refused(line, name, f"{whole.id} has only one channel")
        ends = [end for end in (whole.end, None if part.end is None else whole.start + part.end) if end is not None]
        start = whole.start + part.start
        return whole._replace(
            id=part.id,
            start=start,
            end=max(min(ends), start) if ends else None,
            channel=part.channel if whole.channel is None else whole.channel,
            may_end_early=whole.may_end_early and part.end is None,
        )

    def refused(self, line: int, name: object, cause: str) -> Source:
        return Source(self._id(line, name), str(self.manifest), refusal=self.error(line, cause))

    def error(self, line: int, cause: str) -> FileError:
        return FileError(self.manifest, cause, line)

    def _id(self, line: int, name: object) -> str:
        if not (isinstance(name, str | int) and str(name).strip() and len(str(name)) <= LONGEST_ID):
            raise self.error(line, f"an id must be text of 1 to {LONGEST_ID} characters, got {name!r:.80}")
        return str(name)

    def _channel(self, line: int, value: object) -> int | None:
        if value is not None and not re.fullmatch(r"[0-9]{1,4}", str(value)):
            raise self.error(line, f"the channel {value!r:.80} is not a whole number from 0")
        return None if value is None else int(str(value))
