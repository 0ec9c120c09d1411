"""The buffers that Python owns for kernels: growing them, and keeping idle ones between calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Workspace = TypeVar("Workspace")


def with_room(buffer: NDArray[Any], needed: int) -> NDArray[Any]:
    """Return a contiguous buffer itself if it has `needed` items, and otherwise a copy with twice that many.

    The new items are zeros, which cost no memory until they are written.
    """
    if needed <= len(buffer):
        return buffer
    longer = np.zeros(2 * needed, buffer.dtype)
    longer.view(np.uint8)[: buffer.nbytes] = buffer.view(np.uint8)  # NumPy copies records field by field, slowly.
    return longer


def copied(records: NDArray[np.void]) -> NDArray[np.void]:
    """Copy a contiguous array as bytes, which is several times as fast."""
    return records.view(np.uint8).copy().view(records.dtype)


def record(kind: np.dtype[np.void], **fields: object) -> NDArray[np.void]:
    """Return one record, as an array without axes. The fields that are not named are zeros."""
    made = np.zeros((), kind)
    for name, value in fields.items():
        made[name] = value
    return made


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
