"""Choosing a device, and what the CUDA path needs beyond torch's own operations."""

import functools
import importlib.metadata
import os
import shutil
from collections.abc import Callable

import torch

from torchdecode.base.errors import ArgumentError

_OLDEST_TRITON = (3, 8)  # The kernels pass named tuples, and are tested with this version.


def find_device(name: str | torch.device) -> torch.device:
    """Return the device, or say why it cannot be used."""
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ArgumentError(f"device must be cpu, cuda or cuda:N, got {str(name)!r}")
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        cause = f"torch finds {count} CUDA devices" if torch.version.cuda else "this torch was built without CUDA"
        raise ArgumentError(f"the device {device} is not there: {cause}")
    return device


def uses_triton(device: torch.device) -> bool:
    return device.type == "cuda" and _has_triton()


def replayable(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """Return `work`, which on CUDA is recorded as a graph, having run once. It must reuse the same tensors."""
    if device.type != "cuda":
        return work
    with torch.cuda.device(device):
        work()  # Compiling is not allowed during a capture.
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, stream=torch.cuda.Stream(device), capture_error_mode="thread_local"):
            work()
    return graph.replay


@functools.cache
def _has_triton() -> bool:
    try:
        version = importlib.metadata.version("triton")
    except importlib.metadata.PackageNotFoundError:
        return False
    compilers = (os.environ.get("CC", "gcc"), "clang")  # Triton builds its launchers with one.
    return any(map(shutil.which, compilers)) and tuple(map(int, version.split(".")[:2])) >= _OLDEST_TRITON
