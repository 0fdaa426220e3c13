"""The score kernel as a PyTensor Op."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from misfit_bayes.kernel.blocks import SOURCES, call, link_density
from misfit_bayes.kernel.cache import fingerprint
from misfit_bayes.kernel.codes import WANTS_BY_SCALE

_SCALE, _Y, _OFFSET, _FIRST_PARAMETER = 4, 6, 7, 8


class CollapsedLogLikelihood(Op):
    """`kernel.density`: its 15 flat inputs, to the log likelihood and its derivatives.

    The outputs after the first are the derivatives in the seven parameters, and in `scale`, `y` and `offset`.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(
            self,
            [pt.as_tensor_variable(x) for x in inputs],
            [pt.dscalar(), *(pt.dvector() for _ in range(10))],
        )

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        ends = np.cumsum([x.size for x in inputs[_FIRST_PARAMETER:]])
        gradient = np.empty(ends[-1])
        by_data = [np.zeros(inputs[index].size) for index in (_SCALE, _Y, _OFFSET)]
        value = call("density", *inputs, gradient, *by_data)
        results = [np.array(value), *np.split(gradient, ends[:-1]), *by_data]
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [(), *shapes[_FIRST_PARAMETER:], shapes[_SCALE], shapes[_Y], shapes[_OFFSET]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index >= 2] * len(node.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            raise NotImplementedError("The collapsed likelihood has first derivatives only.")
        result = [disconnected_type(), disconnected_type()]
        result += [grad_not_implemented(self, i, inputs[i]) for i in range(2, _FIRST_PARAMETER)]
        for index, derivative in zip((_SCALE, _Y, _OFFSET), outputs[-3:], strict=True):
            result[index] = cotangents[0] * derivative
        return result + [cotangents[0] * output for output in outputs[1:-3]]


@register_funcify_and_cache_key(CollapsedLogLikelihood)
def _funcify(op: Op, node: Apply | None = None, **kwargs: Any) -> tuple[Any, str]:
    # The kernel is called through a symbol, so that LLVM does not optimise it again for each graph.
    pointers = [types.CPointer(types.int64)] * 2 + [types.CPointer(types.float64)] * 17
    density = types.ExternalFunction(link_density(), types.float64(*pointers))

    @numba_njit
    def collapsed(
        sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, y: Any, offset: Any,
        loadings: Any, mean: Any, noise_sd: Any, shift: Any, slopes: Any, linear: Any, dispersion: Any,
    ) -> Any:  # fmt: skip
        flat = np.concatenate((loadings, mean, noise_sd, shift, slopes, linear, dispersion))
        a = loadings.size
        b = a + mean.size
        c = b + noise_sd.size
        d = c + shift.size
        e = d + slopes.size
        f = e + linear.size
        gradient, by_y, by_offset = np.empty(flat.size), np.empty(y.size), np.empty(offset.size)
        by_scale = np.empty(scale.size if sizes[WANTS_BY_SCALE] else 0)
        result = density(
            _c(sizes).ctypes, _c(edges).ctypes, _c(basis).ctypes, _c(value).ctypes, _c(scale).ctypes,
            _c(covariates).ctypes, _c(y).ctypes, _c(offset).ctypes,
            flat.ctypes, flat[a:].ctypes, flat[b:].ctypes, flat[c:].ctypes, flat[d:].ctypes, flat[e:].ctypes,
            flat[f:].ctypes, gradient.ctypes, by_scale.ctypes, by_y.ctypes, by_offset.ctypes,
        )  # fmt: skip
        return (
            np.array(result), gradient[:a], gradient[a:b], gradient[b:c], gradient[c:d], gradient[d:e],
            gradient[e:f], gradient[f:], by_scale, by_y, by_offset,
        )  # fmt: skip

    return collapsed, fingerprint([*SOURCES, "joint/graph/op.py"], [])


_c = np.ascontiguousarray
