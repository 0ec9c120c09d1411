"""torchdecode align"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import torchdecode
from torchdecode.cli import console
from torchdecode.cli.inputs import FORMAT, Device, Inputs, Lexicon, Model, Output, collector_paused, find_files
from torchdecode.cli.output import choose_format, open_output, refuse_to_overwrite
from torchdecode.defaults import DEFAULT
from torchdecode.errors import ArgumentError, FileError, reason
from torchdecode.formats.alignments import format_ctm, format_json, format_textgrid
from torchdecode.formats.transcripts import read_text_of, read_texts, text_id
from torchdecode.results import Alignment


class Format(StrEnum):
    ctm = "ctm"
    jsonl = "jsonl"
    textgrid = "textgrid"


def align(
    inputs: Inputs,
    *,
    text: Annotated[Path, typer.Option(help="Lines of `ID word word ...`, JSON Lines, or one recording's plain text.")],
    model: Model = DEFAULT,
    lexicon: Lexicon = None,
    device: Device = "cpu",
    kind: Annotated[Format | None, FORMAT] = None,
    phones: Annotated[bool, typer.Option("--phones", help="List phones in CTM, not words.")] = False,
    output: Output = None,
) -> None:
    """Print when each word and phone of a known text was said. For several TextGrids, -o names a folder."""
    kind = choose_format(output, kind, Format)
    files, failed = find_files(inputs)
    if output:
        refuse_to_overwrite(output, [*files, text, lexicon])
    if not files:
        raise typer.Exit(1)
    names = [text_id(file.stem) for file in files]
    texts = read_texts(text) if len(files) > 1 else {names[0]: read_text_of(text, names[0])}
    folder = _textgrid_folder(output, len(files)) if kind == Format.textgrid else None
    with collector_paused():
        aligner = torchdecode.Aligner.load(model, lexicon=lexicon, device=device)
    with _open_folder(folder) if folder else _open_file(output, kind, phones) as write:
        for file, name in console.with_progress(zip(files, names, strict=True), len(files), "Aligning"):
            try:
                if name not in texts:
                    raise FileError(file, f"{text} has no text for it")
                write(aligner.align(file, texts[name]))
            except FileError as error:
                console.report(error)
                failed = True
    raise typer.Exit(failed)


def _textgrid_folder(output: Path | None, recordings: int) -> Path | None:
    """A TextGrid holds one recording."""
    if output and (output.is_dir() or not output.suffix):
        return output
    if recordings > 1:
        raise ArgumentError(f"{recordings} recordings make as many TextGrids, so -o must name a folder")
    return None


@contextmanager
def _open_file(path: Path | None, kind: Format, phones: bool) -> Iterator[Callable[[Alignment], None]]:
    formats: dict[Format, Callable[[Alignment], str]] = {
        Format.ctm: partial(format_ctm, phones=phones),
        Format.jsonl: format_json,
        Format.textgrid: format_textgrid,
    }
    with open_output(path) as write:
        yield lambda alignment: write(formats[kind](alignment))


@contextmanager
def _open_folder(folder: Path) -> Iterator[Callable[[Alignment], None]]:
    def write_textgrid(alignment: Alignment) -> None:
        with open_output(folder / f"{alignment.id}.TextGrid") as write:
            write(format_textgrid(alignment))

    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise FileError(folder, reason(error)) from None
    yield write_textgrid
