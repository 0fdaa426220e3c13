"""Random graphs of a program's operations, in all types of number, against PyTensor's own Python code."""

import json
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import assume, given, note
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.tensor.linalg import cho_solve, cholesky, solve_triangular

from misfit_bayes.engine.export import export
from misfit_bayes.engine.flags import using_pytensor
from misfit_bayes.engine.program import run
from misfit_bayes.engine.tape import Tape

PLAIN = Mode("py", None)
REWRITTEN = Mode("py", "fast_run").excluding("inplace", "cxx_only", "BlasOpt", "ShapeOpt")
DTYPES = ["bool", "int8", "uint8", "int16", "int32", "int64", "float32", "float64"]
SHAPES = [(3, 4), (2, 2), (4, 3), (2, 40), (35, 2)]  # Long rows take other loops.


def cast(a, dtype):
    """PyTensor's backends differ on what an integer makes of a number beyond its range."""
    a = abs(a) if dtype == "uint8" else a
    return (pt.where(abs(wide(a)) < 100, a, 0) if "int" in dtype else a).astype(dtype)


def divisor(a):
    """And on division by zero with a remainder."""
    return pt.where(pt.eq(a, 0), pt.ones_like(a), a)


def wide(a):
    """And on the type in which they accumulate small integers."""
    return a if "float" in a.dtype else a.astype("int64")


def root(a):
    a = pt.tanh(a.astype("float64"))
    return cholesky(a @ a.T + pt.eye(a.shape[0]))


ONE = "abs neg sign ceil floor trunc round sqr sqrt reciprocal exp exp2 expm1 log log2 log10 log1p log1mexp softplus"
ONE += " sigmoid sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh erf erfc erfcx erfinv gamma"
ONE += " gammaln psi i0 i1 j0 j1 isnan isinf invert ones_like"
TWO = "add sub mul true_div pow maximum minimum arctan2 lt le gt ge eq neq and_ or_ xor second"
REDUCTIONS = ["sum", "prod", "max", "min", "all", "any", "mean", "logsumexp"]
# Each takes three matrices of one shape, and gives what broadcasts to that shape. A kind is drawn first.
KINDS = [
    {name: lambda a, b, c, name=name: getattr(pt, name)(a) for name in ONE.split()},
    {name: lambda a, b, c, name=name: getattr(pt, name)(a, b) for name in TWO.split()},
    {f"to {dtype}": lambda a, b, c, dtype=dtype: cast(a, dtype) for dtype in DTYPES},
    {
        "floor_div": lambda a, b, c: a // divisor(b),
        "mod": lambda a, b, c: a % divisor(b),
        "switch": pt.switch,
        "clip": pt.clip,
        "add three": lambda a, b, c: pt.add(wide(a), b, c),
        "multiply three": lambda a, b, c: pt.mul(wide(a), b, c),
        "times 100": lambda a, b, c: a * 100,
        "plus a half": lambda a, b, c: a + 0.5,
        "softmax": lambda a, b, c: pt.special.softmax(a.astype("float64"), axis=0),
    },
    {
        f"{name} of {rows} rows over {axis}": lambda a, b, c, name=name, axis=axis, rows=rows: getattr(pt, name)(
            a[:rows], axis=axis, keepdims=True
        )
        for name in REDUCTIONS
        for rows, axis in [(None, 0), (None, 1), (None, None), (1, 0), (0, 0), (0, None)]
        if rows != 0 or name in ("sum", "prod", "all", "any")
    },
    {
        "cumsum": lambda a, b, c: pt.cumsum(wide(a), axis=1),
        "cumprod": lambda a, b, c: pt.cumprod(wide(a), axis=0),
        "dot": lambda a, b, c: a @ b.T @ c,
        "dot of nothing": lambda a, b, c: a[:, :0] @ b[:0],
        "dot of vectors": lambda a, b, c: a[0] @ b[-1],
        "solve": lambda a, b, c: solve_triangular(root(a), b, lower=True),
        "solve upper": lambda a, b, c: solve_triangular(root(a).T, b[:, 0], lower=False)[:, None],
        "cho_solve": lambda a, b, c: cho_solve((root(a), True), b),
    },
    {
        "reverse": lambda a, b, c: a[::-1, ::-1],
        "reshape": lambda a, b, c: a.T.reshape(a.shape),
        "pick": lambda a, b, c: a[pt.arange(a.shape[0]) // 2],
        "diagonal": lambda a, b, c: a.diagonal(1)[-1],
        "join": lambda a, b, c: pt.concatenate([a[1:], b[:1], c[:0]]),
        "split": lambda a, b, c: pt.concatenate(pt.split(a, [1, a.shape[1] - 1], axis=1)[::-1], axis=1),
        "stack": lambda a, b, c: pt.stack([a[0, 0], b[1, 1], c[0, 1]])[pt.arange(a.shape[1]) % 3],
        "lookup": lambda a, b, c: a[0][cast(b, "int64") % 2],
        "masked": lambda a, b, c: a[b > 0].sum(),
    },
    {
        "set": lambda a, b, c: a[1:].set(cast(b[0], a.dtype)),
        "set twice": lambda a, b, c: a[[1, 0, 0], [0, 1, 1]].set(b[0, 0]),
        "set truncated": lambda a, b, c: a[0].set(pt.where(abs(b[0] - 50) < 50, b[0], 0)),
        "inc": lambda a, b, c: a[:, :1].inc(b[:, -1:]),
        "inc twice": lambda a, b, c: a[[0, 1, 0]].inc(b[[1, 1, 0]]),
        "inc by one": lambda a, b, c: a[[0, 0]].inc(1),
        "inc nothing": lambda a, b, c: a[:0].inc(b[:0]),
    },
]
OPERATIONS = {name: operation for kind in KINDS for name, operation in kind.items()}
PLACES = st.lists(st.integers(0, 11), min_size=3, max_size=3)
STEPS = st.tuples(st.one_of([st.sampled_from(list(kind)) for kind in KINDS]), PLACES)


def graph(steps):
    """The input that varies and the data; and the steps' values, with a gradient if PyTensor has one.

    A step's places count back from the last value. It is passed over if PyTensor refuses those types.
    """
    x, data, made = pt.dmatrix("x"), pt.dmatrix("data"), []
    given = [x, data, x > 0, data > 0, x < data, (2 * x).astype("int8"), (2 * data).astype("int64"), x]
    for name, places in steps:
        values = [*given, *made]
        try:
            result = OPERATIONS[name](*(values[-1 - place % len(values)] for place in places))
        except (TypeError, NotImplementedError):
            continue
        made.append(result if result.broadcastable == x.broadcastable else pt.alloc(result, *x.shape))
    try:
        total = sum((pt.sin(each * x).sum() for each in made), x.sum())
        return [x, data], [*made, pytensor.grad(total, x)]
    except (NullTypeGradError, NotImplementedError, TypeError):
        return [x, data], made


def flat(arrays):
    return np.concatenate([np.zeros(0), *arrays], axis=None, dtype=float)


def by_program(inputs, outputs, x, data):
    """In NumPy, and from a tape that was recorded at another point."""
    program = export(inputs, outputs, n_varying=1)
    if all(step.operation != "Foreign" for step in program.steps):
        program = json.loads(json.dumps(program))
    tape = Tape(np.full(x.shape, 0.25))
    addresses = np.concatenate([tape.addresses(each) for each in run(program, [tape.input, data])], axis=None)
    player = tape.link(tape.copy(addresses))
    player(-x.ravel())  # Nothing may be left over from the play before.
    return flat(run(program, [x, data])), player(x.ravel())


def compare(steps, shape, seed):
    rng = np.random.default_rng(seed)
    x, data = np.where(rng.random((2, *shape)) < 0.3, rng.integers(-2, 3, (2, *shape)), rng.normal(size=(2, *shape)))
    inputs, outputs = graph(steps)
    function = partial(pytensor.function, on_unused_input="ignore")
    try:
        wanted = flat(function(inputs, outputs, mode=PLAIN)(x, data))
    except (TypeError, ValueError, ArithmeticError):
        return False
    if not outputs or np.abs(wanted[np.isfinite(wanted)]).max(initial=0) > 1e6:  # Beyond that, rounding decides.
        return False
    single = any(each.dtype == "float32" for each in pytensor.graph.ancestors(outputs) if each.owner)
    close = partial(np.isclose, rtol=1e-3 if single else 1e-7, atol=1e-3 if single else 1e-7, equal_nan=True)
    with mock.patch.object(pytensor, "function", lambda *graph, **_: function(*graph, mode=PLAIN)):  # Not compiled.
        results = by_program(inputs, outputs, x, data)
    for found in results:
        if not (agrees := close(found, wanted)).all():  # PyTensor's rewrites may remove a NaN or an overflow.
            agrees |= close(found, flat(function(inputs, outputs, mode=REWRITTEN)(x, data)))
        assert agrees.all(), (np.flatnonzero(~agrees)[:4] // x.size, found[~agrees][:4], wanted[~agrees][:4])
    return True


@pytest.fixture(autouse=True)
def _quietly():
    with using_pytensor(), warnings.catch_warnings(action="ignore"):
        yield


@given(st.lists(STEPS, min_size=1, max_size=5), st.sampled_from(SHAPES), st.integers(0, 1000))
def test_values_and_gradients_are_pytensors(steps, shape, seed):
    note(f"compare({steps}, {shape}, {seed})")
    assume(compare(steps, shape, seed))


@pytest.mark.parametrize(
    "steps",
    [
        [("add", [3, 5, 0])],  # Of truths, it is "or".
        [("clip", [0, 6, 2])],  # Some bounds cross.
        [("all of 0 rows over 0", [5, 0, 0]), ("any of 0 rows over None", [5, 0, 0])],
        [("inc by one", [1, 0, 0]), ("lookup", [1, 0, 0]), ("inc twice", [3, 9, 0])],  # Of integers.
        [("times 100", [2, 0, 0]), ("dot", [6, 4, 6]), ("to uint8", [1, 0, 0])],  # Small types overflow.
        [("switch", [6, 2, 1]), ("set truncated", [3, 1, 0])],  # A fraction is true, and an integer drops it.
    ],
    ids=lambda steps: steps[0][0],
)
def test_types_of_number_mean_what_they_mean_in_pytensor(steps):
    assert compare(steps, (3, 4), 0)
