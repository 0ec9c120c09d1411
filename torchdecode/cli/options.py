"""The options that commands share: those that name recordings, models, what can be said, and formats."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from torchdecode.base.defaults import EACH, PRECISIONS
from torchdecode.cli.lm import LM_HELP
from torchdecode.results.files.formats import alignment_formats, hit_formats, nbest_formats, transcript_formats
from torchdecode.search.choice import search_names
from torchdecode.search.isolated.options import ISOLATED_SEARCHES
from torchdecode.search.options import ENGINES

if TYPE_CHECKING:  # mypy cannot follow a Literal that is computed, and all of these arrive as strings.
    SearchName = str
    IsolatedSearchName = str
    EngineName = str
    Precision = str
    TranscriptFormat = str
    NbestFormat = str
    AlignmentFormat = str
    HitFormat = str
else:
    SearchName = Literal[search_names()]
    IsolatedSearchName = Literal[ISOLATED_SEARCHES]
    EngineName = Literal[ENGINES]
    Precision = Literal[PRECISIONS]
    TranscriptFormat = Literal[transcript_formats()]
    NbestFormat = Literal[nbest_formats()]
    AlignmentFormat = Literal[alignment_formats()]
    HitFormat = Literal[hit_formats()]
SET = "set_pairs"  # The parameter behind --set.

Inputs = Annotated[
    list[Path], typer.Argument(metavar="INPUT...", help="Audio files, folders, manifests or scores.", readable=False)
]
Channel = Annotated[int | None, typer.Option(min=0, help="Counted from 0.", show_default="all, mixed")]


def _channel_or_each(typed: str) -> int | str:
    if not (typed == EACH or (typed.isascii() and typed.isdecimal())):
        raise typer.BadParameter(f"{typed!r} is neither a whole number from 0 nor {EACH}")
    return typed if typed == EACH else int(typed)


ChannelOrEach = Annotated[
    int | None,  # Typer takes no union, and its parser decides.
    typer.Option(
        parser=_channel_or_each, metavar="N|each", help="From 0; each hears them apart.", show_default="mixed"
    ),
]
Folder = Annotated[Path, typer.Argument(help="Recordings, and their transcripts in a file named `text`.")]
Text = Annotated[Path | None, typer.Option(help="The transcripts, if they are elsewhere.")]
Hmm = Annotated[str, typer.Option(help="en-us, en-us-neural, en-us-large, a checkpoint, or a Sphinx model folder.")]
Gmm = Annotated[str, typer.Option(help="en-us, a Gaussian checkpoint, or a Sphinx model folder.")]
Encoder = Annotated[
    str | None, typer.Option(help="A folder with a neural model's encoder.", show_default="the one that it names")
]
Lexicon = Annotated[
    str | None, typer.Option(help="en-us, or a CMUdict, Sphinx or Kaldi lexicon.", show_default="the model's own")
]
Lm = Annotated[str | None, typer.Option(help=LM_HELP, show_default="en-us; for a CTC model its own, or none")]
Grammar = Annotated[Path | None, typer.Option(help="JSGF, Sphinx FSG, or a phrase on each line. --lm hears the rest.")]
Threshold = Annotated[float, typer.Option(help="The least confidence of a keyword's hit. 0 lists every candidate.")]
Device = Annotated[str, typer.Option(help="cpu, cuda, cuda:N, mps, or another device that torch has.")]


def _flag(kind: object, help: str, *names: str, **display: Any) -> object:
    return Annotated[kind, typer.Option(*names, help=help, **display)]


def _token_or_column(typed: str | None) -> str | int | None:
    return int(typed) if typed and typed.isdecimal() else typed


# By the fields of `Config`, which has their defaults.
CONFIG_FLAGS = {
    "model": _flag(
        str,
        "en-us, en-us-neural, en-us-large, a checkpoint, a Sphinx folder, or a Parakeet or CTC name or folder.",
    ),
    "encoder": Encoder,
    "language": _flag(str | None, "Keeps Parakeet to its alphabet, or picks a vocabulary of a model such as MMS."),
    "precision": _flag(Precision | None, "Of a neural network.", show_default="int8 on a CPU, half on a GPU"),
    "tokens": _flag(Path | None, "In place of a model, for CTC score matrices."),
    "blank": _flag(str | None, "Its name, or its column from 0, if that is not found.", callback=_token_or_column),
    "separator": _flag(str | None, "The same for the token between words.", callback=_token_or_column),
    "frame_seconds": _flag(float, "The frame shift of those scores."),
    "lexicon": Lexicon,
    "lm": Lm,
    "grammar": Grammar,
    "adaptation": _flag(Path | None, "A speaker's file, from the adapt command."),
    "coarse_model": _flag(str | None, "A cheaper HMM, for the first of two passes."),
    "hotwords": _flag(Path | None, "Words and phrases to favour: lines of `phrase [WEIGHT]`."),
    "phones": _flag(bool, "Decode phones. --lm is then an n-gram of them.", "--phones"),
    "nbest": _flag(int, "Sentences to list for each recording, in text or jsonl.", min=1),
    "search": _flag(SearchName | None, "See docs/searches.md.", show_default="beam; greedy for a plain transducer"),
    "preset": _flag(
        str | None,
        "The defaults of the search: quick, wide, neural, tempered, pieces, plain or transducer.",
        show_default="by the model and its use",
        rich_help_panel="Search",
    ),
    "engine": _flag(EngineName, "auto is tensor on a GPU and compiled on a CPU."),
    "device": Device,
    "batch_size": _flag(int | None, "Recordings at once.", show_default="what fills a GPU"),
}
