"""Manifests whose entries have named fields: tables, and NeMo's and Lhotse's JSON Lines."""

from collections.abc import Iterable, Iterator
from typing import Any

from torchdecode.audio.sources.entries import Entries
from torchdecode.audio.sources.source import Source
from torchdecode.base.files.ids import json_path
from torchdecode.base.files.tables import Row, is_comment, parse_json_line
from torchdecode.base.files.text import read_lines


def read_rows(entries: Entries, rows: Iterable[Row]) -> Iterator[Source]:
    for number, row in rows:
        yield entries.source(number, row.pop("path", None), row.pop("id", None), in_recipe=False, **row)


def read_json_lines(entries: Entries) -> Iterator[Source]:
    for number, line in read_lines(entries.manifest):
        if is_comment(line):
            continue
        record = parse_json_line(entries.manifest, line, number)
        path = json_path(record)
        if "audio_filepath" in record or "audio_file" in record:
            yield _nemo(entries, number, record)
        elif path is not None:
            start, duration, channel = map(record.get, ("offset", "duration", "channel_selector"))
            yield entries.source(number, path, record.get("id"), start=start, duration=duration, channel=channel)
        elif "sources" in record or "recording" in record or "tracks" in record:
            try:
                yield _lhotse(entries, number, record)
            except (AttributeError, KeyError, TypeError, ValueError):
                raise entries.error(number, "not a whole Lhotse recording or cut") from None
        else:
            raise entries.error(number, 'expected NeMo\'s "audio_filepath", or a Lhotse recording or cut')


def _nemo(entries: Entries, number: int, record: dict[str, Any]) -> Source:
    """NeMo reads at most `duration` seconds, and to the end if that is 0."""
    channel = record.get("channel_selector")
    if isinstance(channel, list) and len(channel) == 1:
        (channel,) = channel
    source = entries.source(
        number,
        json_path(record),
        record.get("id"),
        start=record.get("offset") or 0,
        duration=record.get("duration") or None,
        channel=None if channel == "average" else channel,
    )
    return source._replace(may_end_early=True)


def _lhotse(entries: Entries, number: int, record: dict[str, Any]) -> Source:
    name = record["id"]
    recording = record.get("recording", record)
    if "tracks" in record or recording.get("transforms"):
        return entries.refused(number, name, f"{name} is mixed or transformed; save its audio with Lhotse first")
    wanted = record.get("channel", [channel for one in recording["sources"] for channel in one["channels"]])
    wanted = wanted if isinstance(wanted, list) else [wanted]
    file = next((one for one in recording["sources"] if set(wanted) <= set(one["channels"])), None)
    if file is None or 1 < len(wanted) < len(file["channels"]):
        return entries.refused(number, name, f"{name} needs one channel, or all those of one file")
    if file["type"] not in ("file", "command"):
        return entries.refused(number, name, f"{name} comes from a {file['type']!s:.40}, and only files are read")
    channel = file["channels"].index(wanted[0]) if len(wanted) < len(file["channels"]) else None
    times = {"start": record.get("start"), "duration": record.get("duration")}
    if file["type"] == "command":
        return entries.part(number, entries.from_command(number, file["source"], name), name, channel=channel, **times)
    return entries.source(number, file["source"], name, channel=channel, in_recipe=True, **times)
