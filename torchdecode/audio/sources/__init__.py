"""From what a user names to recordings: audio files, folders, manifests and score matrices."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torchdecode.audio.sources import matrices
from torchdecode.audio.sources.entries import Entries
from torchdecode.audio.sources.find import AUDIO_SUFFIXES, HEAD, TEXT_LIKE_AUDIO, list_folder
from torchdecode.audio.sources.kaldi import read_scp
from torchdecode.audio.sources.records import read_json_lines, read_rows
from torchdecode.audio.sources.source import Held, Source, is_file_content
from torchdecode.base.defaults import EACH, Channel, PathLike
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.files.ids import text_id
from torchdecode.base.files.tables import JSON_START, is_comment, read_table
from torchdecode.base.files.text import looks_like_text, read_lines

_TABLE_SUFFIXES = (".csv", ".tsv")
_SUFFIXES = (*_TABLE_SUFFIXES, ".json", ".jsonl", ".scp")


class Sources(list[Source]):
    passed_over = 0  # Files in the folders that are not recordings.


def each_recording(
    audio: Any, channel: Channel = None, passed_over: list[Path] | None = None, *, may_be_each: bool = False
) -> Iterator[Any]:
    """Yield the audio that was given itself, and a Source for each recording that a path leads to.

    channel: for those whose manifest names none.
    passed_over: collects a folder's other files.
    """
    if not (channel is None or (isinstance(channel, int) and channel >= 0) or (may_be_each and channel == EACH)):
        raise ArgumentError(f"channel must be a whole number from 0{f' or {EACH!r}' * may_be_each}, got {channel!r}")
    is_one = isinstance(audio, str | os.PathLike | Mapping) or hasattr(audio, "dtype") or is_file_content(audio)
    for item in audio if isinstance(audio, Iterable) and not is_one else [audio]:
        if not isinstance(item, str | os.PathLike):
            yield item if channel is None or isinstance(item, Source) else Held(item, channel)
            continue
        for source in _sources_at(Path(item), [] if passed_over is None else passed_over):
            yield source if channel is None or source.channel is not None else source._replace(channel=channel)


def find_sources(
    inputs: PathLike | Iterable[PathLike], channel: Channel = None, *, may_be_each: bool = False
) -> Sources:
    """Two recordings with one id are an error."""
    passed_over: list[Path] = []
    sources: dict[str, Source] = {}
    for source in each_recording(inputs, channel, passed_over, may_be_each=may_be_each):
        if not isinstance(source, Source):
            raise ArgumentError(f"expected the path of a recording, got {type(source).__name__}")
        name = text_id(source.id)
        first = sources.setdefault(name, source)
        if first is not source:
            raise FileError(
                source.path, f"its id {name!r} is also that of {first.path}; a manifest can name them apart"
            )
    found = Sources(sources.values())
    found.passed_over = len(passed_over)
    return found


def text_beside(path: Path) -> Path:
    """Return where the transcripts of a folder or a manifest usually are."""
    if path.is_dir():
        return path / "text"
    return path.with_name("text") if path.suffix.lower() == ".scp" or path.name == "segments" else path


def _sources_at(path: Path, passed_over: list[Path]) -> list[Source]:
    try:
        if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises where this says no, and reading then says why.
            recordings, others = list_folder(path)
            if recordings or path / "wav.scp" not in others:
                return _in_folder(path, recordings, others, passed_over)
            path /= "wav.scp"
        head = _head(path) if path.suffix.lower() not in AUDIO_SUFFIXES else None
        if head is not None and matrices.holds_matrices(path, head):
            return matrices.list_matrices(path)
    except FileError as error:
        return [Source(path.stem or str(path), str(path), refusal=error)]
    if head is None or TEXT_LIKE_AUDIO.match(head) or not (path.suffix.lower() in _SUFFIXES or looks_like_text(head)):
        return [Source(path.stem, str(path))]
    if not (sources := list(_read_manifest(path))):
        raise FileError(path, "it lists no recordings")
    return sources


def _head(path: Path) -> bytes | None:
    """Return None for a pipe, which can only be audio, and for what cannot be read."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(HEAD)
    except (OSError, ValueError):
        pass
    return None


def _in_folder(folder: Path, recordings: list[Path], others: list[Path], passed_over: list[Path]) -> list[Source]:
    if recordings:
        passed_over += others
        return [Source(file.stem, str(file)) for file in recordings]
    if files := [file for file in others if file.suffix.lower() in matrices.SUFFIXES]:
        passed_over += set(others) - set(files)
        return [source for file in files for source in _sources_at(file, passed_over)]
    raise FileError(folder, "there are no audio files in this folder")


def _read_manifest(path: Path) -> Iterator[Source]:
    name = path.name.lower().removesuffix(".gz")
    entries = Entries(path)
    if name.endswith(".scp") or name == "segments":
        return read_scp(path.with_name("wav.scp") if name == "segments" else path)
    first = next((line for _, line in read_lines(path) if not is_comment(line)), "")
    if JSON_START.match(first) or name.endswith((".json", ".jsonl")):
        return read_json_lines(entries)
    columns = ("path", "id", "start", "end", "duration", "channel")
    if rows := read_table(path, read_lines(path, keep_tabs=True), columns, [("path",)]):
        return read_rows(entries, rows)
    if name.endswith(_TABLE_SUFFIXES) and re.search(r"[\t,;].*[^\s,;]", first):
        raise FileError(path, "it needs a header with a column named path, file, audio or wav")
    lines = ((number, line.rstrip(",;").strip('"')) for number, line in read_lines(path) if not is_comment(line))
    return (entries.source(number, line) for number, line in lines if line)
