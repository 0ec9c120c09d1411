"""The options that set up a search."""

import dataclasses
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from torchdecode.base.errors import ArgumentError
from torchdecode.cli.lm import LM_HELP
from torchdecode.search.options import CtcOptions, SearchOptions

_KINDS = (SearchOptions, CtcOptions)


class SearchName(StrEnum):
    beam = "beam"
    envelope = "envelope"
    two_pass = "two-pass"


class EngineName(StrEnum):
    auto = "auto"
    compiled = "compiled"
    tensor = "tensor"
    reference = "reference"


def _setting(name: str, description: str) -> Any:
    defaults = ", ".join(f"{kind.MODELS} {getattr(kind, name):g}" for kind in _KINDS if name in kind.SETTINGS)
    return typer.Option(help=description, show_default=defaults, rich_help_panel="Search")


Lm = Annotated[str | None, typer.Option(help=LM_HELP, show_default="en-us; none for a CTC model")]
Grammar = Annotated[Path | None, typer.Option(help="In place of an LM: JSGF, Sphinx FSG, or a phrase on each line.")]
Search = Annotated[SearchName, typer.Option(help="beam is the fastest. See docs/searches.md.")]
Engine = Annotated[EngineName, typer.Option(help="auto is tensor on a GPU and compiled on a CPU.")]
LmWeight = Annotated[float | None, _setting("lm_weight", "How much the LM counts against the acoustics.")]
WordBonus = Annotated[float | None, _setting("word_bonus", "Added for each word; higher gives more words.")]
UnknownCost = Annotated[float | None, _setting("unknown_cost", "Subtracted for spelling out a word; inf forbids it.")]
SilenceCost = Annotated[float | None, _setting("silence_cost", "Subtracted for each silence.")]
NoiseCost = Annotated[float | None, _setting("noise_cost", "Subtracted for each noise.")]
Beam = Annotated[float | None, _setting("beam", "Wider is slower and loses fewer paths.")]
WordBeam = Annotated[float | None, _setting("word_beam", "The same, for beginning another word.")]
TokenBeam = Annotated[float | None, _setting("token_beam", "The same, for the tokens of one frame.")]
GraphBeam = Annotated[float | None, _setting("graph_beam", "Wider keeps more alternatives.")]
MaxHypotheses = Annotated[int | None, _setting("max_hypotheses", "Kept in each frame; more is slower.")]
Tolerance = Annotated[float | None, _setting("tolerance", "Higher lets more speech match a grammar; inf lets all.")]
SumAlignments = Annotated[
    bool | None,
    typer.Option("--sum-alignments", help="CTC: score words by all their alignments.", rich_help_panel="Search"),
]
More = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="A setting without a flag of its own, from docs/searches.md or docs/alternatives.md. Repeat it for more.",
        rich_help_panel="Search",
    ),
]


def more_settings(context: typer.Context, kind: Any) -> dict[str, Any]:
    """Return what --set gives to the fields of a dataclass of options, which checks the values."""
    names, found = {field.name for field in dataclasses.fields(kind)}, {}
    for pair in context.params["more"] or ():
        typed, equals, text = pair.partition("=")
        if (name := typed.replace("-", "_")) in context.params:
            raise ArgumentError(f"{typed} has a flag of its own, --{name.replace('_', '-')}")
        if not (equals and name in names):
            raise ArgumentError(f"--set takes the name of a search setting, = and a value, got {pair!r}")
        found[name] = _value(text)
    return found


def _value(text: str) -> Any:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def given_settings(context: typer.Context) -> dict[str, Any]:
    """Return the settings that the user typed, so that the model decides the rest."""
    names = {name for kind in _KINDS for name in kind.SETTINGS}
    return {name: value for name, value in context.params.items() if name in names and value is not None}
