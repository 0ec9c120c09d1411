"""Forms batches by length: as large as fill the device, and smaller for a while if it runs out of memory."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from torchdecode.base.defaults import PLAIN_BATCH_SIZE
from torchdecode.base.errors import ArgumentError, TorchdecodeError, warn

Result = TypeVar("Result")

_SEARCHES_ON_A_PROCESSOR = 2  # Each has 256 threads of 128 registers, and a processor has 65,536.
_MEMORY_SHARE = 0.5  # Of what is free. The rest is for the network, for buffers that grow, and for fragmentation.
_FIRST_PATIENCE = 2  # Batches that must fit before a halved size doubles.
_MOST_PATIENCE = 64


class Footprint(NamedTuple):
    """The bytes of a GPU's memory that one recording takes in a batch."""

    fixed: float
    per_second: float  # Of the batch's longest recording, since the others are padded to that.


class Batcher:
    """size: the most recordings in a batch, or None to choose that for each device."""

    def __init__(self, size: int | None) -> None:
        if not (size is None or (isinstance(size, int | np.integer) and size >= 1)):
            raise ArgumentError(f"batch_size must be a positive whole number, got {size!r}")
        self.size = size
        self._ceiling = _Ceiling()

    def full_size(self, device: torch.device) -> int:
        """Return the recordings in a batch, where memory allows."""
        if self.size or device.type != "cuda":
            return int(self.size or PLAIN_BATCH_SIZE)
        return int(torch.cuda.get_device_properties(device).multi_processor_count) * _SEARCHES_ON_A_PROCESSOR

    def run(
        self,
        work: Callable[[list[int]], list[Result]],
        seconds: Sequence[float],
        most: int,
        device: torch.device,
        footprint: Callable[[], Footprint],
    ) -> list[Result]:
        """Call `work` on batches of up to `most` item numbers, longest first. The results keep the items' order."""
        waiting = sorted(range(len(seconds)), key=lambda item: -seconds[item])
        is_planned = self.size is None and device.type == "cuda" and len(waiting) > 1
        memory = _MEMORY_SHARE * _free_bytes(device) if is_planned else math.inf
        fixed, per_second = footprint() if is_planned else Footprint(1, 0)
        results: dict[int, Result] = {}
        while waiting:
            fitting = memory / (fixed + per_second * seconds[waiting[0]])
            items = waiting[: max(int(min(most, fitting, self._ceiling.size)), 1)]
            try:
                results.update(zip(items, work(items), strict=True))
            except torch.OutOfMemoryError:
                self._ceiling.halve(len(items))
            else:
                self._ceiling.count_a_fit()
                del waiting[: len(items)]
        return [results[item] for item in range(len(seconds))]


class _Ceiling:
    """The limit that running out of memory leaves. It doubles again, and waits longer after each time that fails."""

    def __init__(self) -> None:
        self.size = self._lowest = sys.maxsize
        self._patience = _FIRST_PATIENCE
        self._fits = 0  # Since the size last changed.
        self._has_grown = False

    def halve(self, failed: int) -> None:
        if failed == 1:
            raise TorchdecodeError("the device is out of memory, even for one recording at a time") from None
        if self._has_grown:
            self._patience = min(2 * self._patience, _MOST_PATIENCE)
        self.size, self._fits, self._has_grown = failed // 2, 0, False
        if self.size < self._lowest:
            self._lowest = self.size
            message = f"the device is out of memory; going on in batches of {self.size} for now"
            warn(message)

    def count_a_fit(self) -> None:
        self._fits += 1
        if self._fits >= self._patience and self.size < sys.maxsize:
            self.size, self._fits, self._has_grown = 2 * self.size, 0, True


def _free_bytes(device: torch.device) -> int:
    """What torch keeps in its cache is free for us too."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
