"""torchdecode transcribe"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import torchdecode
from torchdecode.cli import console, settings
from torchdecode.cli.inputs import FORMAT, Device, Inputs, Lexicon, Model, Output, collector_paused, find_files
from torchdecode.cli.output import choose_format, open_output, refuse_to_overwrite
from torchdecode.defaults import DEFAULT, DEFAULT_BATCH_SIZE
from torchdecode.errors import FileError
from torchdecode.formats.hotwords import parse_hotwords
from torchdecode.formats.transcripts import format_json, format_text


class Format(StrEnum):
    text = "text"
    jsonl = "jsonl"


def transcribe(
    context: typer.Context,
    inputs: Inputs,
    *,
    model: Model = DEFAULT,
    lexicon: Lexicon = None,
    lm: settings.Lm = None,
    hotwords: Annotated[
        Path | None, typer.Option(help="Words and phrases to favour: lines of `phrase` or `phrase WEIGHT`.")
    ] = None,
    engine: settings.Engine = settings.EngineName.auto,
    device: Device = "cpu",
    batch_size: Annotated[
        int, typer.Option(help="Recordings at once, on a GPU or the tensor engine.")
    ] = DEFAULT_BATCH_SIZE,
    kind: Annotated[Format | None, FORMAT] = None,
    output: Output = None,
    lm_weight: settings.LmWeight = None,
    word_bonus: settings.WordBonus = None,
    unknown_cost: settings.UnknownCost = None,
    silence_cost: settings.SilenceCost = None,
    noise_cost: settings.NoiseCost = None,
    beam: settings.Beam = None,
    word_beam: settings.WordBeam = None,
    token_beam: settings.TokenBeam = None,
    max_hypotheses: settings.MaxHypotheses = None,
    sum_alignments: settings.SumAlignments = None,
) -> None:
    """Print the words spoken in each recording."""
    kind = choose_format(output, kind, Format)
    files, failed = find_files(inputs)
    if output:
        refuse_to_overwrite(output, [*files, lexicon, lm, hotwords])
    if not files:
        raise typer.Exit(1)
    given, phrases = settings.given_settings(context), parse_hotwords(hotwords)
    with collector_paused():
        recognizer = torchdecode.Recognizer.load(
            model, lexicon=lexicon, lm=lm, engine=engine, device=device, batch_size=batch_size, **given
        )
    results = console.with_progress(recognizer._transcribe_each(files, None, phrases), len(files), "Transcribing")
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
