"""What a kernel's machine code depends on, so that it is compiled again only when that changes."""

import enum
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

from torchdecode.base.storage.cache import digest

_PACKAGE = "torchdecode"
_COMPILER = f"{_PACKAGE}.base.kernels.jit"
_CONSTANTS = (int, float, str, tuple, np.generic, np.dtype, np.ndarray)


@functools.cache
def sources_key(name: str) -> str:
    """Digest a module of kernels, and each module with compiled code that it can reach by its names."""
    reached = {name}
    waiting = [name]
    while waiting:
        new = {other for other in _homes(waiting.pop()) if _has_compiled_code(other)} - reached
        reached |= new
        waiting += new
    return digest(*map(_own_key, sorted(reached)))


@functools.cache
def _own_key(name: str) -> str:
    """Numba builds constants into the code, so those that a module takes from others count by their values."""
    module = sys.modules[name]
    modules = [value for value in vars(module).values() if isinstance(value, ModuleType) and _is_ours(value.__name__)]
    constants = (text for one in (module, *modules) for text in _constants(one))
    return digest(Path(module.__file__ or "").read_bytes(), *constants)


def _constants(module: ModuleType) -> Iterator[str]:
    for name, value in vars(module).items():
        if isinstance(value, _CONSTANTS) and not name.startswith("__"):
            yield f"{name} = {value.tolist() if isinstance(value, np.ndarray) else value!r}"
        elif isinstance(value, type) and issubclass(value, enum.Enum | tuple):
            yield f"{name} = {list(value) if issubclass(value, enum.Enum) else getattr(value, '_fields', ())}"


def _homes(name: str) -> set[str]:
    """Return the modules of the package from which a module takes anything."""
    values = vars(sys.modules[name]).values()
    homes = (value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "") for value in values)
    return {home for home in homes if _is_ours(home)}


def _has_compiled_code(name: str) -> bool:
    return name == _COMPILER or _COMPILER in _homes(name)


def _is_ours(name: object) -> bool:
    return isinstance(name, str) and name.startswith(f"{_PACKAGE}.")
