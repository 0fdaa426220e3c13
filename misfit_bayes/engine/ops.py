"""PyTensor Ops that are written in Python."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify


class PythonOp(Op):
    """`function` gives a list of arrays, with the dimensions and types of `like`."""

    def __init__(self, function: Callable[..., list[Any]], like: Sequence[np.ndarray]) -> None:
        self.function = function
        self.output_types = [pt.TensorType(each.dtype.name, (None,) * each.ndim) for each in like]

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(pt.as_tensor, inputs)), [kind() for kind in self.output_types])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        for output, result, kind in zip(outputs, self.function(*inputs), self.output_types, strict=True):
            output[0] = np.asarray(result, kind.dtype)


class Operation(PythonOp):
    """Its function also takes `Cells`, so a program can call it, by its name and with these options first."""

    __props__ = ("name", "options")

    def __init__(self, function: Callable[..., list[Any]], options: Sequence[Any], dimensions: Sequence[int]) -> None:
        super().__init__(lambda *inputs: function(*options, *inputs), [np.zeros((0,) * count) for count in dimensions])
        self.name, self.options = function.__name__, tuple(options)


@numba_funcify.register(PythonOp)
def _(op: Op, node: Apply, **kwargs: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # That it runs in Python, which is meant.
        return generate_fallback_impl(op, node, **kwargs)
