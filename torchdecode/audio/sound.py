"""What the readers of audio files return, and what they share."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

BLOCK_SAMPLES = 1 << 18  # Read at once: a megabyte.

Block = NDArray[np.float32]  # (sample, channel), full scale 1. The number of channels may change between blocks.


class Sound(NamedTuple):
    rate: int
    blocks: Callable[[int], Iterator[Block]]  # From a first sample on. Call it once.


class QuietFile:
    """A file for a C library's callbacks, which cannot raise. It has no name, so only its content counts."""

    def __init__(self, file: BinaryIO, size_place: int | None = None) -> None:
        """size_place: of four bytes that read as an unknown size."""
        self._file = file
        self.tell = file.tell
        self._size = range(size_place, size_place + 4) if size_place else range(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            return -1

    def read(self, count: int) -> bytes:
        try:
            first = self.tell()
            data = bytearray(self._file.read(count))
        except OSError:
            return b""
        for place in self._size:
            if 0 <= place - first < len(data):
                data[place - first] = 0xFF
        return bytes(data)


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Inside a C library's callback, Ctrl-C would be lost, and the read that it broke would pass for damage."""
    handler = signal.getsignal(signal.SIGINT)
    held: list[Any] = []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
