"""What the commands say on standard error: progress, warnings and errors, each on one line."""

import io
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import TypeVar

from torchdecode.errors import TorchdecodeError

Item = TypeVar("Item")


def set_up() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: warn(str(message))


def warn(message: str) -> None:
    say(f"warning: {message}")


def report(error: TorchdecodeError) -> None:
    say(f"error: {error}")


def show_step(message: str) -> None:
    """Tell a terminal of progress whose end is not known."""
    if sys.stderr.isatty():
        say(message)


def with_progress(items: Iterable[Item], total: int, description: str) -> Iterator[Item]:
    """Yield the items, under a progress bar if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield from items
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True, soft_wrap=True)
    # Results print above the bar when they share its terminal, and are left alone when they go elsewhere.
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        yield from progress.track(items, total, description=description)


def say(line: str) -> None:
    print("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line), file=sys.stderr)
