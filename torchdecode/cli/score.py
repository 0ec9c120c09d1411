"""torchdecode score"""

from pathlib import Path
from typing import Annotated

import typer

import torchdecode


def score(
    reference: Annotated[Path, typer.Argument(help="What was said: lines of `ID word word ...`, or JSON Lines.")],
    hypothesis: Annotated[Path, typer.Argument(help="What was recognised, in either format.")],
) -> None:
    """Print the word error rate, ignoring letter case."""
    result = torchdecode.word_errors(reference, hypothesis)
    print(
        f"WER {result.wer:.2f}% ({result.errors} errors in {result.words} words of {result.recordings} recordings: "
        f"{result.substitutions} substituted, {result.deletions} deleted, {result.insertions} inserted)"
    )
