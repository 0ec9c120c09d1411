"""torchdecode transcribe"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import torchdecode
from torchdecode.cli import console
from torchdecode.cli.inputs import FORMAT, Device, Inputs, Lexicon, Model, Output, collector_paused, find_files
from torchdecode.cli.lm import LM_HELP
from torchdecode.cli.output import choose_format, open_output, refuse_to_overwrite
from torchdecode.defaults import DEFAULT, DEFAULT_BATCH_SIZE
from torchdecode.errors import FileError
from torchdecode.formats.transcripts import format_json, format_text
from torchdecode.search.options import SearchOptions


class Engine(StrEnum):
    auto = "auto"
    compiled = "compiled"
    tensor = "tensor"
    reference = "reference"


class Format(StrEnum):
    text = "text"
    jsonl = "jsonl"


def _setting(name: str, description: str) -> Any:
    return typer.Option(help=description, show_default=f"{getattr(SearchOptions, name):g}", rich_help_panel="Search")


def transcribe(
    inputs: Inputs,
    *,
    model: Model = DEFAULT,
    lexicon: Lexicon = DEFAULT,
    lm: Annotated[str, typer.Option(help=LM_HELP)] = DEFAULT,
    engine: Annotated[Engine, typer.Option(help="auto is tensor on a GPU and compiled on a CPU.")] = Engine.auto,
    device: Device = "cpu",
    batch_size: Annotated[
        int, typer.Option(help="Recordings at once, on a GPU or the tensor engine.")
    ] = DEFAULT_BATCH_SIZE,
    kind: Annotated[Format | None, FORMAT] = None,
    output: Output = None,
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
    kind = choose_format(output, kind, Format)
    files, failed = find_files(inputs)
    if output:
        refuse_to_overwrite(output, [*files, Path(lexicon), Path(lm)])
    if not files:
        raise typer.Exit(1)
    with collector_paused():
        recognizer = torchdecode.Recognizer.load(
            model, lexicon=lexicon, lm=lm, engine=engine, device=device, batch_size=batch_size, **settings
        )
    results = console.with_progress(recognizer._transcribe_each(files, None), len(files), "Transcribing")
    with open_output(output) as write:
        for transcript, file in zip(results, files, strict=True):
            if isinstance(transcript, FileError):
                console.report(transcript)
                failed = True
                continue
            if not transcript.complete:
                console.warn(f"{file}: no path reached the end of a sentence, so this is the best partial one")
            write(format_json(transcript) if kind == Format.jsonl else format_text(transcript))
    raise typer.Exit(failed)
