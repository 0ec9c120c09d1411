"""Calls from a kernel back into Python."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

NO_CALLBACK = np.uint64(0)

_C_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)


class Callback:
    """Holds a function of two integers, which answers through an array that it shares with the kernel.

    An exception cannot pass through a kernel, so it waits for `raise_failure`, and the calls until then do nothing.
    """

    def __init__(self, function: Callable[[int, int], None]) -> None:
        self._function = function
        self._c_function = _C_FUNCTION(self._guarded)
        self._failure: BaseException | None = None
        self.address = np.uint64(ctypes.cast(self._c_function, ctypes.c_void_p).value or 0)

    def raise_failure(self) -> None:
        failure = self._failure
        self._failure = None
        if failure is not None:
            raise failure

    def _guarded(self, first: int, second: int) -> None:
        try:
            if self._failure is None:
                self._function(first, second)
        except BaseException as error:
            self._failure = error


def _call(_context: Any, address: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.none(types.uint64, types.int64, types.int64), generate


call: Callable[[Any, Any, Any], None] = intrinsic(_call)  # call(address, first, second), inside a kernel.
