"""torchdecode align"""

from pathlib import Path
from typing import Annotated

import typer

from torchdecode.base.defaults import DEFAULT
from torchdecode.cli import running
from torchdecode.cli.choices import AlignmentFormat
from torchdecode.cli.inputs import Channel, Device, Encoder, Inputs, Language, Lexicon, Model, given_options


def align(
    context: typer.Context,
    inputs: Inputs,
    *,
    text: Annotated[Path, typer.Option(help="Transcripts with ids, or one recording's plain text.")],
    loose: Annotated[bool, typer.Option("--loose", help="The text may lack speech, and hold unspoken words.")] = False,
    channel: Channel = None,
    model: Model = DEFAULT,
    encoder: Encoder = None,
    language: Language = None,
    lexicon: Lexicon = None,
    device: Device = "cpu",
    phones: Annotated[bool, typer.Option("--phones", help="List phones in CTM, not words.")] = False,
    kind: Annotated[AlignmentFormat | None, running.FORMAT] = None,
    output: running.Output = None,
    overwrite: running.Overwrite = False,
    jobs: running.Jobs = 1,
    scheduler: running.Scheduler = None,
) -> None:
    """Print when each word and phone of a text was said. For several subtitles or TextGrids, -o names a folder."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.base.files.ids import text_id
    from torchdecode.recognition.jobs.tasks import Align

    options = given_options(context, running.JOB_OPTIONS)
    sources = find_sources(inputs, channel)
    if len(sources) == 1:
        options["only"] = text_id(sources[0].id)
    running.run_task(context, Align, sources, options, "Aligning")
