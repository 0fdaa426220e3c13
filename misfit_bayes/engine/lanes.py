"""A numba number type that holds one value for each of 16 subjects.

Arithmetic on it compiles to the processor's vector instructions, so the kernel reads as code for one
subject and runs on a block. LLVM's own vectoriser does not manage this: the loops are short, and it
has no vector `exp` or `log` to call.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)

# For compiled callers only: wrappers for Python and C would each hold another copy of the code to optimise.
inline = njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, which vector loads then never straddle."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def _broadcast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    index = ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), context.cast(builder, value, kind, types.float64), index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)(None))


def _instruction(emit: Callable[..., Any], result: Any = _LANES) -> Any:
    """An intrinsic of up to four numbers, each of which is first spread over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_broadcast(context, builder, v, k) for v, k in zip(values, signature.args, strict=True)))

    typers: dict[int, Any] = {
        1: lambda _, a: (result(a), generate),
        2: lambda _, a, b: (result(a, b), generate),
        4: lambda _, a, b, c, d: (result(a, b, c, d), generate),
    }
    return intrinsic(typers[emit.__code__.co_argcount - 1])


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), values)


def _bits(value: int) -> Any:
    return _BITS([value] * WIDTH)


def _define(operators: tuple[Any, ...], name: str) -> None:
    compute = _instruction(lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",)))
    for function in operators:

        @overload(function, jit_options={"forceinline": True})
        def _(a: Any, b: Any) -> Any:
            def implementation(a: Any, b: Any) -> Any:
                return compute(a, b)

            return implementation if _LANES in (a, b) else None


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")

spread = _instruction(lambda builder, a: a)
sqrt = _instruction(lambda builder, a: _call(builder, "sqrt", _VECTOR, a))
# if_less(a, b, c, d) is c where a < b, and otherwise d, as it is where a or b is NaN.
if_less = _instruction(lambda builder, a, b, c, d: builder.select(builder.fcmp_ordered("<", a, b), c, d))
largest = _instruction(lambda builder, a: _call(builder, "vector.reduce.fmax", ir.DoubleType(), a), types.float64)


def _emit_total(builder: Any, value: Any) -> Any:
    size, index = WIDTH, ir.IntType(32)
    while size > 1:
        size //= 2
        low, high = (
            builder.shuffle_vector(value, value, ir.VectorType(index, size)(list(range(first, first + size))))
            for first in (0, size)
        )
        value = builder.fadd(low, high)
    return builder.extract_element(value, index(0))


total = _instruction(_emit_total, types.float64)
_shift_left = _instruction(lambda b, a: b.bitcast(b.shl(b.bitcast(a, _BITS), _bits(52)), _VECTOR))
_exponent_bits = _instruction(
    lambda b, a: b.bitcast(b.or_(b.lshr(b.bitcast(a, _BITS), _bits(52)), _bits(0x433 << 52)), _VECTOR)
)
_floor = _instruction(lambda builder, a: _call(builder, "floor", _VECTOR, a))


def _address(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [builder.mul(index, index.type(WIDTH))]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    """The index-th group of `WIDTH` numbers behind a pointer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(builder, *values), align=8, typ=_VECTOR)

    return _LANES(pointer, types.int64), generate


@intrinsic
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _broadcast(context, builder, values[2], signature.args[2])
        builder.store(lanes, _address(builder, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.void(pointer, types.int64, value), generate


@intrinsic
def prefetch(_: Any, pointer: Any, offset: Any) -> Any:
    """Ask for the cache line of this number, which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, flag = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(2), flag(1)])  # To read data, into the second-level cache.
        return context.get_dummy_value()

    return types.void(pointer, types.int64), generate


def _pointer_to(kind: Any) -> Any:
    """An intrinsic that makes a pointer from an address."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda _, address: (types.CPointer(kind)(types.int64), generate))


pointer_at, singles_at, integers_at = map(_pointer_to, (types.float64, types.float32, types.int64))


@intrinsic
def advance(_: Any, pointer: Any, count: Any) -> Any:
    """The pointer, this many numbers further on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), generate


@intrinsic
def raise_to(_: Any, address: Any, value: Any) -> Any:
    """Raise the integer at this address to at least `value`, atomically. Returns what it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw(
            "max", builder.inttoptr(values[0], values[1].type.as_pointer()), values[1], "monotonic"
        )

    return types.int64(types.int64, types.int64), generate


@inline
def add_to(pointer: Any, index: int, value: Any) -> None:
    store(pointer, index, load(pointer, index) + value)


@inline
def clip(x: Any, low: float, high: float) -> Any:
    return if_less(x, low, low, if_less(high, x, high, x))


_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(11, -1, -1)])
_ATANH_SERIES = np.array([2 / k for k in range(19, 0, -2)])


@inline
def _polynomial(x: Any, terms: Any) -> Any:
    """With an even number of terms, the highest first. The odd and the even powers' sums don't wait for each other."""
    square, odd, even = x * x, spread(terms[0]), spread(terms[1])
    for term in range(2, len(terms), 2):
        odd, even = odd * square + terms[term], even * square + terms[term + 1]
    return odd * x + even


@inline
def _power_of_two(n: Any) -> Any:
    # Adding 2^52 leaves the integer in the low bits, from where a shift moves it to the exponent.
    return _shift_left(n + (2.0**52 + 1023))


@inline
def exp(x: Any) -> Any:
    """Accurate to 14 digits; the argument is clipped to +-700."""
    x = clip(x, -700.0, 700.0)
    n = _floor(x * (1 / math.log(2)) + 0.5)
    rest = x - n * _LOG2_HIGH - n * _LOG2_LOW
    return _polynomial(rest, _EXP_SERIES) * _power_of_two(n)


@inline
def log(x: Any) -> Any:
    """For positive finite numbers; NaN for any other."""
    n = _exponent_bits(x * math.sqrt(2)) - (2.0**52 + 1023)
    mantissa = x * _power_of_two(0.0 - n)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = _polynomial(ratio * ratio, _ATANH_SERIES)
    return if_less(0.0, x, if_less(x, 1e307, series * ratio + n * math.log(2), math.nan), math.nan)
