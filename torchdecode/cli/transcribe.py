"""torchdecode transcribe"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from torchdecode.base.defaults import DEFAULT, DEFAULT_BATCH_SIZE
from torchdecode.cli import running, settings
from torchdecode.cli.inputs import Adaptation, Channel, Device, Hotwords, Inputs, Lexicon, Model, given_options
from torchdecode.search.options import SearchOptions


class Format(StrEnum):
    text = "text"
    jsonl = "jsonl"
    ctm = "ctm"
    srt = "srt"
    vtt = "vtt"
    textgrid = "textgrid"
    slf = "slf"


def transcribe(
    context: typer.Context,
    inputs: Inputs,
    *,
    channel: Channel = None,
    model: Model = DEFAULT,
    tokens: Annotated[Path | None, typer.Option(help="In place of a model, for CTC score matrices.")] = None,
    frame_seconds: Annotated[float, typer.Option(help="The frame shift of those scores.")] = 0.02,
    lexicon: Lexicon = None,
    lm: settings.Lm = None,
    grammar: settings.Grammar = None,
    adaptation: Adaptation = None,
    coarse_model: Annotated[str | None, typer.Option(help="A cheaper HMM, for the first of two passes.")] = None,
    hotwords: Hotwords = None,
    nbest: Annotated[int, typer.Option(min=1, help="Sentences to list for each recording, in text or jsonl.")] = 1,
    search: settings.Search = settings.SearchName.beam,
    engine: settings.Engine = settings.EngineName.auto,
    device: Device = "cpu",
    batch_size: Annotated[int, typer.Option(help="Recordings at once, with tensors.")] = DEFAULT_BATCH_SIZE,
    kind: Annotated[Format | None, running.FORMAT] = None,
    output: running.Output = None,
    overwrite: running.Overwrite = False,
    jobs: running.Jobs = 1,
    scheduler: running.Scheduler = None,
    lm_weight: settings.LmWeight = None,
    word_bonus: settings.WordBonus = None,
    unknown_cost: settings.UnknownCost = None,
    silence_cost: settings.SilenceCost = None,
    noise_cost: settings.NoiseCost = None,
    beam: settings.Beam = None,
    word_beam: settings.WordBeam = None,
    token_beam: settings.TokenBeam = None,
    graph_beam: settings.GraphBeam = None,
    max_hypotheses: settings.MaxHypotheses = None,
    tolerance: settings.Tolerance = None,
    sum_alignments: settings.SumAlignments = None,
    more: settings.More = None,
) -> None:
    """Print the words spoken in each recording. For several subtitles, TextGrids or word graphs, -o names a folder."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.recognition.jobs.tasks import Transcribe

    options = given_options(context, (*running.JOB_OPTIONS, "more")) | settings.more_settings(context, SearchOptions)
    running.run_task(context, Transcribe, find_sources(inputs, channel), options, "Transcribing")
