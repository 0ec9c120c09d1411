"""Choosing a device, timing it, and what the CUDA path needs beyond torch's own operations."""

import functools
import sysconfig
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import torch

from torchdecode.base.errors import ArgumentError, TorchdecodeError, warn

Result = TypeVar("Result")

OLDEST_TRITON = (3, 3)  # The first whose kernels take tuples.
# Every launch says which of these it wants, since Triton's default differs between its versions.
FUSED = {"enable_fp_fusion": True}
EXACT = {"enable_fp_fusion": False}  # Rounds each operation, as torch does.
_WITHOUT_FLOAT64 = ("mps",)
_first_failure = threading.Lock()  # Whoever takes it gives the warning. It is never released.


def find_device(name: str | torch.device) -> torch.device:
    """Return the device, or say why it cannot be used."""
    try:
        device = torch.device(name)
        backend = torch.get_device_module(device)
    except RuntimeError:
        raise ArgumentError(f"device must be cpu, cuda, cuda:N, mps or another of torch's, got {str(name)!r}") from None
    count = backend.device_count() if backend.is_available() else 0
    if device.type != "cpu" and (device.index or 0) >= count:
        lacks_cuda = device.type == "cuda" and not torch.version.cuda
        cause = (
            "this torch was built without CUDA" if lacks_cuda else f"torch finds {count} {device.type.upper()} devices"
        )
        raise ArgumentError(f"the device {device} is not there: {cause}")
    return device


def find_training_device(name: str | torch.device) -> torch.device:
    device = find_device(name)
    if device.type not in ("cpu", "cuda"):
        raise ArgumentError(f"training and adaptation sum in float64, so they need cpu or cuda, got {device}")
    return device


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def uses_triton(device: torch.device) -> bool:
    return device.type == "cuda" and _has_triton() and not _first_failure.locked()


def kernel_or_twin(device: torch.device, kernel: Callable[[], Result], twin: Callable[[], Result]) -> Result:
    """Run a Triton kernel if the device has them. After any failure, only twins are run."""
    if uses_triton(device):
        try:
            with torch.cuda.device(device):
                return kernel()
        except (torch.OutOfMemoryError, TorchdecodeError):
            raise
        except Exception as error:  # Its compiler, its launcher and the driver each have their own kinds.
            _do_without_triton(_describe(error))
    return twin()


@functools.cache
def _has_triton() -> bool:
    """Ask the module, since its package has several names, such as pytorch-triton and triton-windows."""
    try:
        from triton import __version__ as version
    except ImportError as error:
        _do_without_triton("Triton is not installed" if error.name == "triton" else _describe(error))
        return False
    is_new_enough = tuple(map(int, version.split(".")[:2])) >= OLDEST_TRITON
    if not is_new_enough:
        _do_without_triton("Triton {} is older than {}.{}, which comes with torch 2.7".format(version, *OLDEST_TRITON))
    return is_new_enough


def _describe(error: BaseException) -> str:
    while error.__cause__:  # Its compiler wraps an error once for each call that led to it.
        error = error.__cause__
    *_, last_line = "", *str(error).strip().splitlines()
    cause = f"Triton failed with {type(error).__name__}: {last_line[:200]}"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        cause += " (it needs Python's headers, and Python.h is missing)"
    return cause


def _do_without_triton(cause: str) -> None:
    if _first_failure.acquire(blocking=False):
        warn(f"{cause}; going on without the GPU kernels, which is slower")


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
