"""The score kernel as a PyTensor Op."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType, disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from misfit_bayes.families.records import Array
from misfit_bayes.joint.graph.inputs import KernelInputs
from misfit_bayes.kernel.blocks import SOURCES, call, link_density
from misfit_bayes.kernel.cache import fingerprint
from misfit_bayes.kernel.codes import MOST_SLOTS, N_BASIS, N_BLOCKS, N_COVARIATES, N_CURVES, N_SCORES, WANTS_BY_SCALE
from misfit_bayes.kernel.lanes import WIDTH

_SCALE, _Y, _OFFSET = map(KernelInputs._fields.index, ("scale", "y", "offset"))
_FIRST_PARAMETER = len(KernelInputs._fields)
_MISMATCH = "The model's data have sizes that don't fit together. Build a model for new data; don't use pm.set_data."


class KernelParameters(NamedTuple):
    """Flat, in the order in which the kernel takes them."""

    loadings: Array
    mean: Array
    noise_sd: Array
    shift: Array
    slopes: Array
    linear: Array
    dispersion: Array


def collapsed_log_likelihood(data: KernelInputs, parameters: KernelParameters) -> Array:
    return CollapsedLogLikelihood()(*data, *parameters)[0]


def _sizes_agree(sizes: Any, edges: Any, lengths: tuple[int, ...]) -> bool:
    """Whether the kernel, which takes bare addresses, will stay within the other arrays, of these lengths."""
    if sizes.size != WANTS_BY_SCALE + 1:
        return False
    curves, scores, covariates = sizes[N_CURVES], sizes[N_SCORES], sizes[N_COVARIATES]
    if curves < 1 or edges.size != sizes[N_BLOCKS] * curves + 1 or edges[0] != 0:
        return False
    for at in range(edges.size - 1):
        if edges[at + 1] < edges[at] or edges[at + 1] - edges[at - at % curves] > sizes[MOST_SLOTS]:
            return False
    slots, lanes, rows = edges[-1] * WIDTH, sizes[N_BLOCKS] * WIDTH, curves * sizes[N_BASIS]
    data = (slots * sizes[N_BASIS], slots, slots, lanes * covariates, lanes, lanes)
    parameters = (rows * scores, rows, curves, covariates * scores, scores, covariates + 1, 1)
    return lengths[:6] == data and lengths[6:] == parameters


class CollapsedLogLikelihood(Op):
    """The kernel's `density`: from `KernelInputs` and `KernelParameters` to the log likelihood and its derivatives.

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
        if not _sizes_agree(inputs[0], inputs[1], tuple(x.size for x in inputs[2:])):
            raise ValueError(_MISMATCH)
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

    sizes_agree = numba_njit(_sizes_agree)

    @numba_njit
    def collapsed(
        sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, y: Any, offset: Any,
        loadings: Any, mean: Any, noise_sd: Any, shift: Any, slopes: Any, linear: Any, dispersion: Any,
    ) -> Any:  # fmt: skip
        lengths = (
            basis.size, value.size, scale.size, covariates.size, y.size, offset.size,
            loadings.size, mean.size, noise_sd.size, shift.size, slopes.size, linear.size, dispersion.size,
        )  # fmt: skip
        if not sizes_agree(sizes, edges, lengths):
            raise ValueError(_MISMATCH)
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
