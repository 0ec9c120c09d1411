"""torchdecode train and torchdecode adapt"""

from pathlib import Path
from typing import Annotated, Any

import typer

from torchdecode.base.defaults import DEFAULT
from torchdecode.cli import console
from torchdecode.cli.flags import plain_flags, search_flags
from torchdecode.cli.options import Device, Folder, Gmm, Grammar, Inputs, Lexicon, Lm, Text
from torchdecode.results.records import Round
from torchdecode.search.options import BeamOptions
from torchdecode.training.options import TrainOptions

_HMM_SETTINGS = {name: declared for name, declared in BeamOptions.settings().items() if declared.suits("HMM")}

Checkpoint = Annotated[Path, typer.Option("--output", "-o", help="The file to write, ending in .safetensors.")]


@plain_flags(TrainOptions.settings())
def train(
    folder: Folder,
    *,
    lexicon: Annotated[
        str | None,
        typer.Option(
            help="en-us, or a CMUdict, Sphinx or Kaldi lexicon, in any phones.", show_default="letters, with --encoder"
        ),
    ] = None,
    encoder: Annotated[
        str | None,
        typer.Option(
            help="Train a head on this Whisper or wav2vec2 model: a hub name or a folder.", show_default="Gaussians"
        ),
    ] = None,
    output: Checkpoint,
    text: Text = None,
    device: Device = "cpu",
    settings: dict[str, Any],
) -> None:
    """Train an acoustic model for --model. Run the same command again to go on after an interruption."""
    from torchdecode.training.train import Trainer

    trainer = Trainer(folder, lexicon, output, encoder=encoder, text=text, device=device, settings=settings)
    trainer.run(_show, console.with_progress)


def _show(done: Round) -> None:
    size = f"{done.states} states" + (f", {done.gaussians} Gaussians" if done.gaussians else "")
    console.say(f"round {done.number} of {done.total}: {done.stage}, {size}, log likelihood {done.log_likelihood:.3f}")


@search_flags(_HMM_SETTINGS, flags=())
def adapt(
    inputs: Inputs,
    *,
    output: Checkpoint,
    text: Annotated[Path | None, typer.Option(help="Transcripts. Without them the recordings are decoded.")] = None,
    model: Gmm = DEFAULT,
    lexicon: Lexicon = None,
    lm: Lm = None,
    grammar: Grammar = None,
    device: Device = "cpu",
    settings: dict[str, Any],
) -> None:
    """Fit an HMM to one speaker's recordings, and save that for transcribe --adaptation."""
    from torchdecode.audio.sources import find_sources
    from torchdecode.training.adapt import Adapter, Decoding

    sources = find_sources(inputs)
    Adapter(model, device, lexicon, Decoding(lm, grammar, settings)).run(sources, text, output, console.with_progress)
