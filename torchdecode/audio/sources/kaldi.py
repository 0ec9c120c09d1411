"""Kaldi's wav.scp with its segments, and scp files that point into archives."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from torchdecode.audio.sources import archives
from torchdecode.audio.sources.entries import Entries
from torchdecode.audio.sources.source import Source
from torchdecode.base.files.tables import is_comment
from torchdecode.base.files.text import read_lines

_IN_ARCHIVE = re.compile(r"(.+):([0-9]{1,18})(?:\[([0-9:,]{1,60})\])?")
_TO_THE_END = re.compile(r"-1(\.0*)?")


def read_scp(path: Path) -> Iterator[Source]:
    recordings = _recordings(Entries(path))
    segments = path.with_name("segments")
    if path.name.lower() == "wav.scp" and segments.is_file():
        return _segments(Entries(segments), {source.id: source for source in recordings})
    return recordings


def _recordings(entries: Entries) -> Iterator[Source]:
    seen = set()
    holds_audio: dict[str, bool] = {}  # By archive.
    for number, line in read_lines(entries.manifest):
        if is_comment(line):
            continue
        if len(line.split(maxsplit=1)) < 2:
            raise entries.error(number, "expected an id and then a path")
        name, path = line.split(maxsplit=1)
        if name in seen:
            raise entries.error(number, f"the id {name!r} is used twice")
        seen.add(name)
        if path.endswith("|") or path.startswith("|") or path == "-":
            yield entries.from_command(number, path, name)
        elif in_archive := _IN_ARCHIVE.fullmatch(path):
            archive, offset, ranges = in_archive.groups()
            source = entries.source(number, archive, name, in_recipe=True)
            if source.path not in holds_audio:
                holds_audio[source.path] = _is_audio(source.path, int(offset))
            if holds_audio[source.path] and ranges:
                yield entries.refused(number, name, f"{name} is audio, which has no rows; cut it with a segments file")
            elif holds_audio[source.path]:
                yield source._replace(archived=int(offset))
            else:
                yield source._replace(matrix=int(offset), ranges=ranges)
        else:
            yield entries.source(number, path.strip('"'), name, in_recipe=True)


def _is_audio(path: str, offset: int) -> bool:
    """A file that cannot be read is reported when its turn comes."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                file.seek(offset)
                return archives.audio_size(file) is not None
    return False


def _segments(entries: Entries, recordings: dict[str, Source]) -> Iterator[Source]:
    for number, line in read_lines(entries.manifest):
        if is_comment(line):
            continue
        fields = line.split()
        if len(fields) not in (4, 5):
            raise entries.error(number, "expected an id, a recording, a start, an end and perhaps a channel")
        name, recording, start, end, channel = (*fields, None)[:5]
        whole = recordings.get(str(recording))
        if whole is None:
            yield entries.refused(number, name, f"wav.scp lacks the recording {recording!r}")
            continue
        end = None if _TO_THE_END.fullmatch(str(end)) else end
        yield entries.part(number, whole, name, start=start, end=end, channel=channel)
