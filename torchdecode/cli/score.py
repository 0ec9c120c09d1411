"""torchdecode score"""

from pathlib import Path
from typing import Annotated

import typer

import torchdecode


def score(
    reference: Annotated[Path, typer.Argument(help="What was said: lines of `ID word word ...`, or JSON Lines.")],
    hypothesis: Annotated[Path, typer.Argument(help="What was recognised, in either format.")],
    normalise: Annotated[bool, typer.Option("--normalise", help="Ignore punctuation too.")] = False,
    characters: Annotated[bool, typer.Option("--characters", help="Count those, for scripts without spaces.")] = False,
) -> None:
    """Print the word error rate, ignoring letter case."""
    result = torchdecode.word_errors(reference, hypothesis, normalise=normalise, characters=characters)
    rate, units = ("CER", "characters") if characters else ("WER", "words")
    total = f"{result.words} {units} of {result.recordings} recordings"
    print(
        f"{rate} {result.wer:.2f}% ({result.errors} errors in {total}: "
        f"{result.substitutions} substituted, {result.deletions} deleted, {result.insertions} inserted)"
    )
