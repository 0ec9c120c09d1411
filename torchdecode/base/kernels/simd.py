"""Vectors of LANES float32 values for Numba kernels, where the compiler would not find them by itself.

LLVM splits them into whatever registers the processor has, so nothing here is tied to one instruction set. They work
inside kernels only, where they also take `+`, `-` and `*` with vectors and scalars. `index` names the first of LANES
neighbours along the last axis of a C-contiguous array.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike, NDArray

from torchdecode.base.kernels.jit import step

LANES = 32  # Two to four registers, so that independent operations overlap.
LINE_ITEMS = 16  # Of 32 bits, in a cache line.
Vector = Any  # For annotations: the values exist only in compiled code.

_ALIGNMENT = 64  # Bytes in a cache line.
_INT = ir.IntType(32)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
INTS = ir.VectorType(_INT, LANES)
_MANTISSA_BITS = 23
_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_LN2 = math.log(2)
_ROUGH_ONE = (127 - 0.0575) * 2**_MANTISSA_BITS  # The bits of 1, less what makes `rough_exp` right on average.
# Polynomials, highest power first, within 1e-5 of 2**x on [-1/2, 1/2] and of ln(1 + x) on [sqrt(1/2) - 1, sqrt(2) - 1].
_EXP2 = (0.0096663685, 0.055921976, 0.24022349, 0.69312105, 1.0)
_LOG1P = (-0.13623688, 0.22174758, -0.25602723, 0.33242491, -0.49977364, 1.00001, -1.1755003e-06)


def round_up(size: int) -> int:
    return -(-size // LANES) * LANES


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float32, *, zeros: bool = True) -> NDArray[Any]:
    """Return an array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if zeros else np.empty)(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Vector")


VECTOR = _VectorType()
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))


class Call:
    """Emits the code of one call. Its methods convert the call's arguments, by position."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context = context
        self.builder = builder
        self.kinds = signature.args
        self.values = values

    def floats(self, position: int) -> Any:
        if self.kinds[position] == VECTOR:
            return self.values[position]
        return self.repeat(self.cast(position, types.float32))

    def ints(self, position: int) -> Any:
        """A vector's bits, or an integer in every lane."""
        if self.kinds[position] == VECTOR:
            return self.builder.bitcast(self.values[position], INTS)
        return self.repeat(self.cast(position, types.int32))

    def repeat(self, scalar: Any, lanes: int = LANES) -> Any:
        single = self.builder.insert_element(ir.VectorType(scalar.type, lanes)(ir.Undefined), scalar, _INT(0))
        return self.builder.shuffle_vector(single, single, ir.VectorType(_INT, lanes)(None))

    def address(self, position: int) -> Any:
        """That of an item which need not exist, from the array at `position` and the number after it."""
        return self.builder.gep(self.array(position).data, [self.cast(position + 1, types.intp)])

    def pointer(self, position: int, vector: Any, checked_items: int | None = None, rows: int = 1) -> Any:
        """The address that the array at `position` and the index after it name."""
        context = self.context
        builder = self.builder
        kind = self.kinds[position]
        array = self.array(position)
        parts = zip(cgutils.unpack_tuple(builder, self.values[position + 1]), self.kinds[position + 1], strict=True)
        index = [context.cast(builder, value, part, types.intp) for value, part in parts]
        if context.enable_boundscheck:
            items = checked_items or 32 * getattr(vector, "count", 1) // kind.dtype.bitwidth
            last = [*index[:-1], builder.add(index[-1], index[-1].type(items - 1))]
            last[0] = builder.add(last[0], last[0].type(rows - 1))
            cgutils.get_item_pointer(context, builder, kind, array, last, boundscheck=True)
        return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, index), vector.as_pointer())

    def row_pointer(self, position: int) -> Any:
        array = self.array(position)
        row = self.cast(position + 1, types.intp)
        if self.context.enable_boundscheck:
            cgutils.do_boundscheck(self.context, self.builder, row, self.builder.extract_value(array.shape, 0))
        return self.builder.gep(self.builder.bitcast(array.data, FLOATS.as_pointer()), [row])

    def array(self, position: int) -> Any:
        return self.context.make_array(self.kinds[position])(self.context, self.builder, self.values[position])

    def llvm(self, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments, **flags)

    def cast(self, position: int, kind: Any) -> Any:
        return self.context.cast(self.builder, self.values[position], self.kinds[position], kind)


def operation(result: Any) -> Callable[[Callable[[Call], Any]], Callable[..., Any]]:
    """Make a function for kernels out of one that emits its code."""

    def decorate(emit: Callable[[Call], Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            unpacked = cgutils.unpack_tuple(builder, values[0])
            return emit(Call(context, builder, result(*signature.args[0]), unpacked))

        def infer(_context: Any, *arguments: Any) -> Any:
            return result(types.StarArgTuple.from_types(arguments)), generate

        return functools.wraps(emit, updated=())(intrinsic(infer))

    return decorate


@operation(VECTOR)
def repeat(call: Call) -> Any:
    """repeat(scalar)"""
    return call.floats(0)


@operation(VECTOR)
def load(call: Call) -> Any:
    """load(float32 array, index)"""
    return call.builder.load(call.pointer(0, FLOATS), align=4)


@operation(VECTOR)
def load_halves(call: Call) -> Any:
    """load_halves(float16 array seen as int16, index)"""
    halves = call.builder.load(call.pointer(0, ir.VectorType(ir.HalfType(), LANES), checked_items=LANES), align=2)
    return call.builder.fpext(halves, FLOATS)


@operation(types.none)
def store(call: Call) -> Any:
    """store(float32 array, index, vector)"""
    call.builder.store(call.floats(2), call.pointer(0, FLOATS), align=4)
    return call.context.get_dummy_value()


@operation(VECTOR)
def load_row(call: Call) -> Any:
    """load_row(float32 array (row, LANES), row): like `load`, but the compiler knows the length of a row."""
    return call.builder.load(call.row_pointer(0), align=4)


@operation(types.none)
def store_row(call: Call) -> Any:
    """store_row(float32 array (row, LANES), row, vector)"""
    call.builder.store(call.floats(2), call.row_pointer(0), align=4)
    return call.context.get_dummy_value()


@operation(types.none)
def prefetch(call: Call) -> Any:
    """prefetch(array, position): fetch an item ahead of its use. It is counted through all axes, and need not exist."""
    address = call.builder.bitcast(call.address(0), cgutils.voidptr_t)
    to_write, nearness, is_data = _INT(0), _INT(3), _INT(1)
    call.llvm("llvm.prefetch.p0", ir.VoidType(), address, to_write, nearness, is_data)
    return call.context.get_dummy_value()


@step
def prefetch_floats(array: NDArray[np.float32], first: int, end: int) -> None:
    for position in range(first, end, LINE_ITEMS):
        prefetch(array, position)


@operation(VECTOR)
def maximum(call: Call) -> Any:
    """maximum(a, b)"""
    a, b = call.floats(0), call.floats(1)
    return call.builder.select(call.builder.fcmp_ordered(">", a, b), a, b)


@operation(VECTOR)
def minimum(call: Call) -> Any:
    """minimum(a, b)"""
    a, b = call.floats(0), call.floats(1)
    return call.builder.select(call.builder.fcmp_ordered("<", a, b), a, b)


@operation(VECTOR)
def negative_maximum(call: Call) -> Any:
    """negative_maximum(a, b): for values below 0. It compares their bits, which leaves the multipliers free."""
    return call.builder.bitcast(call.llvm(f"llvm.umin.v{LANES}i32", INTS, call.ints(0), call.ints(1)), FLOATS)


@operation(VECTOR)
def negative_minimum(call: Call) -> Any:
    """negative_minimum(a, b): likewise."""
    return call.builder.bitcast(call.llvm(f"llvm.umax.v{LANES}i32", INTS, call.ints(0), call.ints(1)), FLOATS)


@operation(VECTOR)
def magnitude(call: Call) -> Any:
    """magnitude(vector)"""
    return call.llvm(f"llvm.fabs.v{LANES}f32", FLOATS, call.floats(0))


@operation(types.int64)
def at_least(call: Call) -> Any:
    """at_least(a, b): an integer with one bit for each lane."""
    mask = call.builder.fcmp_ordered(">=", call.floats(0), call.floats(1))
    return call.builder.zext(call.builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


@operation(VECTOR)
def where_at_least(call: Call) -> Any:
    """where_at_least(a, b, if_so, otherwise)"""
    mask = call.builder.fcmp_ordered(">=", call.floats(0), call.floats(1))
    return call.builder.select(mask, call.floats(2), call.floats(3))


@operation(types.int64)
def count(call: Call) -> Any:
    """count(what `at_least` gave)"""
    return call.builder.ctpop(call.values[0])


@operation(types.uint64)
def count_below(call: Call) -> Any:
    """count_below(array, position, count, limit): among `count` items, at most LINE_ITEMS, that fit an int32."""
    if call.kinds[0].dtype.bitwidth != _INT.width or not call.kinds[0].is_c_contig:
        raise TypeError(f"count_below needs contiguous 32-bit integers, got {call.kinds[0]}")
    builder = call.builder
    line = ir.VectorType(_INT, LINE_ITEMS)
    count, limit = (call.repeat(call.cast(position, types.int32), LINE_ITEMS) for position in (2, 3))
    is_wanted = builder.icmp_signed("<", line(list(range(LINE_ITEMS))), count)
    first = builder.bitcast(call.address(0), line.as_pointer())
    items = call.llvm(f"llvm.masked.load.v{LINE_ITEMS}i32.p0", line, first, _INT(4), is_wanted, limit)
    is_below = builder.bitcast(builder.icmp_signed("<", items, limit), ir.IntType(LINE_ITEMS))
    return builder.ctpop(builder.zext(is_below, ir.IntType(64)))


@operation(types.float32)
def total(call: Call) -> Any:
    """total(vector)"""
    name = f"llvm.vector.reduce.fadd.v{LANES}f32"
    return call.llvm(name, ir.FloatType(), ir.FloatType()(0), call.floats(0), fastmath=("reassoc",))


@operation(types.float32)
def largest(call: Call) -> Any:
    """largest(vector)"""
    return call.llvm(f"llvm.vector.reduce.fmax.v{LANES}f32", ir.FloatType(), call.floats(0), fastmath=("nnan",))


@operation(VECTOR)
def with_low_bits(call: Call) -> Any:
    """with_low_bits(vector, mask, tag): carry a small integer in place of each value's least significant bits."""
    builder = call.builder
    return builder.bitcast(builder.or_(builder.and_(call.ints(0), builder.not_(call.ints(1))), call.ints(2)), FLOATS)


@operation(VECTOR)
def low_bits_plus(call: Call) -> Any:
    """low_bits_plus(vector, mask, offset): what `with_low_bits` carried, as integers."""
    return call.builder.bitcast(call.builder.add(call.builder.and_(call.ints(0), call.ints(1)), call.ints(2)), FLOATS)


@operation(VECTOR)
def reciprocal(call: Call) -> Any:
    """reciprocal(vector)"""
    return call.builder.fdiv(FLOATS([1] * LANES), call.floats(0))


@operation(VECTOR)
def repeat_pair(call: Call) -> Any:
    """repeat_pair(int16 array, index): two neighbours in every lane."""
    pair = call.builder.load(call.pointer(0, _INT, checked_items=2), align=2)
    return call.builder.bitcast(call.repeat(pair), FLOATS)


@operation(VECTOR)
def as_pairs(call: Call) -> Any:
    """as_pairs(first, second): two int16 in every lane, from whole numbers that are not negative."""
    builder = call.builder
    first, second = (builder.fptosi(call.floats(position), INTS) for position in (0, 1))
    return builder.bitcast(builder.or_(first, builder.shl(second, INTS([16] * LANES))), FLOATS)


@operation(VECTOR)
def add_products(call: Call) -> Any:
    """add_products(int32 sums, pairs, pairs): each lane gains the dot product of its pairs, in one instruction."""
    builder = call.builder
    halves = ir.VectorType(ir.IntType(16), 2 * LANES)
    a, b = (builder.sext(builder.bitcast(call.floats(own), halves), ir.VectorType(_INT, 2 * LANES)) for own in (1, 2))
    products = builder.mul(a, b)
    even, odd = (builder.shuffle_vector(products, products, INTS(list(range(own, 2 * LANES, 2)))) for own in (0, 1))
    return builder.bitcast(builder.add(call.ints(0), builder.add(even, odd)), FLOATS)


@operation(VECTOR)
def repeat_bits(call: Call) -> Any:
    """repeat_bits(uint32)"""
    return call.builder.bitcast(call.ints(0), FLOATS)


@operation(VECTOR)
def add_byte_products(call: Call) -> Any:
    """add_byte_products(int16 sums, uint8, int8): each sum gains the dot product of two bytes, and may wrap around."""
    builder = call.builder
    count = 2 * LANES
    wide = ir.VectorType(_INT, count)
    halves = ir.VectorType(ir.IntType(16), count)
    a, b = (builder.bitcast(call.floats(own), ir.VectorType(ir.IntType(8), 2 * count)) for own in (1, 2))

    def products(first: int) -> Any:
        unsigned, signed = (builder.shuffle_vector(own, own, wide(list(range(first, 2 * count, 2)))) for own in (a, b))
        return builder.mul(builder.zext(unsigned, wide), builder.sext(signed, wide))

    # With this saturation, LLVM knows it for one instruction.
    pairs = call.llvm(f"llvm.smax.v{count}i32", wide, builder.add(products(0), products(1)), wide([-(2**15)] * count))
    pairs = call.llvm(f"llvm.smin.v{count}i32", wide, pairs, wide([2**15 - 1] * count))
    return builder.bitcast(builder.add(builder.bitcast(call.floats(0), halves), builder.trunc(pairs, halves)), FLOATS)


@operation(VECTOR)
def first_of_pairs(call: Call) -> Any:
    """first_of_pairs(two int16 in every lane)"""
    half = INTS([16] * LANES)
    return call.builder.sitofp(call.builder.ashr(call.builder.shl(call.ints(0), half), half), FLOATS)


@operation(VECTOR)
def second_of_pairs(call: Call) -> Any:
    """second_of_pairs(two int16 in every lane)"""
    return call.builder.sitofp(call.builder.ashr(call.ints(0), INTS([16] * LANES)), FLOATS)


@operation(VECTOR)
def from_integers(call: Call) -> Any:
    """from_integers(int32 sums)"""
    return call.builder.sitofp(call.ints(0), FLOATS)


@operation(VECTOR)
def rounded(call: Call) -> Any:
    """rounded(vector), for values within four million of 0"""
    shift = FLOATS([1.5 * 2**_MANTISSA_BITS] * LANES)  # A sum this large has no bits left for a fraction.
    return call.builder.fsub(call.builder.fadd(call.floats(0), shift), shift)


@operation(VECTOR)
def _times_power_of_two(call: Call) -> Any:
    builder = call.builder
    exponents = builder.shl(builder.fptosi(call.floats(1), INTS), INTS([_MANTISSA_BITS] * LANES))
    return builder.bitcast(builder.add(call.ints(0), exponents), FLOATS)


@operation(VECTOR)
def _nearest_exponent(call: Call) -> Any:
    builder = call.builder
    above_sqrt_half = builder.sub(call.ints(0), INTS([_SQRT_HALF_BITS] * LANES))
    return builder.sitofp(builder.ashr(above_sqrt_half, INTS([_MANTISSA_BITS] * LANES)), FLOATS)


def _define_operator(function: Callable[[Any, Any], Any], instruction: str) -> None:
    @operation(VECTOR)
    def apply(call: Call) -> Any:
        return getattr(call.builder, instruction)(call.floats(0), call.floats(1), flags=("contract",))

    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if VECTOR in (a, b) else None

    overload(function, inline="always", strict=False)(choose)


for _function, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define_operator(_function, _instruction)


@step
def _polynomial(coefficients: tuple[float, ...], x: Vector) -> Vector:
    value = repeat(coefficients[0])
    for power in range(1, len(coefficients)):
        value = value * x + coefficients[power]
    return value


@step
def exp(x: Vector) -> Vector:
    """For values between -80 and 80."""
    power = x * (1 / _LN2)
    whole = rounded(power)
    return _times_power_of_two(_polynomial(_EXP2, power - whole), whole)


@operation(VECTOR)
def _with_bits(call: Call) -> Any:
    return call.builder.bitcast(call.builder.fptosi(call.floats(0), INTS), FLOATS)


@step
def rough_exp(x: Vector) -> Vector:
    """Within 4%, for values between -80 and 80. A float's bits are nearly its logarithm."""
    return _with_bits(x * (2**_MANTISSA_BITS / _LN2) + _ROUGH_ONE)


@step
def log(x: Vector) -> Vector:
    """For positive values that are not denormal."""
    exponent = _nearest_exponent(x)
    return _polynomial(_LOG1P, _times_power_of_two(x, exponent * -1) - 1) + exponent * _LN2
