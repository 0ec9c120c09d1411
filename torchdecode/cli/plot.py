"""torchdecode plot"""

from pathlib import Path
from typing import Annotated

import typer

from torchdecode.cli.flags import config_flags, search_flags
from torchdecode.cli.options import Channel
from torchdecode.recognition.config import Config
from torchdecode.search.options import BeamOptions


@search_flags(BeamOptions.settings(), ["lm_weight", "beam", "max_hypotheses"])
@config_flags("lm", "grammar", "adaptation", "preset")
def plot(
    file: Annotated[Path, typer.Argument(metavar="INPUT", help="One recording.", readable=False)],
    *,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .png, .svg or .pdf file.")],
    start: Annotated[float, typer.Option(min=0, help="In seconds.")] = 0.0,
    seconds: Annotated[float, typer.Option(help="How much to draw, up to 60.")] = 10.0,
    channel: Channel = None,
    config: Config,
) -> None:
    """Draw a spectrogram with its words and confidences, the word graph, and the search's effort."""
    from torchdecode.recognition.recognizer import Recognizer, load_parts

    Recognizer(*load_parts(config)).plot(file, output, start=start, seconds=seconds, channel=channel)
