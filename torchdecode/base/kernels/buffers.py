"""The buffers that Python owns for kernels: growing them, and keeping idle ones between calls."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Workspace = TypeVar("Workspace")

_KEPT_SIZE = 1 << 14  # A long recording's scratch space is given back.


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
    return np.frombuffer(bytearray(records.tobytes()), records.dtype)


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


class Scratch(Generic[Workspace]):
    """A thread's own workspace, which is kept between calls, since a new one costs more than a short recording does."""

    def __init__(self, make: Callable[[int], Workspace]) -> None:
        """make: from a size, in any unit."""
        self._make = make
        self._own = threading.local()

    def of_size(self, needed: int) -> Workspace:
        """Return one of at least this size, which lasts until the thread's next call."""
        if needed > _KEPT_SIZE:
            return self._make(needed)
        size, workspace = getattr(self._own, "kept", (-1, None))
        if needed > size:
            size, workspace = self._own.kept = 2 * needed, self._make(2 * needed)
        return cast(Workspace, workspace)
