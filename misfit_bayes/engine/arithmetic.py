"""Arithmetic that is done at once on NumPy arrays, and recorded on the tape if any operand is `Cells`."""

import ctypes
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from misfit_bayes.engine.loops import CHOLESKY, SCATTER, SINGLE, SOLVE, SWITCH, Loop, loop_of, python_loop
from misfit_bayes.engine.tape import Call, Cells, Tape, tape_of

_BY_ADDRESS = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)
_NEUTRAL: dict[Any, float] = {np.add: 0, np.multiply: 1}


def move(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function that only rearranges its arrays' entries, into an array or a list of them."""
    if (tape := tape_of(values)) is None:
        return function(*values)
    moved = function(*map(tape.addresses, values))
    return [Cells(tape, at) for at in moved] if isinstance(moved, list) else Cells(tape, np.asarray(moved))


def unflatten(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Arrays of these shapes, which lie end to end in the last axis."""

    def split(whole: np.ndarray) -> list[np.ndarray]:
        parts = np.split(whole, np.cumsum([math.prod(shape) for shape in shapes], dtype=int), axis=-1)[:-1]
        return [part.reshape(whole.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True)]

    return move(split, flat)


@dataclass(frozen=True, eq=False)
class Entry(NDArrayOperatorsMixin):
    """Stands for each entry of an array, in a function that `elementwise` records."""

    tape: Tape
    calls: list[Call]
    operand: np.ndarray | int

    def record(self, function: np.ufunc | int, *inputs: Any) -> "Entry":
        operands = [each.operand if isinstance(each, Entry) else self.tape.addresses(each) for each in inputs]
        self.calls.append(Call(function, operands))
        return Entry(self.tape, self.calls, len(self.calls) - 1)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        for one, other in (inputs, inputs[::-1]) if ufunc in _NEUTRAL else ():
            if not isinstance(other, Entry) and np.all(other == _NEUTRAL[ufunc]):
                return one
        return self.record(ufunc, *inputs)


def switch(condition: Any, then: Any, otherwise: Any) -> Any:
    entries = [each for each in (condition, then, otherwise) if isinstance(each, Entry)]
    if not entries:
        return np.where(condition, then, otherwise)
    if not isinstance(condition, Entry) and (np.all(condition) or not np.any(condition)):
        return then if np.all(condition) else otherwise
    return entries[0].record(SWITCH, condition, then, otherwise)


def cast(dtype: str, value: Any) -> Any:
    """The tape holds only doubles. So it computes the double that a number of this type would stand for."""
    if not isinstance(value, Entry):
        return np.asarray(value).astype(dtype, copy=False)
    if dtype == "bool":
        return 1 - value.record(np.equal, value, 0)
    if "float" in dtype:
        return value.record(SINGLE, value) if dtype == "float32" else value
    whole, limits = value.record(np.trunc, value), np.iinfo(dtype)
    if dtype == "int64":
        return whole - -0.0  # An integer has no negative zero.
    return (whole - limits.min) % 2.0**limits.bits + limits.min


def elementwise(function: Callable[..., list[Any]], *values: Any) -> list[Any]:
    """`function` is made of ufuncs and `switch`."""
    shape, calls = np.broadcast_shapes(*(each.shape for each in values)), list[Call]()
    if (tape := tape_of(values)) is None:
        return [each if each.shape == shape else np.broadcast_to(each, shape) for each in function(*values)]
    results = function(*(Entry(tape, calls, each.at) if isinstance(each, Cells) else each for each in values))
    wanted = {each.operand for each in results if isinstance(each, Entry) and isinstance(each.operand, int)}
    made = tape.run(shape, calls, wanted)

    def whole(result: Any) -> Any:
        if not isinstance(result, Entry):
            return np.broadcast_to(result, shape)
        at = result.operand
        return made[at] if isinstance(at, int) else Cells(tape, np.broadcast_to(at, shape))

    return list(map(whole, results))


def _combine(ufunc: np.ufunc, left: Any, right: Any) -> Any:
    return elementwise(lambda a, b: [ufunc(a, b)], left, right)[0]


def dot(left: Any, right: Any) -> Any:
    """Of matrices."""
    tape = tape_of([left, right])
    return left @ right if tape is None else tape.product(tape.addresses(left), tape.addresses(right))


def reduce(ufunc: np.ufunc, value: Any, axes: Sequence[int]) -> Any:
    if not isinstance(value, Cells):
        return np.asarray(ufunc.reduce(np.sort(value, axis=0) if len(axes) == value.ndim == 1 else value, tuple(axes)))
    if ufunc is np.add and len(axes) == len(value.shape) and value.size > 1:
        return value.tape.total(value.at)
    at = np.moveaxis(value.at, axes, range(len(axes)))
    shape = at.shape[len(axes) :]
    rows = Cells(value.tape, at.reshape(int(np.prod(at.shape[: len(axes)])), int(np.prod(shape))))
    if not rows.size:
        return np.full(shape, ufunc.identity, float)
    if ufunc is np.add and rows.shape[0] > 1:
        rows = dot(np.ones((1, rows.shape[0])), rows)
    while half := rows.shape[0] // 2:
        rows = move(lambda *parts: np.vstack(parts), _combine(ufunc, rows[:half], rows[-half:]), rows[half:-half])
    return move(lambda at: at.reshape(shape), rows)


def cumulate(ufunc: np.ufunc, value: Any, axis: int) -> Any:
    if not isinstance(value, Cells) or not value.size:
        return ufunc.accumulate(value, axis) if value.size else value
    rows = [Cells(value.tape, np.asarray(at)) for at in np.moveaxis(value.at, axis, 0)]
    return move(lambda *parts: np.stack(parts, axis), *accumulate(rows, lambda a, b: _combine(ufunc, a, b)))


def set_at(whole: Any, index: Any, part: Any) -> Any:
    def assign(target: np.ndarray, source: np.ndarray) -> np.ndarray:
        target = target.copy()
        target[index] = source
        return target

    return move(assign, whole, part)


def add_at(whole: Any, index: Any, part: Any) -> Any:
    """A place that the index names twice gains twice."""
    places = np.asarray(np.arange(whole.size).reshape(whole.shape)[index])
    if np.bincount(places.ravel()).max(initial=0) < 2:
        return set_at(whole, index, _combine(np.add, move(lambda at: at[index], whole), part))
    part = move(lambda at: np.broadcast_to(at, places.shape).ravel(), part)
    if not isinstance(part, Cells):
        return _combine(np.add, whole, np.bincount(places.ravel(), part, whole.size).reshape(whole.shape))
    result = part.tape.copy(part.tape.addresses(whole))
    part.tape.add(loop_of(SCATTER), [part.tape.pointer(part)], [part.size], result.at.ravel()[places.ravel()])
    return result


def call(loop: Loop, inputs: Sequence[Any], shapes: Sequence[Sequence[int]], dims: Any = ()) -> list[Any]:
    """Outputs with these shapes, from a loop that takes the address of each input and then of each output."""
    if tape := tape_of(inputs):
        outputs: list[Any] = [tape.new(shape) for shape in shapes]
        tape.add(loop, [tape.pointer(each) for each in (*inputs, *outputs)], dims)
        return outputs
    outputs = [np.zeros(shape) for shape in shapes]
    arrays = [*map(np.ascontiguousarray, inputs), *outputs]
    table = np.concatenate([[each.ctypes.data for each in arrays], dims])
    _BY_ADDRESS(loop.function)(table.ctypes.data, table[len(arrays) :].ctypes.data, None, loop.data)
    return outputs


def call_each(loop: Loop, inputs: Sequence[np.ndarray], shapes: Sequence[Sequence[int]], dims: Any) -> list[np.ndarray]:
    """As `call`, for each entry of the arrays' first axis. An input with only one entry serves every call."""
    count, dims, function = max(map(len, inputs)), np.array(dims, np.int64), _BY_ADDRESS(loop.function)
    outputs = [np.zeros((count, *shape)) for shape in shapes]
    arrays = [*map(np.ascontiguousarray, inputs), *outputs]
    strides = [each[0].nbytes if len(each) > 1 else 0 for each in arrays]
    table = np.outer(np.arange(count), strides) + [each.ctypes.data for each in arrays]
    first, dims_address = table.ctypes.data, dims.ctypes.data
    for row in range(count):
        function(first + row * table.strides[0], dims_address, None, loop.data)
    return outputs


def cholesky(matrix: Any) -> Any:
    """The lower factor; NaN in part if the matrix is not positive definite."""
    return call(loop_of(CHOLESKY), [matrix], [matrix.shape], matrix.shape)[0]


def solve_lower(lower: Any, right: Any) -> Any:
    """For a matrix `right`."""
    inputs = [each if isinstance(each, Cells) else each.astype(float) for each in (lower, right)]
    return call(loop_of(SOLVE), inputs, [right.shape], right.shape)[0]


def call_back(function: Callable[..., list[np.ndarray]], values: Sequence[Any]) -> list[Any]:
    """Have the tape call a Python function, whose results are NaN if it fails. Their shapes must never change."""
    if (tape := tape_of(values)) is None:
        return function(*values)
    varying = [each for each in values if isinstance(each, Cells)]
    flat = move(lambda *each: np.concatenate(each, axis=None), *varying)

    def results(numbers: np.ndarray) -> list[np.ndarray]:
        parts = iter(unflatten(numbers, [each.shape for each in varying]))
        return function(*(next(parts) if isinstance(each, Cells) else each for each in values))

    shapes = [np.shape(each) for each in results(tape.link(flat)(tape.start.ravel()))]
    size = sum(map(math.prod, shapes))

    def run(args: Any, _: Any) -> None:
        try:
            _view(args[1], size)[:] = np.concatenate(results(_view(args[0], flat.size)), axis=None)
        except Exception:
            _view(args[1], size)[:] = np.nan

    return unflatten(call(python_loop(run), [flat], [[size]])[0], shapes)


def _view(address: int, size: int) -> np.ndarray:
    return np.frombuffer((ctypes.c_double * size).from_address(address))
