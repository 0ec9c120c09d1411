"""What the commands that take audio share: their options, their files, and loading a model."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from torchdecode.audio.find import find_audio
from torchdecode.cli import console
from torchdecode.errors import FileError
from torchdecode.formats.transcripts import text_id

Inputs = Annotated[
    list[Path], typer.Argument(metavar="INPUT...", help="Audio files, or folders of them.", readable=False)
]
Folder = Annotated[Path, typer.Argument(help="Recordings, and their transcripts in a file named `text`.")]
Text = Annotated[Path | None, typer.Option(help="The transcripts, if they are elsewhere.")]
Model = Annotated[str, typer.Option(help="en-us, a checkpoint, a Sphinx folder, or a Hugging Face CTC name or folder.")]
Hmm = Annotated[str, typer.Option(help="en-us, a checkpoint, or a Sphinx model folder.")]
Lexicon = Annotated[
    str | None,
    typer.Option(help="en-us, or a CMUdict, Sphinx or Kaldi lexicon.", show_default="the model's own"),
]
Device = Annotated[str, typer.Option(help="cpu, cuda or cuda:N.")]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write here, not to standard output.")]
FORMAT = typer.Option("--format", help="By default, from the ending of -o.")


def find_files(inputs: list[Path]) -> tuple[list[Path], bool]:
    """Return the audio files, and whether any input was reported as bad. Two files with one id stop the command."""
    files: dict[str, Path] = {}
    failed = False
    for path in inputs:
        try:
            found = find_audio(path)
        except FileError as error:
            console.report(error)
            failed = True
            continue
        for file in found:
            if (name := text_id(file.stem)) in files:
                raise FileError(file, f"its id {name!r} is also that of {files[name]}")
            files[name] = file
    return list(files.values()), failed


@contextmanager
def collector_paused() -> Iterator[None]:
    """Importing torch and Numba makes a great many lasting objects, which the garbage collector need never scan."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
