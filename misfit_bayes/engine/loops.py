"""The C functions that a tape calls. All have the form of a NumPy ufunc's inner loop: f(args, dims, steps, data).

NumPy and SciPy supply the arithmetic. The few that they lack, or have only for other types than doubles, are here.
"""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from misfit_bayes.engine.cache import compile_native
from misfit_bayes.engine.lanes import (
    WIDTH,
    advance,
    exp,
    if_less,
    inline,
    integers_at,
    load,
    log,
    pointer_at,
    sqrt,
    store,
)

INTEGERS = types.CPointer(types.int64)
SIGNATURE = types.void(INTEGERS, INTEGERS, INTEGERS, types.int64)
PROTOTYPE = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_int64)] * 3, ctypes.c_int64)
LESS, LESS_EQUAL, EQUAL, SWITCH, SINGLE, GATHER, SCATTER, PRODUCT, CHOLESKY, SOLVE, EXP, SQRT, LOG, LOG1P = range(14)
# For long runs of adjacent numbers, with room after them. On most processors NumPy takes these one number at a time.
WIDE: dict[Any, int] = {np.exp: EXP, np.sqrt: SQRT, np.log: LOG, np.log1p: LOG1P}

# A table starts with its length and room for one call's args, which a loop may overwrite. Each call then has its
# function, its data, and its numbers of args, dims and steps, and then those.
HEADER = 24
_POOL = ThreadPoolExecutor(256, "misfit_bayes")  # Its threads start when they are needed.
_INTERRUPTED = threading.local()


class Loop(NamedTuple):
    """`owner` keeps the function alive."""

    function: int
    data: int = 0
    owner: Any = None


class _Ufunc(ctypes.Structure):
    """The start of `PyUFuncObject`, from NumPy's C API."""

    _fields_ = (
        ("head", ctypes.c_byte * object.__basicsize__),
        ("counts", ctypes.c_int * 4),
        ("functions", ctypes.POINTER(ctypes.c_int64)),
        ("data", ctypes.POINTER(ctypes.c_int64)),
    )


def loop_types(ufunc: np.ufunc) -> str:
    return f"{'d' * ufunc.nin}->d"


@cache
def loop_of(function: np.ufunc | int) -> Loop:
    """A ufunc's loop for doubles, or one of ours by its code."""
    comparisons: dict[Any, int] = {np.less: LESS, np.less_equal: LESS_EQUAL, np.equal: EQUAL}
    function = comparisons.get(function, function)
    if isinstance(function, int):
        return _compiled()._replace(data=function)
    found, index = _Ufunc.from_address(id(function)), function.types.index(loop_types(function))
    return Loop(found.functions[index], found.data[index] if found.data else 0)


def python_loop(function: Callable[[Any, Any], None]) -> Loop:
    """From a function of args and dims. Nothing can be raised through machine code, so `play_table` raises it later."""

    def guarded(args: Any, dims: Any, *_: Any) -> None:
        try:
            function(args, dims)
        except BaseException as error:
            _INTERRUPTED.error = error

    callback = PROTOTYPE(guarded)
    return Loop(ctypes.cast(callback, ctypes.c_void_p).value or 0, owner=callback)


def on_threads(loop: Loop, threads: int) -> Loop:
    """For a loop whose `data`, unless zero, is the address of a counter by which threads share its work."""
    function = PROTOTYPE(loop.function)

    def run(args: Any, dims: Any) -> None:
        counter = ctypes.c_int64(0)
        given = (args, dims, None, ctypes.addressof(counter))
        running = [_POOL.submit(function, *given) for _ in range(threads - 1)]
        try:
            function(*given)
        finally:  # The other threads use this call's memory.
            for each in running:
                each.result()

    return python_loop(run)


@inline
def _wide(code: int, x: Any) -> Any:
    if code == EXP:
        return if_less(x, -700.0, 0.0, if_less(700.0, x, np.inf, exp(x)))
    if code == SQRT:
        return sqrt(x)
    whole = x + (code == LOG1P)
    result = log(whole)
    if code == LOG1P:
        result -= (whole - 1.0 - x) / whole  # What the sum lost to rounding.
    return if_less(whole, 1e-307, if_less(whole, 0.0, np.nan, -np.inf), if_less(1e307, whole, np.inf, result))


@inline
def _at(args: Any, steps: Any, operand: int, index: int) -> Any:
    return pointer_at(args[operand] + index * steps[operand])


@inline
def _product(args: Any, dims: Any, steps: Any) -> None:
    """As `np.matmul`'s loop, for matrices so small that a call of BLAS would take longer."""
    for i in range(dims[1]):
        for j in range(dims[3]):
            left, right, entry = args[0] + i * steps[3], args[1] + j * steps[6], 0.0
            for k in range(dims[2]):
                entry += pointer_at(left + k * steps[4])[0] * pointer_at(right + k * steps[5])[0]
            pointer_at(args[2] + i * steps[7] + j * steps[8])[0] = entry


@inline
def _cholesky(matrix: Any, root: Any, size: int) -> None:
    for i in range(size):
        for j in range(i + 1):
            entry = matrix[i * size + j]
            for k in range(j):
                entry -= root[i * size + k] * root[j * size + k]
            root[i * size + j] = np.sqrt(entry) if i == j else entry / root[j * size + j]


@inline
def _solve(lower: Any, right: Any, result: Any, size: int, columns: int) -> None:
    for i in range(size):
        inverse = 1.0 / lower[i * size + i]
        for j in range(columns):
            entry = right[i * columns + j]
            for k in range(i):
                entry -= lower[i * size + k] * result[k * columns + j]
            result[i * columns + j] = entry * inverse


@inline
def _own(args: Any, dims: Any, steps: Any, code: int) -> None:
    """To gather and scatter, `steps` are the addresses of the scattered numbers."""
    first = pointer_at(args[0])
    if code == GATHER:
        for i in range(dims[0]):
            first[i] = pointer_at(steps[i])[0]
    elif code == SCATTER:
        for i in range(dims[0]):
            pointer_at(steps[i])[0] += first[i]
    elif code == PRODUCT:
        _product(args, dims, steps)
    elif code == CHOLESKY:
        _cholesky(first, pointer_at(args[1]), dims[0])
    elif code == SOLVE:
        _solve(first, pointer_at(args[1]), pointer_at(args[2]), dims[0], dims[1])
    elif code >= EXP:
        for i in range((dims[0] + WIDTH - 1) // WIDTH):
            store(pointer_at(args[1]), i, _wide(code, load(first, i)))
    elif code == SINGLE:
        for i in range(dims[0]):
            _at(args, steps, 1, i)[0] = np.float32(_at(args, steps, 0, i)[0])
    elif code == SWITCH:
        for i in range(dims[0]):
            _at(args, steps, 3, i)[0] = _at(args, steps, 1 + (_at(args, steps, 0, i)[0] == 0), i)[0]
    else:
        for i in range(dims[0]):
            a, b = _at(args, steps, 0, i)[0], _at(args, steps, 1, i)[0]
            _at(args, steps, 2, i)[0] = ((a < b) & (code != EQUAL)) | ((a == b) & (code != LESS))


@intrinsic
def _call(_: Any, function: Any, args: Any, dims: Any, steps: Any, data: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values[1:]])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.void(types.int64, *SIGNATURE.args), generate


@inline
def play(address: int) -> None:
    """Make a table's calls."""
    table = integers_at(address)
    args, at = advance(table, 1), HEADER
    while at < table[0]:
        call = advance(table, at)
        for i in range(call[2]):
            args[i] = call[5 + i]
        dims = advance(call, 5 + call[2])
        _call(call[0], args, dims, advance(dims, call[3]), call[1])
        at += 5 + call[2] + call[3] + call[4]


def compile_loop(body: Any) -> Loop:
    """`body` is a numba function with the arguments of `SIGNATURE`."""

    def entry(args: Any, dims: Any, steps: Any, data: int) -> None:
        body(args, dims, steps, data)

    compiled = compile_native(entry, SIGNATURE)
    return Loop(compiled.address, owner=compiled)


@cache
def _compiled() -> Loop:
    return compile_loop(_own)


@cache
def _player() -> Any:
    return compile_native(play.py_func, types.void(types.int64))


def play_table(table: np.ndarray) -> None:
    _player().ctypes(table.ctypes.data)
    if error := vars(_INTERRUPTED).pop("error", None):
        raise error
