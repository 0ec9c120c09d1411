"""The two sides of a comparison: transcripts with ids, plain text, subtitles, and NIST's trn, STM and CTM."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from torchdecode.base.errors import FileError
from torchdecode.base.files.tables import parse_seconds
from torchdecode.base.files.text import TextFile
from torchdecode.results.files.cue_files import read_cue_file
from torchdecode.results.files.scripts import Ids, judge_ids
from torchdecode.results.files.transcripts import texts_in
from torchdecode.results.retiming import script_of

_TIME = r"\d++(?:[.,]\d*+)?"
_STM = re.compile(rf"(\S++)\s++(\S++)\s++(\S++)\s++({_TIME})\s++({_TIME})(?:\s++<[^<>\s]*+>)?(?:\s++(.*)|$)")
_CTM = re.compile(
    rf"(\S++)\s++(\S++)\s++({_TIME})\s++({_TIME})\s++(\S++)(?:\s++(?:[-+.,\de]++|NA))?(?:\s++\S++){{0,2}}"
)
_TRN = re.compile(r"(.*)\(([^()\s]++)(?: -?[\d.]++)?\)")  # Sphinx puts a score after the id.
_FRACTIONAL = re.compile(r"\s\d++[.,]\d++\s++\d++[.,]\d")
_CHANNEL_LETTERS = {"A": "1", "B": "2"}


class Segment(NamedTuple):
    """A recording's text, or a part of it. That of a CTM file is one word."""

    text: str
    speaker: str | None = None
    channel: str = ""
    start: float = 0.0
    end: float = 0.0


class Side(NamedTuple):
    name: str  # For messages.
    recordings: Mapping[str, list[Segment]]
    format: str = "text"  # Or "trn", "stm" or "ctm"; or "plain" for one recording that has no id.
    if_plain: "Side | None" = None  # If its ids may also be its lines' first words.


def of_texts(texts: Mapping[str, str], name: str) -> Side:
    return Side(name, {key: [Segment(text)] for key, text in texts.items()})


def read_side(path: Path, *, is_plain: bool = False) -> Side:
    file = TextFile(path)
    lines = {number: line for number, line in file.lines.items() if not line.startswith(";;")}
    cue_file = None if is_plain else read_cue_file(file)
    text = script_of(cue_file.cues) if cue_file else "\n".join(lines.values())
    plain = Side(str(path), {path.stem: [Segment(text)]}, "plain")
    if is_plain or cue_file:
        return plain
    if kind := _nist_format(path, list(lines.values())):
        return Side(str(path), _read_nist(path, kind, lines), kind)
    ids = judge_ids(file)
    if ids == Ids.NO:
        return plain
    return of_texts(texts_in(file), str(path))._replace(if_plain=plain if ids == Ids.PERHAPS or not lines else None)


def read_speakers(path: Path) -> dict[str, str]:
    """Take lines of `ID SPEAKER`, as Kaldi's utt2spk has. An STM file names its own, so it adds none."""
    file = TextFile(path)
    lines = [line for line in file.lines.values() if not line.startswith(";;")]
    return {} if _nist_format(path, lines) == "stm" else texts_in(file)


def _nist_format(path: Path, lines: list[str]) -> str | None:
    """The name's ending tells, or else most of the lines. Then one that does not fit is an error."""
    ending = path.name.lower().removesuffix(".gz").rpartition(".")[2]
    if ending in ("stm", "ctm", "trn"):
        return ending
    timed = [line for line in lines if _FRACTIONAL.search(line)]
    for kind, pattern, candidates in (("ctm", _CTM, timed), ("stm", _STM, timed), ("trn", _TRN, lines)):
        matches = [match for line in candidates if (match := pattern.fullmatch(line))]
        are_asides = kind == "trn" and all(match[2].isalpha() for match in matches)  # Such as "(laughs)".
        if 2 * len(matches) > len(lines) and not are_asides:
            return kind
    return None


def _read_nist(path: Path, kind: str, lines: Mapping[int, str]) -> dict[str, list[Segment]]:
    pattern, fields = {
        "stm": (_STM, "ID CHANNEL SPEAKER START END words"),
        "ctm": (_CTM, "ID CHANNEL START DURATION word"),
        "trn": (_TRN, "words (ID)"),
    }[kind]
    recordings: dict[str, list[Segment]] = defaultdict(list)
    for number, line in lines.items():
        if not (match := pattern.fullmatch(line)):
            raise FileError(path, f"expected a line of {kind.upper()}, `{fields}`, got {line[:60]!r}", number)
        if kind == "trn" and match[2] in recordings:
            raise FileError(path, f"the id {match[2]!r} is used twice", number)
        name, segment = (match[2], Segment(match[1])) if kind == "trn" else _timed(path, number, kind, match)
        recordings[name].append(segment)
    return {name: sorted(own, key=lambda segment: segment.start) for name, own in recordings.items()}


def _timed(path: Path, number: int, kind: str, match: re.Match[str]) -> tuple[str, Segment]:
    name, channel, *rest = match.groups("")
    speaker = rest.pop(0) if kind == "stm" else None
    start, second = (parse_seconds(path, number, time) for time in rest[:2])
    end = second if kind == "stm" else start + second
    if end < start:
        raise FileError(path, f"it ends at {end:g} s, before it starts at {start:g} s", number)
    return name, Segment(rest[2], speaker, _CHANNEL_LETTERS.get(channel.upper(), channel), start, end)
