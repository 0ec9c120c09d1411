"""Tiles for matrix products in Numba kernels: ROWS vectors that stay in registers and share each load of the weights.

This is the one place that names instructions. LLVM does not find the dot products of bytes by itself.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen

from torchdecode.base.kernels.simd import FLOATS, INTS, LANES, VECTOR, Call, operation

Tile = Any  # For annotations.

_FEATURES = (codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
# The best first: the intrinsic, and the 32-bit lanes that it takes.
_INSTRUCTIONS = {
    "+avx512vnni": ("llvm.x86.avx512.vpdpbusd.512", 16),
    "+avxvnni": ("llvm.x86.avx512.vpdpbusd.256", 8),
    "+avx2": ("llvm.x86.avx2.pmadd.ub.sw", 8),
    "+dotprod": ("llvm.aarch64.neon.sdot.v4i32.v16i8", 4),
}
DOTS = next((feature for feature in _INSTRUCTIONS if feature in _FEATURES), "")  # Empty if there are none.
HAS_SHORT_SUMS = DOTS == "+avx2"  # Each lane then has two sums of 16 bits, each for two of its bytes.
HAS_SIGNED_WEIGHTS = DOTS == "+dotprod"
ROWS = 8 if DOTS == "+avx512vnni" else 2  # They fill half of the registers.

_TILE = types.UniTuple(VECTOR, ROWS)
_INT = ir.IntType(32)


def _rows(call: Call, position: int) -> list[Any]:
    return list(cgutils.unpack_tuple(call.builder, call.values[position]))


def _tile(call: Call, rows: list[Any]) -> Any:
    return call.context.make_tuple(call.builder, _TILE, [call.builder.bitcast(row, FLOATS) for row in rows])


def _row_pointers(call: Call, kind: Any) -> list[Any]:
    """Those of an item in ROWS rows, from a matrix and the index of the first."""
    builder = call.builder
    first = builder.bitcast(call.pointer(0, kind, rows=ROWS), cgutils.voidptr_t)
    stride = builder.extract_value(call.array(0).strides, 0)
    places = (builder.gep(first, [builder.mul(stride, stride.type(row))]) for row in range(ROWS))
    return [builder.bitcast(place, kind.as_pointer()) for place in places]


def _by_register(call: Call, lanes: int, apply: Callable[..., Any], *vectors: Any) -> Any:
    """Apply an instruction to so many lanes at a time, and join its results."""
    builder = call.builder
    part = ir.VectorType(_INT, lanes)
    words = [builder.bitcast(vector, INTS) for vector in vectors]
    results = [
        builder.bitcast(
            apply(*(builder.shuffle_vector(own, own, part([*range(first, first + lanes)])) for own in words)), part
        )
        for first in range(0, LANES, lanes)
    ]
    while len(results) > 1:
        lanes *= 2
        both = ir.VectorType(_INT, lanes)([*range(lanes)])
        results = [builder.shuffle_vector(*results[first : first + 2], both) for first in range(0, len(results), 2)]
    return results[0]


def _as_integers(call: Call, vector: Any, bits: int) -> Any:
    return call.builder.bitcast(vector, ir.VectorType(ir.IntType(bits), vector.type.count * 32 // bits))


@operation(_TILE)
def repeat(call: Call) -> Any:
    """repeat(vector or scalar)"""
    return _tile(call, [call.floats(0)] * ROWS)


@operation(_TILE)
def column(call: Call) -> Any:
    """column(matrix of 32-bit items, (row, column)): each row's item in all its lanes."""
    return _tile(call, [call.repeat(call.builder.load(place)) for place in _row_pointers(call, _INT)])


@operation(types.none)
def store(call: Call) -> Any:
    """store(matrix of 32-bit items, (row, column), tile)"""
    for place, row in zip(_row_pointers(call, FLOATS), _rows(call, 2), strict=True):
        call.builder.store(row, place, align=4)
    return call.context.get_dummy_value()


@operation(_TILE)
def add_products(call: Call) -> Any:
    """add_products(sums, tile, vector), in floats"""
    products = [call.builder.fmul(row, call.floats(2), flags=("contract",)) for row in _rows(call, 1)]
    pairs = zip(_rows(call, 0), products, strict=True)
    return _tile(call, [call.builder.fadd(*pair, flags=("contract",)) for pair in pairs])


@operation(_TILE)
def add_dots(call: Call) -> Any:
    """add_dots(sums, tile of signed bytes, vector of bytes): each lane gains the dot product of its four."""
    name, lanes = _INSTRUCTIONS[DOTS]

    def apply(sums: Any, inputs: Any, weights: Any) -> Any:
        if not (HAS_SHORT_SUMS or HAS_SIGNED_WEIGHTS):
            return call.llvm(name, sums.type, sums, weights, inputs)
        operands = [_as_integers(call, own, 8) for own in (weights, inputs)]
        if HAS_SIGNED_WEIGHTS:
            return call.llvm(name, sums.type, sums, *operands)
        halves = _as_integers(call, sums, 16)
        return call.builder.add(halves, call.llvm(name, halves.type, *operands))

    pairs = zip(_rows(call, 0), _rows(call, 1), strict=True)
    return _tile(call, [_by_register(call, lanes, apply, *pair, call.floats(2)) for pair in pairs])


@operation(_TILE)
def add_sums(call: Call) -> Any:
    """add_sums(int32 totals, what `add_dots` gave)"""

    def apply(totals: Any, sums: Any) -> Any:
        if HAS_SHORT_SUMS:
            halves = _as_integers(call, sums, 16)
            sums = call.llvm("llvm.x86.avx2.pmadd.wd", totals.type, halves, halves.type([1] * halves.type.count))
        return call.builder.add(totals, sums)

    pairs = zip(_rows(call, 0), _rows(call, 1), strict=True)
    return _tile(call, [_by_register(call, _INSTRUCTIONS[DOTS][1], apply, *pair) for pair in pairs])


@operation(types.none)
def store_bytes(call: Call) -> Any:
    """store_bytes(int32 array, index, first, second): whole numbers as bytes, two of each vector to an item."""
    builder = call.builder
    halves = [builder.fptosi(call.floats(position), INTS) for position in (2, 3)]
    order = [half * LANES + pair + one for pair in range(0, LANES, 2) for half in (0, 1) for one in (0, 1)]
    narrow = [builder.trunc(half, ir.VectorType(ir.IntType(8), LANES)) for half in halves]
    mixed = builder.shuffle_vector(*narrow, ir.VectorType(_INT, 2 * LANES)(order))
    builder.store(mixed, call.pointer(0, mixed.type, checked_items=LANES // 2), align=4)
    return call.context.get_dummy_value()
