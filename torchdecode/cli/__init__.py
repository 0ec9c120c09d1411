"""The command line: parse, call, print. Heavy imports wait until a command needs them."""

import sys
from typing import Annotated

import typer

import torchdecode
from torchdecode.base.errors import TorchdecodeError
from torchdecode.base.storage.first_run import set_up_process
from torchdecode.cli import cache, console, jobs, listen, lm, plot, pronounce, score, serve, train, tune

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(jobs.transcribe)
app.command()(listen.listen)
app.command()(serve.serve)
app.command()(jobs.isolated)
app.command()(jobs.align)
app.command()(jobs.spot)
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
    set_up_process()
    console.set_up()
    try:
        app(prog_name="torchdecode")
    except TorchdecodeError as error:
        console.report(error)
        sys.exit(1)
