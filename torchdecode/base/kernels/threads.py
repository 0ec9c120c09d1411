"""Shares a kernel's work among the threads that the user allows. Kernels hold no lock, so they run side by side."""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from torchdecode.base.storage import first_run

_LEAST_WORK = 200_000  # In a part, in vector instructions: some times what it takes to wake a thread.


def allowed_threads() -> int:
    """torch's own number, unless that is 1 only because the command set it so."""
    return _cores() if first_run.may_use_every_core else torch.get_num_threads()


def in_parts(kernel: Callable[..., None], count: int, work: int, *arguments: Any) -> None:
    """Call `kernel(first, end, *arguments)` on parts of `count` items. work: that of them all, roughly."""
    parts = min(allowed_threads(), count, work // _LEAST_WORK)
    if parts <= 1:
        return kernel(0, count, *arguments)
    ends = [count * part // parts for part in range(1, parts + 1)]
    others = [_pool().submit(kernel, first, end, *arguments) for first, end in itertools.pairwise(ends)]
    kernel(0, ends[0], *arguments)
    for other in others:
        other.result()


@functools.cache
def _cores() -> int:
    from joblib import cpu_count

    return int(cpu_count(only_physical_cores=True))


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "torchdecode")


if os.name == "posix":
    os.register_at_fork(after_in_child=_pool.cache_clear)
