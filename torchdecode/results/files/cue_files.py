"""Subtitle and lyric files that a user brings: their cues, and the same file with other times."""

import datetime
import html
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from torchdecode.base.errors import FileError
from torchdecode.base.files.text import TextFile
from torchdecode.results.files.subtitles import Cue, clock, lrc_clock

_TIMING = re.compile(r"\d+:\d\d?(?:[:.,]\d+){1,2} *-[- ] *> *\d+:\d")
_LRC_TIME = re.compile(r"\[\d+:\d\d(?:[.:]\d+)?\]")
_LRC_TAG = re.compile(r"\[(?:[a-z]+|#):.*\]", re.IGNORECASE)
_WORD_TIME = re.compile(r"<\d+:[\d:.]+>")  # Inside a cue, as for karaoke. New times would contradict it.
_STYLE = re.compile(r"<(/?[ibu])(?:\.[^<>]*)?>", re.IGNORECASE)
_OTHER_MARKUP = re.compile(r"<rt>[^<]*|<(?!/?[ibu]>)/?[a-zA-Z][^<>]*>|\{\\[^{}]*\}|\{[yYcC]:[^{}]*\}")
_SPACE_CODES = re.compile(r"\\[Nnh]")  # SubStation's, which find their way into SRT.
_FIRST_LINES = 5  # In which an SRT file has its first times.


class CueFile(NamedTuple):
    format: str
    cues: list[Cue]  # With no other markup than styles.
    retimed: Callable[[Sequence[Cue]], str]  # Writes the file again, with the times of these cues.


def read_cue_file(file: TextFile) -> CueFile | None:
    """Return None if it is of none of the three formats."""
    path, lines = file.path, file.lines
    first = list(lines.values())[:_FIRST_LINES]
    text = "".join(f"{lines.get(number + 1, '')}\n" for number in range(max(lines, default=0)))
    if first and first[0].startswith("WEBVTT"):
        return _read_vtt(path, text, lines)
    if any(map(_TIMING.match, first)):
        return _read_srt(path, text, lines)
    untagged = {number: line for number, line in lines.items() if not _LRC_TAG.fullmatch(line)}
    if 2 * sum(bool(_LRC_TIME.match(line)) for line in untagged.values()) > len(untagged):
        return _read_lrc(path, text, untagged)
    return None


def _read_srt(path: Path, text: str, lines: dict[int, str]) -> CueFile:
    import srt

    try:
        own = list(srt.parse(text))
    except srt.SRTParseError as error:
        place = error.expected_start + len(error.unmatched_content) - len(error.unmatched_content.lstrip())
        raise FileError(
            path, "expected an SRT cue: its number, its times and its text", 1 + text.count("\n", 0, place)
        ) from None
    except (OverflowError, ValueError):
        raise FileError(path, "a cue's time is out of range") from None
    _check_cues(path, lines, [one.content for one in own])

    def retimed(cues: Sequence[Cue]) -> str:
        for number, (one, cue) in enumerate(zip(own, cues, strict=True), 1):
            one.index = number if one.index is None else one.index
            one.start, one.end = (datetime.timedelta(milliseconds=round(1000 * time)) for time in cue[:2])
        return str(srt.compose(own, reindex=False)).removesuffix("\n")

    return CueFile(
        "srt", [_cue(one.start.total_seconds(), one.end.total_seconds(), one.content) for one in own], retimed
    )


def _read_vtt(path: Path, text: str, lines: dict[int, str]) -> CueFile:
    import webvtt

    file = webvtt.from_string(text)
    _check_cues(path, lines, [one.raw_text for one in file.captions])

    def retimed(cues: Sequence[Cue]) -> str:
        for one, cue in zip(file.captions, cues, strict=True):
            one.start, one.end = clock(cue.start), clock(cue.end)
            one.lines = [_WORD_TIME.sub("", line) or " " for line in one.lines]
        try:
            return str(file.content)
        except ValueError as error:
            raise FileError(path, f"it cannot be written as WebVTT again: {error}") from None

    def seconds(time: str) -> float:
        return sum(float(part) * 60.0**power for power, part in enumerate(reversed(time.split(":"))))

    return CueFile("vtt", [_cue(seconds(one.start), seconds(one.end), one.raw_text) for one in file.captions], retimed)


def _read_lrc(path: Path, text: str, untagged: dict[int, str]) -> CueFile:
    import pylrc

    for number, line in untagged.items():
        if not pylrc.parse(line):
            raise FileError(path, "expected a time below an hour, such as [01:23.45], and its words", number)
    own = pylrc.parse("\n".join(untagged.values()))
    tags = [line for line in text.splitlines() if _LRC_TAG.fullmatch(line) and not line.lower().startswith("[offset")]

    def retimed(cues: Sequence[Cue]) -> str:
        lines = (lrc_clock(cue.start) + _WORD_TIME.sub("", one.text) for one, cue in zip(own, cues, strict=True))
        return "\n".join([*tags, *lines])

    ends = [one.time for one in (*own[1:], own[-1])]
    return CueFile("lrc", [_cue(one.time, end, one.text) for one, end in zip(own, ends, strict=True)], retimed)


def _check_cues(path: Path, lines: dict[int, str], texts: list[str]) -> None:
    """The libraries pass over a cue whose times they cannot read, or take it for more text of the last."""
    timings = [number for number, line in lines.items() if ("-->" in line and line[0].isdigit()) or _TIMING.match(line)]
    if len(timings) > len(texts):
        raise FileError(path, f"the times of {len(timings) - len(texts)} of its {len(timings)} cues cannot be read")


def _cue(start: float, end: float, marked_up: str) -> Cue:
    text = _STYLE.sub(lambda tag: f"<{tag[1].lower()}>", _WORD_TIME.sub("", marked_up))
    lines = html.unescape(_SPACE_CODES.sub(" ", _OTHER_MARKUP.sub("", text))).splitlines()
    return Cue(start, end, "\n".join(filter(None, map(str.strip, lines))), has_styles=True)
