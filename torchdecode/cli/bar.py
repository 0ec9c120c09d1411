"""A terminal's one progress bar."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # A command that writes to a log need not wait for it.
    from rich.progress import Progress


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
