"""Where results go, and in which format."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from enum import StrEnum
from pathlib import Path

from torchdecode.audio.find import AUDIO_SUFFIXES
from torchdecode.errors import FileError, reason
from torchdecode.formats.transcripts import format_json, format_text
from torchdecode.results import Transcript


class Format(StrEnum):
    text = "text"
    jsonl = "jsonl"


_FORMATTERS = {Format.text: format_text, Format.jsonl: format_json}
_OTHER_FORMATS = (".ctm", ".slf", ".srt", ".textgrid", ".vtt")


def choose_format(path: Path | None, given: Format | None) -> Format:
    suffix = path.suffix.lower() if path else ""
    if path and not given and suffix in _OTHER_FORMATS:
        raise FileError(path, f"cannot write {suffix} files; the formats are {' and '.join(Format)}")
    return given or (Format.jsonl if suffix in (".jsonl", ".json", ".ndjson") else Format.text)


def refuse_to_overwrite(path: Path, inputs: Sequence[Path]) -> None:
    if path.suffix.lower() in AUDIO_SUFFIXES:
        raise FileError(path, "the output is text, but this names an audio file")
    for other in inputs:
        with suppress(OSError):
            if path.samefile(other):
                raise FileError(path, "the output would overwrite an input")


@contextmanager
def open_output(path: Path | None, kind: Format) -> Iterator[Callable[[Transcript], None]]:
    """Yield a function that writes one result, at once, so that an interruption loses none.

    An existing file is emptied only when there is a first result to put in it.
    """
    stale = path if path and path.is_file() else None

    def write(transcript: Transcript) -> None:
        nonlocal stale
        if stale:
            os.truncate(stale, 0)
            stale = None
        print(_FORMATTERS[kind](transcript), file=file, flush=True)

    try:
        with path.open("a", encoding="utf-8", errors="backslashreplace") if path else nullcontext() as file:
            yield write
    except BrokenPipeError:
        raise  # The reader has seen enough, and Typer ends quietly.
    except OSError as error:
        raise FileError(path or "standard output", reason(error)) from None
