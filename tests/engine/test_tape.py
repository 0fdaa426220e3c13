"""Graphs and their gradients, played from a tape and run in NumPy, against PyTensor's own Python code."""

import json
import pickle
from functools import cache

import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from numba.core.dispatcher import Dispatcher
from pytensor.raise_op import assert_op
from pytensor.tensor.linalg import cholesky, solve_triangular
from scipy.sparse import csr_matrix

from misfit_bayes.engine.arithmetic import call_back
from misfit_bayes.engine.export import export
from misfit_bayes.engine.program import run
from misfit_bayes.engine.tape import Tape


def square(x):
    return x.T @ x + pt.eye(x.shape[1])


GRAPHS = {
    "arithmetic": lambda x, d: pt.exp(x) * d - pt.log1p(x**2) / pt.sqrt(1 + x**2) + pt.log(1 + pt.abs(x)),
    "special": lambda x, d: (
        pt.softplus(x) + pt.sigmoid(x * d) + pt.gammaln(1 + x**2) + pt.log1mexp(-1 - x**2) + pt.erf(x)
    ),
    "broadcast": lambda x, d: pt.exp(x[0] * d + x[:, 0, None]) + pt.exp(x.T).T * x[0, 0],
    "choices": lambda x, d: pt.where((x > 0) & ~(d <= 0) | pt.eq(x, d), x, pt.clip(x * d, -0.5, 0.5)) + (x >= d),
    "sums": lambda x, d: x.sum(axis=0) * x.sum(axis=1)[:, None] + (x * d).sum() + x.max(axis=0) + pt.cumsum(x, axis=0),
    "softmax": lambda x, d: pt.logsumexp(x, axis=1)[:, None] + pt.special.softmax(x * d, axis=0),
    "indexes": lambda x, d: d[[0, 0, 2]].inc(x[[1, 1, 0]])[::-1][1:].set(x[:-1] ** 2) + pt.concatenate([x[1:], d[:1]]),
    "algebra": lambda x, d: solve_triangular(cholesky(square(x[:, :3])), d[:, :3].T @ x, lower=True),
}


@cache
def programmed(graph):
    """Its program, which must serve every shape; and PyTensor's function."""
    x, data = pt.dmatrices(2)
    value = graph(x, data)
    outputs = [value, pytensor.grad(pt.sin(value).sum(), x)]
    with pytensor.config.change_flags(cxx=""):  # With C, folding constants would compile.
        function = pytensor.function([x, data], outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    return export([x, data], outputs, n_varying=1), function


def compare(graph, shape, cached=True):
    (program, function), given = programmed(graph), np.random.default_rng(0).normal(size=(2, *shape))
    program = json.loads(json.dumps(program)) if cached else pickle.loads(pickle.dumps(program))
    wanted = np.concatenate(function(*given), axis=None)
    np.testing.assert_allclose(np.concatenate(run(program, given), axis=None), wanted, atol=1e-9, rtol=1e-9)
    tape = Tape(np.full(shape, 0.1))
    found = np.concatenate([tape.addresses(each) for each in run(program, [tape.input, given[1]])], axis=None)
    player = tape.link(tape.copy(found))
    for point in (-given[0], given[0]):  # Nothing may be left over from the play before.
        played = player(point.ravel())
    np.testing.assert_allclose(played, wanted, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("shape", [(3, 4), (8, 100), (700, 3)])
@pytest.mark.parametrize("name", GRAPHS)
def test_a_tape_gives_what_pytensor_gives(name, shape):
    compare(GRAPHS[name], shape)


FOREIGN = {
    "of data": lambda x, data: x * pt.sort(data, axis=0),
    "a scalar loop": lambda x, data: pt.gammainc(1 + x**2, data**2),
    "a shape that varies": lambda x, data: x * (x[x > 0] ** 2).sum(),
    "complex": lambda x, data: x * pytensor.gradient.disconnected_grad(abs(x + 1j * data)),
    "sparse": lambda x, data: pytensor.sparse.structured_dot(pytensor.sparse.as_sparse(csr_matrix(np.tri(3))), x),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_an_operation_that_programs_lack_is_left_to_pytensor(name, monkeypatch):
    monkeypatch.setattr(Dispatcher, "enable_caching", lambda _: pytest.fail("numba would load code unchecked"))
    compare(FOREIGN[name], (3, 4), cached=False)


def test_a_failed_assertion_gives_nan():
    x, tape = pt.dvector(), Tape(np.ones(2))
    (output,) = run(export([x], [assert_op(2 * x, (x > 0).all())], 1, check_bounds=True), [tape.input])
    player = tape.link(output)
    np.testing.assert_equal([player(np.array([1, sign])) for sign in (1, -1)], [[2, 2], [np.nan, np.nan]])


@pytest.mark.parametrize("function", [np.exp, np.log, np.log1p, np.sqrt])
def test_the_wide_loops_agree_with_numpy_to_the_ends_of_their_ranges(function):
    x, values = pt.dvector(), np.r_[-np.inf, -800, -2, -1, 0, 1e-20, 800, np.inf, np.nan, np.geomspace(1e-9, 600, 99)]
    tape = Tape(values)
    (output,) = run(export([x], [getattr(pt, function.__name__)(x)], 1), [tape.input])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(tape.link(output)(values), function(values), rtol=1e-14)


def test_a_python_function_that_fails_gives_nan_but_an_interrupt_gets_through():
    def function(x):
        if x[0]:
            raise ValueError if x[0] > 0 else KeyboardInterrupt
        return [x]

    tape = Tape(np.zeros(1))
    player = tape.link(*call_back(function, [tape.input]))
    assert np.isnan(player(np.ones(1)))
    with pytest.raises(KeyboardInterrupt):
        player(-np.ones(1))
