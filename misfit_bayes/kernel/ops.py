"""The kernel's entry points as PyTensor Ops. The kernel takes bare addresses, so each Op first checks the sizes."""

# ruff: noqa: RUF005  (numba adds tuples, but does not unpack one into another)

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import types
from numba.extending import register_jitable
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from misfit_bayes.kernel import codes
from misfit_bayes.kernel.cache import fingerprint
from misfit_bayes.kernel.lanes import WIDTH
from misfit_bayes.kernel.memory import count_parameters
from misfit_bayes.kernel.native import SOURCES, link, python_functions, signature

_MISMATCH = "The model's data have sizes that don't fit together. Build a model for new data; don't use pm.set_data."
register_jitable(count_parameters)


@register_jitable
def _at(array: Any) -> Any:
    return np.ascontiguousarray(array).ctypes


@register_jitable
def _require(condition: bool) -> None:
    if not condition:
        raise ValueError(_MISMATCH)


@register_jitable
def _check_visits(sizes: Any, edges: Any, basis: int, value: int, scale: int, covariates: int, parameters: int) -> int:
    """Given the lengths of the other arrays. Returns that of a row."""
    _require(sizes.size > codes.SPANS and sizes.min() >= 0 and sizes[codes.THREADS] > 0)
    curves, lanes = sizes[codes.N_CURVES], sizes[codes.N_BLOCKS] * WIDTH
    _require(sizes.size == codes.SPANS + 2 * curves and edges.size == sizes[codes.N_BLOCKS] * curves + 1)
    agree = edges[0] == 0 and value == scale == edges[-1] * WIDTH and basis == value * sizes[codes.N_BASIS]
    for at in range(codes.SPANS, sizes.size, 2):
        agree &= sizes[at + 1] <= sizes[codes.WIDEST] and sizes[at] + sizes[at + 1] <= sizes[codes.N_SCORES]
    for first in range(0, edges.size - 1, curves):
        agree &= edges[first + curves] - edges[first] <= sizes[codes.MOST_SLOTS]
    for at in range(edges.size - 1):
        agree &= edges[at] <= edges[at + 1]
    _require(agree and covariates == lanes * sizes[codes.N_COVARIATES] and parameters == count_parameters(sizes))
    return lanes


@register_jitable
def _n_chunks(sizes: Any) -> int:
    return (sizes[codes.N_BLOCKS] + codes.CHUNK - 1) // codes.CHUNK


@register_jitable
def _n_moments(sizes: Any) -> int:
    return sizes[codes.N_PREDICTORS] * (sizes[codes.N_PREDICTORS] + 1)


@register_jitable
def _sum_of_chunks(flat: Any, length: int) -> Any:
    result = flat[:length]
    for first in range(length, flat.size, length):
        for index in range(length):
            result[index] += flat[first + index]
    return result


def _runner(plain: Any, threaded: Any) -> Any:
    def run(sizes: Any, addresses: Any) -> None:
        _require(sizes[codes.COUNTER] == 0)
        if sizes[codes.THREADS] == 1:
            plain(_at(sizes), *addresses)
        elif threaded(_at(sizes), *addresses) != 0:
            raise RuntimeError("The kernel's threads were interrupted.")

    return run


class _KernelOp(Op):
    """Inputs and outputs are vectors. `wrap` writes the Op once, for Python and for numba."""

    __props__ = ()
    entry: str
    n_integer_inputs, n_outputs = 2, 1

    @staticmethod
    def wrap(run: Any) -> Callable[..., Any]:
        """The Op as a function, given one that calls the entry point on `sizes` and addresses."""
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        dtypes = ["int64"] * self.n_integer_inputs + ["float64"] * (len(inputs) - self.n_integer_inputs)
        return Apply(self, list(map(pt.cast, inputs, dtypes)), [pt.dvector() for _ in range(self.n_outputs)])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        results = self.wrap(_runner(*python_functions(self.entry)))(*inputs)
        for output, result in zip(outputs, results if self.n_outputs > 1 else [results], strict=True):
            output[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index >= self.n_integer_inputs] * self.n_outputs for index in range(len(node.inputs))]

    def only(self, inputs: list[Any], derivatives: dict[int, Any]) -> list[Any]:
        """A pullback with these derivatives, by the input's position."""
        lacking = [grad_not_implemented(self, index, each) for index, each in enumerate(inputs)]
        lacking[: self.n_integer_inputs] = [disconnected_type() for _ in range(self.n_integer_inputs)]
        return [derivatives.get(index, each) for index, each in enumerate(lacking)]


def _first_only(cotangents: list[Any]) -> Any:
    if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
        raise NotImplementedError("The collapsed likelihood has first derivatives only.")
    return cotangents[0]


class LogLikelihood(_KernelOp):
    """`density`: each chunk's log likelihood, and the sum's derivatives in the parameters, scale, y and offset."""

    entry, n_outputs = "density", 5

    @staticmethod
    def wrap(run: Any) -> Callable[..., Any]:
        def function(
            sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, p: Any, y: Any, offset: Any
        ) -> Any:
            lanes = _check_visits(sizes, edges, basis.size, value.size, scale.size, covariates.size, p.size)
            _require(y.size == offset.size == lanes and sizes[codes.N_PREDICTORS] == 1)
            totals, gradients = np.empty(_n_chunks(sizes)), np.empty(_n_chunks(sizes) * p.size)
            by_scale, by_y, by_offset = (
                np.empty(scale.size * sizes[codes.WANTS_BY_SCALE]),
                np.empty(lanes),
                np.empty(lanes),
            )
            given = (_at(edges), _at(basis), _at(value), _at(scale), _at(covariates), _at(p), _at(y), _at(offset))
            run(sizes, given + (_at(totals), _at(gradients), _at(by_scale), _at(by_y), _at(by_offset)))
            return _sum_of_chunks(totals, 1), _sum_of_chunks(gradients, p.size), by_scale, by_y, by_offset

        return function

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(1,), shapes[6], shapes[4], shapes[7], shapes[8]]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        weight = _first_only(cotangents)[0]
        return self.only(inputs, {index: weight * each for index, each in zip((6, 4, 7, 8), outputs[1:], strict=True)})


class Predictors(_KernelOp):
    """`predictors`: rows of the visits' log density, and of eta's means and covariances given the visits."""

    entry = "predictors"

    @staticmethod
    def wrap(run: Any) -> Callable[..., Any]:
        def function(sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, p: Any) -> Any:
            lanes = _check_visits(sizes, edges, basis.size, value.size, scale.size, covariates.size, p.size)
            rows = np.empty((1 + _n_moments(sizes)) * lanes)
            run(sizes, (_at(edges), _at(basis), _at(value), _at(scale), _at(covariates), _at(p), _at(rows)))
            return rows

        return function

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        sizes = node.inputs[0]
        return [((1 + _n_moments(sizes)) * sizes[codes.N_BLOCKS] * WIDTH,)]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        by_parameters, by_scale = _Pullback()(*inputs, cotangents[0])
        return self.only(inputs, {6: by_parameters, 4: by_scale})


class _Pullback(_KernelOp):
    entry, n_outputs = "pullback", 2

    @staticmethod
    def wrap(run: Any) -> Callable[..., Any]:
        def function(
            sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, p: Any, by_rows: Any
        ) -> Any:
            lanes = _check_visits(sizes, edges, basis.size, value.size, scale.size, covariates.size, p.size)
            _require(by_rows.size == (1 + _n_moments(sizes)) * lanes)
            gradients, by_scale = (
                np.empty(_n_chunks(sizes) * p.size),
                np.empty(scale.size * sizes[codes.WANTS_BY_SCALE]),
            )
            given = (_at(edges), _at(basis), _at(value), _at(scale), _at(covariates), _at(p), _at(by_rows))
            run(sizes, given + (_at(gradients), _at(by_scale)))
            return _sum_of_chunks(gradients, p.size), by_scale

        return function

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[6], shapes[4]]


class Integrals(_KernelOp):
    """`integrals`: a row of the outcome's log integrals, and their derivatives."""

    entry, n_integer_inputs, n_outputs = "integrals", 1, 2

    @staticmethod
    def wrap(run: Any) -> Callable[..., Any]:
        def function(sizes: Any, y: Any, given: Any, dispersion: Any, nodes: Any) -> Any:
            _require(sizes.size > codes.N_NODES and sizes[codes.THREADS] > 0 and sizes[codes.N_PREDICTORS] > 0)
            lanes, n_rows = sizes[codes.N_BLOCKS] * WIDTH, 1
            if sizes[codes.LIKELIHOOD] == codes.COMPETING:
                n_rows += sizes[codes.N_PREDICTORS]
            _require(y.size == n_rows * lanes and given.size == _n_moments(sizes) * lanes and dispersion.size == 1)
            own, rows = sizes.copy(), np.zeros(lanes + given.size + y.size)
            own[codes.N_NODES] = nodes.size // (WIDTH * (sizes[codes.N_PREDICTORS] + 1))
            run(own, (_at(y), _at(given), _at(dispersion), _at(nodes), _at(rows)))
            return rows[:lanes], rows[lanes:]

        return function

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(node.inputs[0][codes.N_BLOCKS] * WIDTH,), (shapes[2][0] + shapes[1][0],)]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        rows = (_first_only(cotangents) * outputs[1].reshape((-1, outputs[0].size))).ravel()
        by_given, by_y = rows[: inputs[2].size], rows[inputs[2].size :]
        return self.only(inputs, {1: by_y, 2: by_given, 3: by_y.sum(keepdims=True)})


@register_funcify_and_cache_key(_KernelOp)
def _funcify(op: _KernelOp, node: Apply | None = None, **kwargs: Any) -> tuple[Any, str]:
    # The kernel is called through a symbol, so that LLVM does not optimise it again for each graph.
    functions = [types.ExternalFunction(symbol, signature(op.entry)) for symbol in link(op.entry)]
    key = fingerprint([*SOURCES, "kernel/ops.py"], [])
    return numba_njit(op.wrap(numba_njit(_runner(*functions)))), f"{op.entry}_{key}"
