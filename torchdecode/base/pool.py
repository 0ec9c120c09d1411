"""Keeps workspaces between calls, since their buffers and caches stay of use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

Workspace = TypeVar("Workspace")


class Pool(Generic[Workspace]):
    """Threads can share it: each takes a workspace of its own, and the latest to be given back goes out first."""

    def __init__(self, make: Callable[[], Workspace]) -> None:
        self._make = make
        self._idle: list[Workspace] = []

    def take(self) -> Workspace:
        try:
            return self._idle.pop()  # One step, so it needs no lock.
        except IndexError:
            return self._make()

    def give_back(self, workspace: Workspace) -> None:
        self._idle.append(workspace)

    @contextmanager
    def borrowed(self) -> Iterator[Workspace]:
        """An error may leave a workspace in any state, so it is then dropped."""
        workspace = self.take()
        yield workspace
        self.give_back(workspace)
