"""Counts the bytes that CUDA tensors hold, and refuses more than the device has."""

import threading
import weakref

import torch


class Memory:
    """Its methods stand in for those of `torch.cuda` that have their names."""

    def __init__(self) -> None:
        self.total = 0
        self._allocated = self._peak = 0
        self._held: set[int] = set()
        self._lock = threading.RLock()  # The collector may free a tensor in the middle of `hold`.

    def hold(self, storage: torch.UntypedStorage) -> None:
        """Count it until its last view is gone."""
        with self._lock:
            if id(storage) in self._held:
                return
            if self._allocated + storage.nbytes() > self.total:
                raise torch.OutOfMemoryError(f"the emulated GPU has no room for {storage.nbytes()} more bytes")
            self._held.add(id(storage))
            self._allocated += storage.nbytes()
            self._peak = max(self._peak, self._allocated)
            weakref.finalize(storage, self._free, id(storage), storage.nbytes())

    def _free(self, key: int, size: int) -> None:
        with self._lock:
            self._held.remove(key)
            self._allocated -= size

    def mem_get_info(self, *_: object) -> tuple[int, int]:
        return self.total - self._allocated, self.total

    def memory_allocated(self, *_: object) -> int:
        return self._allocated

    memory_reserved = memory_allocated

    def max_memory_allocated(self, *_: object) -> int:
        return self._peak

    def reset_peak_memory_stats(self, *_: object) -> None:
        self._peak = self._allocated


memory = Memory()
