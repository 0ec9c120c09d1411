"""torchdecode transcribe"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import torchdecode
from torchdecode.audio.find import find_audio
from torchdecode.cli import console
from torchdecode.cli.lm import LM_HELP
from torchdecode.cli.output import Format, choose_format, open_output, refuse_to_overwrite
from torchdecode.defaults import DEFAULT
from torchdecode.errors import FileError
from torchdecode.formats.transcripts import text_id
from torchdecode.search.options import SearchOptions


class Engine(StrEnum):
    auto = "auto"
    compiled = "compiled"
    reference = "reference"


def _setting(name: str, description: str) -> Any:
    return typer.Option(help=description, show_default=f"{getattr(SearchOptions, name):g}", rich_help_panel="Search")


def transcribe(
    inputs: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="Audio files, or folders of them.", readable=False)
    ],
    *,
    model: Annotated[str, typer.Option(help="en-us, or a Sphinx model folder.")] = DEFAULT,
    lexicon: Annotated[str, typer.Option(help="en-us, or a CMUdict, Sphinx or Kaldi lexicon.")] = DEFAULT,
    lm: Annotated[str, typer.Option(help=LM_HELP)] = DEFAULT,
    engine: Annotated[Engine, typer.Option(help="reference is plain Python, for reading and checking.")] = Engine.auto,
    kind: Annotated[Format | None, typer.Option("--format", help="By default, from the ending of -o.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write here, not to standard output.")] = None,
    lm_weight: Annotated[float | None, _setting("lm_weight", "How much the LM counts against the acoustics.")] = None,
    word_bonus: Annotated[float | None, _setting("word_bonus", "Added for each word; higher gives more words.")] = None,
    silence_cost: Annotated[float | None, _setting("silence_cost", "Subtracted for each silence.")] = None,
    noise_cost: Annotated[float | None, _setting("noise_cost", "Subtracted for each noise.")] = None,
    beam: Annotated[float | None, _setting("beam", "Wider is slower and loses fewer paths.")] = None,
    word_beam: Annotated[float | None, _setting("word_beam", "The same, for beginning another word.")] = None,
    max_hypotheses: Annotated[int | None, _setting("max_hypotheses", "Kept in each frame; more is slower.")] = None,
) -> None:
    """Print the words spoken in each recording."""
    weights = {"lm_weight": lm_weight, "word_bonus": word_bonus, "silence_cost": silence_cost, "noise_cost": noise_cost}
    given = weights | {"beam": beam, "word_beam": word_beam, "max_hypotheses": max_hypotheses}
    settings = {name: value for name, value in given.items() if value is not None}
    kind = choose_format(output, kind)
    files, failed = _find_files(inputs)
    if output:
        refuse_to_overwrite(output, [*files, Path(lexicon), Path(lm)])
    if not files:
        raise typer.Exit(1)
    with _collector_paused():
        recognizer = torchdecode.Recognizer.load(model, lexicon=lexicon, lm=lm, engine=engine, **settings)
    with open_output(output, kind) as write:
        for file in console.with_progress(files, "Transcribing"):
            try:
                (transcript,) = recognizer.transcribe(file)
            except FileError as error:
                console.report(error)
                failed = True
                continue
            if not transcript.complete:
                console.warn(f"{file}: no path reached the end of a sentence, so this is the best partial one")
            write(transcript)
    raise typer.Exit(failed)


def _find_files(inputs: list[Path]) -> tuple[list[Path], bool]:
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
def _collector_paused() -> Iterator[None]:
    """Importing torch and Numba makes a great many lasting objects, which the garbage collector need never scan."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
