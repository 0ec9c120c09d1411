"""Calls from a kernel to a function that it was not compiled with: one in Python, or another kernel."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchdecode.base.kernels.jit import kernel, step

_C_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_CONTEXT_WORDS = 512  # Room for the headers of some fifty arrays.


class Address(NamedTuple):
    """Of a function that takes two integers, and answers through an array that it shares with its caller."""

    function: np.uint64
    context: np.uint64


NO_CALLBACK = Address(np.uint64(0), np.uint64(0))


class Callback:
    """Holds a Python function.

    An exception cannot pass through a kernel, so it waits for `raise_failure`, and the calls until then do nothing.
    """

    def __init__(self, function: Callable[[int, int], None]) -> None:
        self._function = function
        self._c_function = _C_FUNCTION(self._guarded)
        self._failure: BaseException | None = None
        self.address = NO_CALLBACK._replace(
            function=np.uint64(ctypes.cast(self._c_function, ctypes.c_void_p).value or 0)
        )

    def raise_failure(self) -> None:
        failure = self._failure
        self._failure = None
        if failure is not None:
            raise failure

    def _guarded(self, _context: int, first: int, second: int) -> None:
        try:
            if self._failure is None:
                self._function(first, second)
        except BaseException as error:
            self._failure = error


class KernelCallback:
    """Holds a `callee`, whose first argument points at a named tuple of its arrays."""

    def __init__(self, function: Any, context: Any) -> None:
        signature = (types.CPointer(numba.typeof(context)), types.int64, types.int64)
        function.compile(signature)
        compiled = function.overloads[signature]
        entry = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)
        self._room = np.zeros(_CONTEXT_WORDS, np.uint64)
        self.address = Address(np.uint64(entry), np.uint64(self._room.ctypes.data))
        self.replace(context)

    def replace(self, context: Any) -> None:
        """Point it at other arrays of the same types."""
        self.context = context  # Keeps them alive.
        _store(self.address.context, context)


@step
def call(address: Address, first: Any, second: Any) -> None:
    _call(address.function, address.context, np.int64(first), np.int64(second))


@kernel
def _store(address: np.uint64, value: Any) -> None:
    _store_at(address, value)


def _emit_call(_context: Any, function: Any, context: Any, first: Any, second: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 3)
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])
        return target.get_dummy_value()

    return types.none(types.uint64, types.uint64, types.int64, types.int64), generate


def _emit_store(_context: Any, address: Any, value: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = target.get_data_type(value)
        assert target.get_abi_sizeof(kind) <= 8 * _CONTEXT_WORDS
        target.pack_value(builder, value, values[1], builder.inttoptr(values[0], kind.as_pointer()))
        return target.get_dummy_value()

    return types.none(types.uint64, value), generate


_call: Callable[..., None] = intrinsic(_emit_call)
_store_at: Callable[..., None] = intrinsic(_emit_store)
