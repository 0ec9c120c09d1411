"""torchdecode train and torchdecode adapt"""

from pathlib import Path
from typing import Annotated

import typer

from torchdecode.base.defaults import DEFAULT
from torchdecode.base.startup import collector_paused
from torchdecode.cli import console, settings
from torchdecode.cli.inputs import Device, Folder, Hmm, Inputs, Lexicon, Text
from torchdecode.results.records import Round
from torchdecode.training.options import TrainOptions

Checkpoint = Annotated[Path, typer.Option("--output", "-o", help="The file to write, ending in .safetensors.")]


def train(
    context: typer.Context,
    folder: Folder,
    *,
    lexicon: Annotated[str, typer.Option(help="en-us, or a CMUdict, Sphinx or Kaldi lexicon, in any phones.")],
    output: Checkpoint,
    text: Text = None,
    emissions: Annotated[
        str, typer.Option(help="diagonal mixtures, full (one covariance for each phone), or vq.")
    ] = TrainOptions.emissions,
    front_end: Annotated[str, typer.Option(help="mfcc (39 values) or syllabic (15).")] = TrainOptions.front_end,
    states: Annotated[int, typer.Option(help="The most tied states.")] = TrainOptions.states,
    gaussians: Annotated[int, typer.Option(help="The most for each state.")] = TrainOptions.gaussians,
    rounds: Annotated[int, typer.Option(help="After each change to the model's size.")] = TrainOptions.rounds,
    vary_speed: Annotated[bool, typer.Option(help="Also train on slower and faster copies.")] = TrainOptions.vary_speed,
    sample_rate: Annotated[int, typer.Option(help="8000 for telephone speech.")] = TrainOptions.sample_rate,
    device: Device = "cpu",
) -> None:
    """Train an acoustic model for --model. Run the same command again to go on after an interruption."""
    with collector_paused():
        from torchdecode.training.train import Trainer

    given = {name: context.params[name] for name in vars(TrainOptions())}
    Trainer(folder, lexicon, output, device, given).run(text, _show, console.with_progress)


def _show(done: Round) -> None:
    size = f"{done.states} states, {done.gaussians} Gaussians"
    console.say(f"round {done.number} of {done.total}: {done.stage}, {size}, log likelihood {done.log_likelihood:.3f}")


def adapt(
    inputs: Inputs,
    *,
    output: Checkpoint,
    text: Annotated[Path | None, typer.Option(help="Transcripts. Without them the recordings are decoded.")] = None,
    model: Hmm = DEFAULT,
    lexicon: Lexicon = None,
    lm: settings.Lm = None,
    grammar: settings.Grammar = None,
    device: Device = "cpu",
) -> None:
    """Fit an HMM to one speaker's recordings, and save that for transcribe --adaptation."""
    with collector_paused():
        from torchdecode.audio.sources import find_sources
        from torchdecode.training.adapt import Adapter

    sources = find_sources(inputs)
    Adapter(model, device, lexicon, lm=lm, grammar=grammar).run(sources, text, output, console.with_progress)
