"""Where results go, and in which format."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from enum import StrEnum
from pathlib import Path
from typing import TypeVar

from torchdecode.audio.find import AUDIO_SUFFIXES
from torchdecode.errors import ArgumentError, FileError, reason

_ENDINGS = {".jsonl": "jsonl", ".json": "jsonl", ".ndjson": "jsonl"} | {
    f".{name}": name for name in ("ctm", "slf", "srt", "textgrid", "vtt")
}

Format = TypeVar("Format", bound=StrEnum)


def choose_format(path: Path | None, given: Format | None, formats: type[Format]) -> Format:
    """Return the format asked for, or the one that the output's ending names, or else the command's first."""
    if given or not path or path.suffix.lower() not in _ENDINGS:
        return given or next(iter(formats))
    try:
        return formats(_ENDINGS[path.suffix.lower()])
    except ValueError:
        raise FileError(path, f"this command does not write {path.suffix}, only {', '.join(formats)}") from None


def folder_for(output: Path | None, recordings: int, files: str) -> Path | None:
    """Return the folder that -o names, for a format whose files hold one recording each."""
    if output and (output.is_dir() or not output.suffix):
        return output
    if recordings > 1:
        raise ArgumentError(f"{recordings} recordings make as many {files}, so -o must name a folder")
    return None


def refuse_to_overwrite(path: Path, inputs: Sequence[Path | str | None]) -> None:
    if path.suffix.lower() in AUDIO_SUFFIXES:
        raise FileError(path, "the output is text, but this names an audio file")
    for other in inputs:
        with suppress(OSError):
            if other and path.samefile(other):
                raise FileError(path, "the output would overwrite an input")


@contextmanager
def open_results(path: Path | None, folder: Path | None, ending: str) -> Iterator[Callable[[str, str], None]]:
    """Yield a function that takes a recording's id and its result. With a folder, each gets a file of its own."""

    def write_apart(name: str, result: str) -> None:
        with open_output(Path(folder or "", name + ending)) as write:
            write(result)

    if folder:
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise FileError(folder, reason(error)) from None
        yield write_apart
    else:
        with open_output(path) as write:
            yield lambda _, result: write(result)


@contextmanager
def open_output(path: Path | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that writes one result, at once, so that an interruption loses none.

    An existing file is emptied only when there is a first result to put in it.
    """
    stale = path if path and path.is_file() else None

    def write(result: str) -> None:
        nonlocal stale
        if stale:
            os.truncate(stale, 0)
            stale = None
        print(result, end="\n" if result else "", file=file, flush=True)

    try:
        with path.open("a", encoding="utf-8", errors="backslashreplace") if path else nullcontext() as file:
            yield write
    except BrokenPipeError:
        raise  # The reader has seen enough, and Typer ends quietly.
    except OSError as error:
        raise FileError(path or "standard output", reason(error)) from None
