"""torchdecode plot"""

from pathlib import Path
from typing import Annotated, Any

import typer

import torchdecode
from torchdecode.base.defaults import DEFAULT
from torchdecode.cli.flags import search_flags
from torchdecode.cli.options import (
    Adaptation,
    Channel,
    Device,
    Encoder,
    Grammar,
    Language,
    Lexicon,
    Lm,
    Model,
    Preset,
)
from torchdecode.search.options import BeamOptions


@search_flags(BeamOptions.settings(), ["lm_weight", "beam", "max_hypotheses"])
def plot(
    file: Annotated[Path, typer.Argument(metavar="INPUT", help="One recording.", readable=False)],
    *,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .png, .svg or .pdf file.")],
    start: Annotated[float, typer.Option(min=0, help="In seconds.")] = 0.0,
    seconds: Annotated[float, typer.Option(help="How much to draw, up to 60.")] = 10.0,
    channel: Channel = None,
    model: Model = DEFAULT,
    encoder: Encoder = None,
    language: Language = None,
    lexicon: Lexicon = None,
    lm: Lm = None,
    grammar: Grammar = None,
    adaptation: Adaptation = None,
    preset: Preset = None,
    device: Device = "cpu",
    settings: dict[str, Any],
) -> None:
    """Draw a spectrogram with its words and confidences, the word graph, and the search's effort."""
    recognizer = torchdecode.Recognizer.load(
        model,
        encoder=encoder,
        language=language,
        lexicon=lexicon,
        lm=lm,
        grammar=grammar,
        adaptation=adaptation,
        preset=preset,
        device=device,
        **settings,
    )
    recognizer.plot(file, output, start=start, seconds=seconds, channel=channel)
