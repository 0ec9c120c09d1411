"""torchdecode spot"""

from pathlib import Path
from typing import Annotated

import typer

from torchdecode.base.defaults import DEFAULT, DEFAULT_THRESHOLD
from torchdecode.cli import running
from torchdecode.cli.choices import HitFormat
from torchdecode.cli.inputs import Channel, Device, Encoder, Inputs, Language, Lexicon, Model, Threshold, given_options


def spot(
    context: typer.Context,
    inputs: Inputs,
    *,
    keywords: Annotated[Path, typer.Option(help="A word or a phrase on each line.")],
    threshold: Threshold = DEFAULT_THRESHOLD,
    channel: Channel = None,
    model: Model = DEFAULT,
    encoder: Encoder = None,
    language: Language = None,
    lexicon: Lexicon = None,
    device: Device = "cpu",
    kind: Annotated[HitFormat | None, running.FORMAT] = None,
    output: running.Output = None,
    overwrite: running.Overwrite = False,
    jobs: running.Jobs = 1,
    scheduler: running.Scheduler = None,
) -> None:
    """Print where keywords are said: the recording, the start, the end, the confidence and the keyword."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.recognition.jobs.tasks import Spot

    options = given_options(context, running.JOB_OPTIONS)
    running.run_task(context, Spot, find_sources(inputs, channel), options, "Spotting")
