"""torchdecode transcribe"""

from pathlib import Path
from typing import Annotated, Any

import typer

from torchdecode.base.defaults import DEFAULT, DEFAULT_FRAME_SECONDS
from torchdecode.cli import running
from torchdecode.cli.choices import EngineName, SearchName, TranscriptFormat
from torchdecode.cli.flags import search_flags
from torchdecode.cli.inputs import (
    Adaptation,
    Channel,
    Device,
    Encoder,
    Grammar,
    Hotwords,
    Inputs,
    Language,
    Lexicon,
    Lm,
    Model,
    given_options,
)
from torchdecode.search.choice import all_settings


@search_flags(all_settings())
def transcribe(
    context: typer.Context,
    inputs: Inputs,
    *,
    channel: Channel = None,
    model: Model = DEFAULT,
    encoder: Encoder = None,
    language: Language = None,
    tokens: Annotated[Path | None, typer.Option(help="In place of a model, for CTC score matrices.")] = None,
    blank: Annotated[str | None, typer.Option(help="Its name, or its column from 0, if that is not found.")] = None,
    separator: Annotated[str | None, typer.Option(help="The same for the token between words.")] = None,
    frame_seconds: Annotated[float, typer.Option(help="The frame shift of those scores.")] = DEFAULT_FRAME_SECONDS,
    lexicon: Lexicon = None,
    lm: Lm = None,
    grammar: Grammar = None,
    adaptation: Adaptation = None,
    coarse_model: Annotated[str | None, typer.Option(help="A cheaper HMM, for the first of two passes.")] = None,
    hotwords: Hotwords = None,
    phones: Annotated[bool, typer.Option("--phones", help="Decode phones. --lm is then an n-gram of them.")] = False,
    nbest: Annotated[int, typer.Option(min=1, help="Sentences to list for each recording, in text or jsonl.")] = 1,
    search: Annotated[SearchName, typer.Option(help="beam is the fastest. See docs/searches.md.")] = "beam",
    engine: Annotated[EngineName, typer.Option(help="auto is tensor on a GPU and compiled on a CPU.")] = "auto",
    device: Device = "cpu",
    batch_size: Annotated[int | None, typer.Option(help="Recordings at once.", show_default="what fills a GPU")] = None,
    kind: Annotated[TranscriptFormat | None, running.FORMAT] = None,
    output: running.Output = None,
    overwrite: running.Overwrite = False,
    jobs: running.Jobs = 1,
    scheduler: running.Scheduler = None,
    settings: dict[str, Any],
) -> None:
    """Print the words spoken in each recording. For several subtitles, TextGrids or word graphs, -o names a folder."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.recognition.jobs.tasks import Transcribe

    options = given_options(context, running.JOB_OPTIONS) | settings
    for name in ("blank", "separator"):
        if options.get(name, "").isdecimal():
            options[name] = int(options[name])
    running.run_task(context, Transcribe, find_sources(inputs, channel), options, "Transcribing")
