"""Forming batches by length, and halving them when the device runs out of memory."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch

from torchdecode.base.errors import ArgumentError, TorchdecodeError, TorchdecodeWarning

Result = TypeVar("Result")


class Batcher:
    """Remembers a size that had to be halved."""

    def __init__(self, size: int) -> None:
        if not (isinstance(size, int | np.integer) and size >= 1):
            raise ArgumentError(f"batch_size must be a positive whole number, got {size!r}")
        self.size: int = size

    def run(
        self, work: Callable[[list[int]], list[Result]], lengths: Sequence[int], *, alone: bool = False
    ) -> list[Result]:
        """Call `work` on batches of item numbers, longest first, and return its results in the items' own order."""
        waiting = sorted(range(len(lengths)), key=lambda item: -lengths[item])
        results: dict[int, Result] = {}
        while waiting:
            items = waiting[: 1 if alone else self.size]
            try:
                results.update(zip(items, work(items), strict=True))
            except torch.OutOfMemoryError:
                if len(items) == 1:
                    raise TorchdecodeError("the device is out of memory, even for one recording at a time") from None
                self.size = len(items) // 2
                message = f"the device is out of memory; going on in batches of {self.size}"
                warnings.warn(message, TorchdecodeWarning, stacklevel=2)
            else:
                del waiting[: len(items)]
        return [results[item] for item in range(len(lengths))]
