"""torchdecode align"""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import torchdecode
from torchdecode.cli import console
from torchdecode.cli.inputs import FORMAT, Device, Inputs, Lexicon, Model, Output, collector_paused, find_files
from torchdecode.cli.output import choose_format, folder_for, open_results, refuse_to_overwrite
from torchdecode.defaults import DEFAULT
from torchdecode.errors import FileError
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
    folder = folder_for(output, len(files), "TextGrids") if kind == Format.textgrid else None
    with collector_paused():
        aligner = torchdecode.Aligner.load(model, lexicon=lexicon, device=device)
    formats: dict[Format, Callable[[Alignment], str]] = {
        Format.ctm: partial(format_ctm, phones=phones),
        Format.jsonl: format_json,
        Format.textgrid: format_textgrid,
    }
    with open_results(output, folder, ".TextGrid") as write:
        for file, name in console.with_progress(zip(files, names, strict=True), len(files), "Aligning"):
            try:
                if name not in texts:
                    raise FileError(file, f"{text} has no text for it")
                write(file.stem, formats[kind](aligner.align(file, texts[name])))
            except FileError as error:
                console.report(error)
                failed = True
    raise typer.Exit(failed)
