"""Builds the stand-in libcuda, and has Triton's own compiler and launcher use it."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path
from typing import Any

from torch.utils._pytree import tree_leaves
from triton.backends.nvidia import driver as nvidia
from triton.compiler import CompiledKernel

from . import ptx, report, tensors
from .gpus import Gpu

_COMPILE = "g++ -std=c++20 -O2 -march=native -fwrapv -fno-strict-aliasing -ffp-contract=off -fno-math-errno -fPIC"
_NOTE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_uint64)
_loaded: list[ptx.Kernel] = []  # The library points into these.
_one_launch = threading.Lock()
_CUOBJDUMP = Path(nvidia.__file__).with_name("bin") / "cuobjdump"
_load_binary = CompiledKernel._init_handles


@functools.cache
def library() -> ctypes.CDLL:
    """Load the library, which is built once for each version of the sources, compiler and processor."""
    here = Path(__file__).parent
    target = subprocess.check_output([*_COMPILE.split(), "-Q", "--help=target", "--version"])
    sources = b"".join(path.read_bytes() for path in [*sorted(here.glob("*.h")), here / "libcuda.cpp"])
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cuda-emulator")
    path = cache / hashlib.sha256(_COMPILE.encode() + target + sources).hexdigest()[:16] / "libcuda.so.1"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # Other processes never see half a file.
            link = ["-shared", "-Wl,-soname,libcuda.so.1", "-o", Path(folder, path.name)]
            subprocess.run([*_COMPILE.split(), here / "libcuda.cpp", *link], check=True)
            Path(folder, path.name).replace(path)
    with contextlib.suppress(FileExistsError):
        path.with_suffix("").symlink_to(path.name)  # Triton 3.4 links by that name.
    os.environ["TRITON_LIBCUDA_PATH"] = str(path.parent)
    return ctypes.CDLL(str(path))


def load_kernel(compiled: CompiledKernel) -> None:
    """Hand the PTX to the library just before Triton loads the binary. Older Tritons have no hook for that."""
    if compiled.module is not None:
        return
    _loaded.append(kernel := ptx.Kernel(compiled.asm["ptx"]))
    initial = (ctypes.c_uint64 * len(kernel.initial))(*kernel.initial)
    library().emulator_load(kernel.code, len(kernel.code), initial, len(initial), kernel.warps, kernel.local_bytes)
    _note_what_ptxas_allocated(compiled.name, compiled.asm["cubin"])
    _load_binary(compiled)


def _note_what_ptxas_allocated(name: str, cubin: bytes) -> None:
    with tempfile.NamedTemporaryFile(suffix=".cubin", buffering=0) as file:
        file.write(cubin)
        usage = subprocess.check_output([_CUOBJDUMP, "-res-usage", file.name], text=True)
    for key, label in (("registers", "REG"), ("spill_bytes", "STACK")):
        report.kernels[name][key] = max(report.kernels[name][key], *map(int, re.findall(rf"{label}:(\d+)", usage)))


class Launcher(nvidia.CudaLauncher):
    def __init__(self, source: Any, metadata: Any) -> None:
        super().__init__(source, metadata)
        self._name = metadata.name

    def __call__(self, *arguments: Any) -> None:
        tensors.submit(functools.partial(self._launch, arguments))

    def _launch(self, arguments: tuple[Any, ...]) -> None:
        spans = [leaf.span() for leaf in tree_leaves(arguments) if isinstance(leaf, tensors.CudaTensor)]
        # Buffer 0 is empty. Of two that start alike, the longer wins.
        spans = [(0, 0, 1), *sorted(spans, reverse=True)]
        with _one_launch:
            library().emulator_begin((ctypes.c_uint64 * 3 * len(spans))(*spans), len(spans))
            try:
                super().__call__(*arguments)
            finally:
                library().emulator_finish(counts := (ctypes.c_uint64 * 3)(), _NOTE(self._note))
                report.kernels[self._name].update(dict(zip(report.KERNEL_KEYS, (1, *counts), strict=False)))
                report.totals.update(triton_launches=1, warp_instructions=counts[0])

    def _note(self, kind: bytes, source: bytes, other: bytes, count: int) -> None:
        report.totals[kind.decode()] += count
        report.findings[kind.decode(), self._name, source.decode(), other.decode()] += count


class Driver(nvidia.CudaDriver):
    def __init__(self, gpu: Gpu) -> None:
        library().emulator_describe(gpu.multi_processor_count, gpu.shared_memory_per_block_optin)
        super().__init__()
        self.launcher_cls = Launcher
        self.get_current_stream = lambda _device: 0
