"""torchdecode transcribe"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import torchdecode
from torchdecode.cli import console, settings
from torchdecode.cli.inputs import FORMAT, Device, Inputs, Lexicon, Model, Output, collector_paused, find_files
from torchdecode.cli.output import choose_format, folder_for, open_results, refuse_to_overwrite
from torchdecode.defaults import DEFAULT, DEFAULT_BATCH_SIZE
from torchdecode.errors import FileError
from torchdecode.formats.hotwords import parse_hotwords
from torchdecode.formats.transcripts import format_json, format_nbest, format_text
from torchdecode.results import Transcript


class Format(StrEnum):
    text = "text"
    jsonl = "jsonl"
    slf = "slf"


def transcribe(
    context: typer.Context,
    inputs: Inputs,
    *,
    model: Model = DEFAULT,
    lexicon: Lexicon = None,
    lm: settings.Lm = None,
    grammar: settings.Grammar = None,
    adaptation: Annotated[Path | None, typer.Option(help="A speaker's file, from the adapt command.")] = None,
    coarse_model: Annotated[str | None, typer.Option(help="A cheaper HMM, for the first of two passes.")] = None,
    hotwords: Annotated[
        Path | None, typer.Option(help="Words and phrases to favour: lines of `phrase` or `phrase WEIGHT`.")
    ] = None,
    nbest: Annotated[int, typer.Option(min=1, help="Sentences to list for each recording, in text or jsonl.")] = 1,
    search: settings.Search = settings.SearchName.beam,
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
    graph_beam: settings.GraphBeam = None,
    max_hypotheses: settings.MaxHypotheses = None,
    tolerance: settings.Tolerance = None,
    sum_alignments: settings.SumAlignments = None,
) -> None:
    """Print the words spoken in each recording. For several SLF word graphs, -o names a folder."""
    kind = choose_format(output, kind, Format)
    files, failed = find_files(inputs)
    if output:
        refuse_to_overwrite(output, [*files, model, lexicon, lm, grammar, adaptation, coarse_model, hotwords])
    if not files:
        raise typer.Exit(1)
    folder = folder_for(output, len(files), "word graphs") if kind == Format.slf else None
    given, phrases = settings.given_settings(context), parse_hotwords(hotwords)
    with collector_paused():
        recognizer = torchdecode.Recognizer.load(
            model,
            lexicon=lexicon,
            lm=lm,
            grammar=grammar,
            adaptation=adaptation,
            coarse_model=coarse_model,
            search=search.value,
            engine=engine,
            device=device,
            batch_size=batch_size,
            **given,
        )
    results = console.with_progress(
        recognizer._transcribe_each(files, None, phrases, nbest), len(files), "Transcribing"
    )
    with open_results(output, folder, ".slf") as write:
        for transcript, file in zip(results, files, strict=True):
            if isinstance(transcript, FileError):
                console.report(transcript)
                failed = True
                continue
            if not transcript.matched:
                console.warn(f"{file}: no match in the grammar")
            elif not transcript.complete:
                console.warn(f"{file}: no path reached the end of a sentence, so this is the best partial one")
            write(file.stem, _format(transcript, kind, nbest))
    raise typer.Exit(failed)


def _format(transcript: Transcript, kind: Format, nbest: int) -> str:
    if kind == Format.slf:
        from torchdecode.formats.slf import format_slf  # Here, so that --help does not wait for Numba.

        return format_slf(transcript.graph, transcript.id)
    if kind == Format.jsonl:
        return format_json(transcript)
    return format_nbest(transcript) if nbest > 1 else format_text(transcript)
