"""What the commands say on standard error: progress, warnings and errors, each on one line."""

import datetime
import io
import logging
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeVar

from torchdecode.base import progress
from torchdecode.base.errors import TorchdecodeError

if TYPE_CHECKING:  # A command that writes to a log need not wait for it.
    from rich.progress import Progress
Item = TypeVar("Item")

_LINE_SECONDS = 30  # Between lines of progress in a log.


class Bar:
    """Shows the innermost of the activities that are under way, and vanishes after the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    @contextmanager
    def showing(self, description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
        """Give a function that counts one item as done. Without a total, the bar only pulses."""
        with self._lock:
            task = self._progress.add_task(description, total=total, visible=False)
            self._show_innermost()
        try:
            yield partial(self._progress.advance, task)
        finally:
            with self._lock:
                self._progress.remove_task(task)
                self._show_innermost()

    def _show_innermost(self) -> None:
        tasks = self._progress.task_ids
        for task in tasks:
            self._progress.update(task, visible=task == tasks[-1])
        if tasks:
            self._progress.start()
        else:
            self._progress.stop()

    @cached_property
    def _progress(self) -> "Progress":
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn("{task.completed:.0f}/{task.total}"),
            progress.TimeRemainingColumn(),
        )
        console = Console(stderr=True, soft_wrap=True)
        # Results print above the bar when they share its terminal, and are left alone when they go elsewhere.
        return progress.Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty())


_bar = Bar()


def set_up() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if sys.stderr.isatty():
        progress.during_first_use = lambda activity: _bar.showing(f"First use: {activity}")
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
