"""Times the work that a device is given, without waiting for it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


class Stopwatch:
    """It starts when it is made. On CUDA its marks are events, and elsewhere they are CPU times."""

    def __init__(self, device: torch.device) -> None:
        self._on_cuda = device.type == "cuda"
        self._marks: list[Any] = []
        self._mark()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._mark()
        try:
            yield
        finally:
            self._mark()

    def stop(self) -> float:
        """Return the seconds, once the device has finished."""
        self._mark()
        if self._on_cuda:
            self._marks[-1].synchronize()
        pairs = zip(self._marks[::2], self._marks[1::2], strict=True)
        return float(sum(start.elapsed_time(end) / 1000 if self._on_cuda else end - start for start, end in pairs))

    def _mark(self) -> None:
        self._marks.append(torch.cuda.Event(enable_timing=True) if self._on_cuda else time.process_time())
        if self._on_cuda:
            self._marks[-1].record()
