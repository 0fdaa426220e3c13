"""The functions of `calls` as PyTensor Ops, with their gradients."""

from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type, grad
from pytensor.graph import Apply, graph_replace
from pytensor.graph.traversal import applys_between

from misfit_bayes.engine.ops import Operation
from misfit_bayes.kernel import calls
from misfit_bayes.kernel.calls import N_INPUTS, N_VISITS
from misfit_bayes.kernel.codes import BY_PRIOR, BY_SCALE, BY_VALUE
from misfit_bayes.kernel.memory import Parameters

_VISIT_PLACES = {BY_VALUE: 3, BY_SCALE: 4, BY_PRIOR: 6}  # Among the inputs.
_GRADIENT = [1, 1, 3, 2, 1, 1, 2, 2, 2, 1, 1, 1]  # The dimensions of `value`, `scale`, `prior` and each parameter.


def _places(n_inputs: int, by_visit: int = BY_VALUE + BY_SCALE + BY_PRIOR) -> list[int]:
    return [place for part, place in _VISIT_PLACES.items() if by_visit & part] + list(range(N_VISITS, n_inputs))


class _Differentiable(Operation):
    """It has first derivatives in the inputs at these `places`, and takes the others for data."""

    places: list[int]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index in self.places] * len(node.outputs) for index in range(len(node.inputs))]

    def spread(self, inputs: list[Any], derivatives: dict[int, Any]) -> list[Any]:
        return [derivatives[index] if index in self.places else disconnected_type() for index in range(len(inputs))]


def _first_only(cotangents: list[Any]) -> Any:
    if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
        raise NotImplementedError("The collapsed likelihood has first derivatives only.")
    return cotangents[0]


class Predictors(_Differentiable):
    """`by_visit` says which of the visits' `value`, `scale` and `prior` are parameters too."""

    __props__ = ("name", "by_visit")

    def __init__(self, by_visit: int) -> None:
        super().__init__(calls.predictors, [], [1, 2, 2])
        self.by_visit, self.places = by_visit, _places(N_INPUTS, by_visit)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        given = [
            pt.zeros_like(output) if isinstance(each.type, DisconnectedType) else each
            for output, each in zip(outputs, cotangents, strict=True)
        ]
        found = Operation(calls.pullback, [self.by_visit], _GRADIENT)(*inputs, *given)
        return self.spread(inputs, dict(zip(_places(N_INPUTS), found, strict=True)))


class Integrals(_Differentiable):
    def __init__(self, likelihood: int) -> None:
        super().__init__(calls.integrals, [likelihood], [1, 2, 2, 2])
        self.places = [0, 1, 2, 3]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        by_mean, by_covariance, by_own = (_first_only(cotangents) * rows for rows in outputs[1:])
        return self.spread(inputs, dict(enumerate([by_own, by_mean, by_covariance, by_own.sum()[None]])))


class Spline(_Differentiable):
    def __init__(self) -> None:
        super().__init__(calls.spline, [], [2, 2])
        self.places = [0, 2]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        by_pieces = Operation(calls.spline_pullback, [], [2])(*inputs, weight := _first_only(cotangents))
        return self.spread(inputs, {0: weight * outputs[1], 2: by_pieces})


class Sequential(_Differentiable):
    def __init__(self) -> None:
        super().__init__(calls.sequential, [], [1])
        self.places = [0, 1, 2]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return self.spread(inputs, dict(enumerate(_SequentialSum()(*inputs, cotangents[0])[1:])))


class _SequentialSum(_Differentiable):
    def __init__(self) -> None:
        super().__init__(calls.sequential_sum, [], [0, 2, 2, 3])
        self.places = [0, 1, 2]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return self.spread(inputs, {index: _first_only(cotangents) * each for index, each in enumerate(outputs[1:])})


class _OnePass(_Differentiable):
    def __init__(self, likelihood: int, by_visit: int) -> None:
        super().__init__(calls.one_pass, [likelihood, by_visit], [0, *_GRADIENT, 2, 2, 2])
        self.places = _places(N_INPUTS + 3, by_visit)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        weight, places = _first_only(cotangents), _places(N_INPUTS + 3)
        return self.spread(inputs, {index: weight * each for index, each in zip(places, outputs[1:], strict=True)})


def in_one_pass(log_density: Any) -> Any:
    """The same density, with the visits read once instead of twice.

    It must be a plain sum of the visits' log densities, one row of `Integrals` over eta plus a normal offset, and
    terms that hold neither. Or it is linear in rows of `Sequential`, which then each run once.
    """
    nodes = list(applys_between([], [log_density]))
    if sequential := [node for node in nodes if isinstance(node.op, Sequential)]:
        zeros = [pt.zeros_like(node.inputs[0][0]) for node in sequential]
        rest = graph_replace(log_density, {node.outputs[0]: own for node, own in zip(sequential, zeros, strict=True)})
        weights = grad(rest, zeros)
        return rest + sum(_SequentialSum()(*node.inputs, own)[0] for node, own in zip(sequential, weights, strict=True))
    (integral,) = (node for node in nodes if isinstance(node.op, Integrals))
    y, *moments = integral.inputs[:3]
    (given,), zeros = (
        (node for node in applys_between([], moments) if isinstance(node.op, Predictors)),
        pt.zeros_like(y),
    )
    offsets = graph_replace(moments, dict.fromkeys(given.outputs[1:], zeros))
    parameters = Parameters(*given.inputs[N_VISITS:])._replace(dispersion=integral.inputs[3])
    total = _OnePass(integral.op.options[0], given.op.by_visit)(*given.inputs[:N_VISITS], *parameters, y, *offsets)[0]
    parts = [node.outputs[0] for node in nodes if isinstance(node.op, Predictors | Integrals)]
    return total + graph_replace(log_density, dict.fromkeys(parts, zeros[0]), strict=False)
