"""torchdecode score"""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

import torchdecode


def score(
    reference: Annotated[Path, typer.Argument(help="What was said: lines with ids, plain text, trn, STM or CTM.")],
    hypothesis: Annotated[Path, typer.Argument(help="What was recognised, in any of those formats.")],
    other: Annotated[Path | None, typer.Argument(help="A second hypothesis, to compare with the first.")] = None,
    normalise: Annotated[bool, typer.Option("--normalise", help="Ignore punctuation and [tags] too.")] = False,
    english: Annotated[bool, typer.Option("--english", help="Also forgive fillers, and 10 for ten.")] = False,
    characters: Annotated[bool, typer.Option("--characters", help="Count those, for scripts without spaces.")] = False,
    plain: Annotated[bool, typer.Option("--plain", help="The files have no ids, whatever they look like.")] = False,
    details: Annotated[bool, typer.Option("--details", help="Show alignments and confusions.")] = False,
    speakers: Annotated[Path | None, typer.Option(help="Lines of `ID SPEAKER`, or an STM reference.")] = None,
    kind: Annotated[Literal["text", "json"], typer.Option("--format", help="json has everything.")] = "text",
) -> None:
    """Print the word error rate, ignoring letter case."""
    from torchdecode.scoring import report

    flags = {"normalise": normalise, "english": english, "characters": characters, "plain": plain}
    paths = [hypothesis, other] if other else [hypothesis]
    results = [torchdecode.word_errors(reference, path, speakers=speakers, **flags) for path in paths]
    difference = results[0].difference(results[1]) if other else None
    if kind == "json":
        second = {"other": results[1].as_dict(), "difference": difference._asdict()} if difference else {}
        print(json.dumps(results[0].as_dict() | second, ensure_ascii=False))
        return
    for path, result in zip(paths, results, strict=True):
        for line in (*(report.details(result) if details else ()), *(report.speakers(result) if speakers else ())):
            print(line)
        print(f"{path}: " * bool(other) + report.summary(result, characters=characters))
    if difference:
        print(report.comparison(difference))
