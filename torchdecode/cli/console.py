"""What the commands say on standard error: progress, warnings and errors, each on one line."""

import datetime
import io
import logging
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import TypeVar

from torchdecode.base import first_use
from torchdecode.base.errors import TorchdecodeError
from torchdecode.cli.bar import Bar

Item = TypeVar("Item")

_LINE_SECONDS = 30  # Between lines of progress in a log.

_bar = Bar()


def set_up() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if sys.stderr.isatty():
        first_use.during = lambda activity: _bar.showing(f"First use: {activity}")
    warnings.showwarning = lambda message, *_, **__: warn(str(message))
    for name in ("distributed.client", "distributed.batched"):  # They print tracebacks for what we report anyway.
        logging.getLogger(name).addFilter(lambda _: False)


def warn(message: str) -> None:
    say(f"warning: {message}")


def report(error: TorchdecodeError) -> None:
    say(f"error: {error}")


def show_step(message: str) -> None:
    """Tell a terminal of progress whose end is not known."""
    if sys.stderr.isatty():
        say(message)


def with_progress(items: Iterable[Item], total: int, description: str) -> Iterator[Item]:
    """Yield the items, under a progress bar, or with a line now and then if standard error is no terminal."""
    if not sys.stderr.isatty():
        yield from _with_lines(items, total, description)
        return
    with _bar.showing(description, total) as advance:
        for item in items:
            yield item
            advance()


def _with_lines(items: Iterable[Item], total: int, description: str) -> Iterator[Item]:
    first = latest = 0.0
    for count, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if count == 1:  # The wait for it was mostly loading.
            first = latest = now
        elif count < total and now - latest >= _LINE_SECONDS:
            say(f"{description}: {count} of {total}, {clock((now - first) * (total - count) / (count - 1))} left")
            latest = now


def clock(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


def say(line: str) -> None:
    print("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line), file=sys.stderr)
