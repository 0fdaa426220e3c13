"""Random draws that NumPy code makes, as part of a PyTensor graph."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from misfit_bayes.families.records import Array


class _Simulate(Op):
    def __init__(self, function: Callable[..., np.ndarray], size: int, dtype: str) -> None:
        self.function, self.size, self.dtype = function, size, dtype

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(pt.as_tensor, inputs)), [pt.vector(dtype=self.dtype, shape=(self.size,))])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        seed, *parameters = inputs
        outputs[0][0] = self.function(np.random.default_rng(int(seed)), *parameters).astype(self.dtype)


@numba_funcify.register(_Simulate)
def _(op: Op, node: Apply, **kwargs: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # That it runs in Python, which is meant.
        return generate_fallback_impl(op, node, **kwargs)


def observe(
    name: str, values: np.ndarray, dim: str, parameters: list[Array], logp: Callable[..., Array],
    simulate: Callable[..., np.ndarray],
) -> Array:  # fmt: skip
    """An observed vector, with `logp(value, *parameters)` and `simulate(rng, *parameters)`. Parameters are vectors."""
    op = _Simulate(simulate, len(values), values.dtype.name)

    def dist(*inputs: Array) -> Array:
        return op(pm.Uniform.dist(0, 2.0**53), *inputs[1:-1])

    # The first parameter only tells PyMC the length. The vector is one draw, since its parameters are shared.
    signature = ",".join(f"(a{index})" for index in range(len(parameters) + 1)) + "->(a0)"
    return pm.CustomDist(
        name, np.zeros(len(values)), *parameters,
        dist=dist,
        logp=lambda value, _, *given: logp(value, *given),
        support_point=lambda *_: pt.as_tensor(values),
        signature=signature, observed=values, dims=dim,
    )  # fmt: skip
