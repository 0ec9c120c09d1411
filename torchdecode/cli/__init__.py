"""The command line: parse, call, print. Heavy imports wait until a command needs them."""

import os
import sys
from typing import Annotated

import typer

import torchdecode
from torchdecode.base.errors import TorchdecodeError
from torchdecode.cli import (
    align,
    cache,
    console,
    isolated,
    listen,
    lm,
    plot,
    pronounce,
    score,
    spot,
    train,
    transcribe,
    tune,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(transcribe.transcribe)
app.command()(listen.listen)
app.command()(isolated.isolated)
app.command()(align.align)
app.command()(spot.spot)
app.command()(plot.plot)
app.command()(score.score)
app.command()(tune.tune)
app.command()(train.train)
app.command()(train.adapt)
app.command()(pronounce.pronounce)
app.add_typer(lm.app, name="lm")
app.add_typer(cache.app, name="cache")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"torchdecode {torchdecode.__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Speech to words."""


def main() -> None:
    # The work is many small steps on one core, so a math library's extra threads would only spin.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    console.set_up()
    try:
        app(prog_name="torchdecode")
    except TorchdecodeError as error:
        console.report(error)
        sys.exit(1)
