"""A PyTensor graph as plain data, and what each of its operations means in NumPy.

A program holds no sizes. Run on arrays, it gives arrays. Run with some inputs as `Cells`, it does at once all that
depends on the others alone, and records the rest on their tape.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from misfit_bayes.engine import arithmetic
from misfit_bayes.engine.arithmetic import Entry, cast, move, switch
from misfit_bayes.engine.tape import Cells, tape_of

type Operations = Mapping[str, Callable[..., Any]]


class Step(NamedTuple):
    """operation(*options, *inputs). Values are numbered as they arise, starting with the program's inputs."""

    operation: str
    options: Sequence[Any]
    inputs: Sequence[int]


class Program(NamedTuple):
    """Unless it holds a user's operations, it survives JSON."""

    steps: Sequence[Step]
    outputs: Sequence[int]


def run(program: Program, inputs: Sequence[Any], further: Operations | None = None) -> list[Any]:
    """`further` adds to those that are defined here."""
    (steps, outputs), values, operations = program, list(inputs), {**OPERATIONS, **further} if further else OPERATIONS
    last_use = {each: number for number, step in enumerate(steps) for each in step[2]} | dict.fromkeys(outputs)
    with np.errstate(all="ignore"):
        for number, (name, options, given) in enumerate(steps):
            result = operations[name](*options, *(values[each] for each in given))
            values += result if isinstance(result, list) else [result]
            for each in given:
                if last_use[each] == number:
                    values[each] = None
    return [values[each] for each in outputs]


# By the names of PyTensor's scalar Ops, those that are not a ufunc of doubles. The tape holds truth as 0 or 1.
SCALARS: dict[str, Callable[..., Any]] = {
    "LT": np.less,
    "LE": np.less_equal,
    "EQ": np.equal,
    "GT": lambda a, b: np.less(b, a),
    "GE": lambda a, b: np.less_equal(b, a),
    "NEQ": lambda a, b: 1 - np.equal(a, b),
    "IsNan": lambda x: 1 - np.equal(x, x),
    "IsInf": lambda x: np.equal(abs(x), np.inf),
    "AND": lambda *each: functools.reduce(np.minimum, each),
    "OR": lambda *each: functools.reduce(np.maximum, each),
    "Invert": lambda x: 1 - x,
    "Switch": switch,
    "Clip": lambda x, low, high: switch(np.less(x, low), low, switch(np.less(high, x), high, x)),
    "Second": lambda _, x: x,
    "Identity": lambda x: x,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: switch(np.less(x, -1), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def ufunc_named(name: str) -> np.ufunc | None:
    found = getattr(special if name.startswith("scipy.special.") else np, name.rpartition(".")[2], None)
    found = inspect.unwrap(found) if callable(found) else None  # With SCIPY_ARRAY_API set, SciPy wraps its ufuncs.
    return found if isinstance(found, np.ufunc) else None


def _scalar(name: str, dtype: str, *inputs: Any) -> Any:
    if dtype != "bool" and name != "Switch":  # NumPy would take the exponential of a small integer in half precision.
        inputs = tuple(each if isinstance(each, Entry) else cast(dtype, each) for each in inputs)
    if name in SCALARS:
        result = SCALARS[name](*inputs)
        return result if isinstance(result, Entry) else cast(dtype, result)
    ufunc: Any = ufunc_named(name)
    return cast(dtype, functools.reduce(ufunc, inputs) if ufunc.nin == 2 else ufunc(*inputs))


def _check(failed: float, message: str, value: Any, *conditions: Any) -> Any:
    """`failed` stands for the value unless all the conditions hold."""
    if not (doubted := [each for each in conditions if isinstance(each, Cells) or not each]):
        return value
    if tape_of([value, *doubted]) is None and value.dtype.kind != "f":  # A size or an index, which can't be NaN.
        raise ValueError(message)
    return arithmetic.elementwise(lambda x, *each: [switch(SCALARS["AND"](*each), x, failed)], value, *doubted)


def _index(pattern: Sequence[Any], parts: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """`pattern` has, for each axis, the number of a part, or three of those for a slice."""
    return tuple(
        parts[each] if isinstance(each, int) else slice(*(None if at is None else int(parts[at]) for at in each))
        for each in pattern
    )


def _shuffle(order: Sequence[int], shape: Sequence[Any], at: np.ndarray) -> np.ndarray:
    return at.transpose(order).reshape([1 if axis == "x" else at.shape[axis] for axis in shape])


def _solve_triangular(lower: bool, triangle: Any, right: Any) -> Any:
    turn = slice(None, None, 1 if lower else -1)  # Read backwards, an upper triangle is a lower one.
    columns = right[turn, None] if len(right.shape) == 1 else right[turn]
    return move(lambda at: at[turn].reshape(right.shape), arithmetic.solve_lower(triangle[turn, turn], columns))


OPERATIONS: Operations = {
    "Constant": lambda values, dtype, shape: np.asarray(values, dtype).reshape(shape),
    "Shape": lambda x: np.array(x.shape, dtype=np.int64),
    "Shape_i": lambda axis, x: np.asarray(x.shape[axis]),
    "ARange": lambda dtype, *ends: np.arange(*ends, dtype=dtype),
    "Eye": lambda dtype, *sizes: np.eye(*map(int, sizes), dtype=dtype),
    "Same": lambda x, *_: x,
    "DimShuffle": lambda order, shape, x: move(functools.partial(_shuffle, order, shape), x),
    "Reshape": lambda x, shape: move(lambda at: at.reshape(shape), x),
    "Alloc": lambda x, *shape: move(lambda at: np.broadcast_to(at, list(map(int, shape))), x),
    "ExtractDiag": lambda offset, one, other, x: move(lambda at: at.diagonal(offset, one, other), x),
    "Split": lambda axis, x, sizes: move(lambda at: np.split(at, np.cumsum(sizes)[:-1], axis), x),
    "Join": lambda axis, *parts: move(lambda *each: np.concatenate(each, axis), *parts),
    "MakeVector": lambda *parts: move(lambda *each: np.array(each), *parts),
    "Get": lambda pattern, x, *parts: move(lambda at: np.asarray(at[_index(pattern, parts)]), x),
    "Set": lambda pattern, x, y, *parts: arithmetic.set_at(x, _index(pattern, parts), y),
    "Add": lambda pattern, x, y, *parts: arithmetic.add_at(x, _index(pattern, parts), y),
    "Scalar": _scalar,
    "Cast": cast,
    "Check": _check,
    "Elemwise": lambda program, *inputs: arithmetic.elementwise(lambda *each: run(program, each), *inputs),
    "Reduce": lambda name, axes, x: arithmetic.reduce(getattr(np, name), x, axes),
    "Cumulate": lambda name, axis, x: arithmetic.cumulate(getattr(np, name), x, axis),
    "Dot": arithmetic.dot,
    "Cholesky": arithmetic.cholesky,
    "SolveTriangular": _solve_triangular,
    "CholeskySolve": lambda root, x: _solve_triangular(
        False, move(np.transpose, root), _solve_triangular(True, root, x)
    ),
    "Program": lambda program, *inputs: run(program, inputs),
    "Foreign": lambda function, *inputs: arithmetic.call_back(function, inputs),
}
