"""A PyTensor Op from one function of arrays, which serves both Python and numba."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from misfit_bayes.kernel.cache import fingerprint


class ArrayOp(Op):
    """`compute` returns an array, or a tuple of several. Inputs are made doubles, unless they are integers."""

    __props__ = ()
    compute: Any
    output_dimensions: tuple[int, ...]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [each if "int" in each.dtype else each.astype("float64") for each in map(pt.as_tensor, inputs)]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * count) for count in self.output_dimensions]
        return Apply(self, tensors, outputs)

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            results = self.compute(*inputs)
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


def or_zeros(outputs: list[Any], cotangents: list[Any]) -> list[Any]:
    """The cotangents of these first outputs, with zeros for any that is not used."""
    return [
        pt.zeros_like(output) if isinstance(each.type, DisconnectedType) else each
        for output, each in zip(outputs, cotangents, strict=False)
    ]


@register_funcify_and_cache_key(ArrayOp)
def _funcify(op: ArrayOp, node: Apply | None = None, **kwargs: Any) -> tuple[Any, str]:
    key = fingerprint([f"kernel/{name}.py" for name in ("projection", "small_matrices", "weights")], [])
    return numba_njit(op.compute), f"{type(op).__name__}_{key}"
