"""Decorators that compile with Numba, and keep the machine code in our cache folder.

Numba's own cache goes by the time stamp of one file, so it misses edits to a helper in another, and it fails on a
damaged entry or a read-only folder. It has no public way to be replaced, hence its private names here.
"""
# ruff: noqa: SLF001

import pickle
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from torchdecode.base.kernels.sources import sources_key
from torchdecode.base.storage.cache import building, digest, entry_path, load_entry, save_entry

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they can do without Numba's run time and its reference counts on every array passed.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def step(function: Function) -> Function:
    """Compile a helper that only kernels call. It is inlined, so naming a step costs nothing."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return _cached(function, no_cfunc_wrapper=True)


def callee(function: Function) -> Function:
    """Compile a function that kernels call by its address, through a `KernelCallback`."""
    return _cached(function, no_cfunc_wrapper=False)


def direct(compiled: Function) -> Function:
    """Return a way into a kernel for a caller whose arguments always have the same types and layouts.

    Numba works those out on each call, which for tuples of arrays takes as long as searching a few words.
    """
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        entry = entry or cast(Any, compiled).compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return compiled if numba.config.DISABLE_JIT else cast(Function, call)


def _cached(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _KernelCache(function)
        dispatcher.compile = partial(_compile_once, dispatcher, dispatcher.compile)
    return cast(Function, dispatcher)


def _compile_once(dispatcher: Any, compile_or_load: Callable[[Any], Any], signature: Any) -> Any:
    """Processes that need the same kernel wait for the one that compiles it."""
    name = dispatcher._cache.entry_name(signature, dispatcher.targetctx)
    if entry_path(name).exists():
        return compile_or_load(signature)
    activity = f"compiling the {dispatcher.__name__.strip('_')} kernel"
    with global_compiler_lock, building(name, activity):  # Always in this order, or threads could deadlock.
        return compile_or_load(signature)


def _described(kind: Any) -> object:
    """Numba's name for a named tuple leaves out the names of its fields."""
    is_named = isinstance(kind, numba.types.BaseNamedTuple)
    return (str(kind), kind.fields, [*map(_described, kind.types)]) if is_named else str(kind)


class _KernelCache(NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        entry = load_entry(self.entry_name(signature, context))
        if entry is None:
            return None
        rtsys.initialize(context)
        # Only our own output gets here: like __pycache__, the cache folder holds code and is never an input.
        return CompileResult._rebuild(context, *pickle.loads(entry["code"].tobytes()))

    def save_overload(self, signature: Any, result: Any) -> None:
        code = np.frombuffer(dumps(result._reduce()), np.uint8)
        save_entry(self.entry_name(signature, result.target_context), {"code": code})

    def entry_name(self, signature: Any, context: Any) -> str:
        toolchain = (sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK)
        function = (self._function.__module__, self._function.__qualname__, [*map(_described, signature)])
        return "kernel-" + digest(
            sources_key(self._function.__module__), repr((toolchain, context.codegen().magic_tuple(), function))
        )
