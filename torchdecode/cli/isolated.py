"""torchdecode isolated"""

from enum import StrEnum
from typing import Annotated

import typer

import torchdecode
from torchdecode.cli import console
from torchdecode.cli.inputs import FORMAT, Hmm, Inputs, Lexicon, Output, collector_paused, find_files
from torchdecode.cli.lm import LM_HELP
from torchdecode.cli.output import choose_format, open_output, refuse_to_overwrite
from torchdecode.defaults import DEFAULT
from torchdecode.errors import FileError
from torchdecode.formats.transcripts import format_json, format_nbest, format_text
from torchdecode.search.options import SearchOptions


class Format(StrEnum):
    text = "text"
    jsonl = "jsonl"


class Search(StrEnum):
    syllabic = "syllabic"
    exhaustive = "exhaustive"
    beam = "beam"


def isolated(
    inputs: Inputs,
    *,
    model: Hmm = DEFAULT,
    lexicon: Lexicon = None,
    lm: Annotated[str | None, typer.Option(help=f"Picks a sentence through the lists. {LM_HELP}")] = None,
    lm_weight: Annotated[float, typer.Option(help="How much that LM counts.")] = SearchOptions.lm_weight,
    search: Annotated[Search, typer.Option(help="exhaustive scores every word, and is slow.")] = Search.syllabic,
    nbest: Annotated[int, typer.Option(min=1, help="Sentences to list; in jsonl, also candidates for each word.")] = 1,
    kind: Annotated[Format | None, FORMAT] = None,
    output: Output = None,
) -> None:
    """Recognise single words, or words with pauses between them, out of a whole lexicon."""
    kind, (files, failed) = choose_format(output, kind, Format), find_files(inputs)
    if output:
        refuse_to_overwrite(output, [*files, lexicon, lm])
    if not files:
        raise typer.Exit(1)
    with collector_paused():
        recognizer = torchdecode.IsolatedRecognizer.load(
            model, lexicon=lexicon, lm=lm, lm_weight=lm_weight, search=search.value
        )
    formatted = format_json if kind == Format.jsonl else format_nbest if nbest > 1 else format_text
    with open_output(output) as write:
        for file in console.with_progress(files, len(files), "Recognising"):
            try:
                (transcript,) = recognizer.transcribe(file, nbest=nbest)
            except FileError as error:
                console.report(error)
                failed = True
                continue
            if not transcript.complete:
                console.warn(f"{file}: a stretch between pauses fits no word, and is left out")
            elif transcript.stats.capped_frames and search == Search.syllabic:
                console.warn(f"{file}: the search reached its limit on work, so a better word may be missing")
            write(formatted(transcript))
    raise typer.Exit(failed)
