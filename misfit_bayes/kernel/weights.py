"""The visits' weights under Student-t noise: `transforms.CubeRoot` and their gamma prior in one pass.

Written in PyTensor, their logarithms and indexing cost more than all the rest of the likelihood.
"""

from typing import Any

import numpy as np
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply

from misfit_bayes.kernel.array_op import ArrayOp, or_zeros

_RUN = 8  # Factors to a logarithm.


def _weigh(x: Any, shape: Any, stretch: Any, scale: Any, position: Any, source: Any) -> Any:
    size, power, unit = len(x), 3 * shape[0] + 1.5, 0.5 / stretch[0]
    hypotenuse = np.sqrt(x * x + 1)
    root = (x + hypotenuse) * unit
    factor = root * np.sqrt(root)  # The square root of the weight.
    by_density = (power - 3 * shape[0] * factor * factor - x / hypotenuse) / hypotenuse
    density = np.zeros(1)
    for first in range(0, size, _RUN):
        roots, hypotenuses, weights = 1.0, 1.0, 0.0
        for visit in range(first, min(first + _RUN, size)):
            roots *= root[visit]
            hypotenuses *= hypotenuse[visit]
            weights += factor[visit] * factor[visit]
        density[0] += power * np.log(roots) - np.log(hypotenuses) - shape[0] * weights
    result = scale.copy()
    for at in range(len(position)):
        result[position[at]] = factor[source[at]]
    return result, density, 1.5 * factor / hypotenuse, by_density


def _pull_weights(by_factor: Any, by_density: Any, position: Any, source: Any, by_scale: Any, weight: Any) -> Any:
    result = weight[0] * by_density
    for at in range(len(position)):
        result[source[at]] += by_scale[position[at]] * by_factor[source[at]]
    return result


class Weigh(ArrayOp):
    """From the unconstrained weights to the kernel's `scale`, and to all else that they add to the log density.

    That is their Gamma(shape, shape) prior, the transform's Jacobian and the visits' normalisers, up to a constant. The
    last two outputs are derivatives.
    """

    compute, output_dimensions = staticmethod(_weigh), (1, 1, 1, 1)

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[3], (1,), shapes[0], shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index < 4] * 4 for index in range(6)]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        by_x = _PullWeights()(*outputs[2:], *inputs[4:], *or_zeros(outputs[:2], cotangents))
        data = [grad_not_implemented(self, index, inputs[index]) for index in (1, 2, 3)]
        return [by_x, *data, disconnected_type(), disconnected_type()]


class _PullWeights(ArrayOp):
    compute, output_dimensions = staticmethod(_pull_weights), (1,)

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return shapes[:1]
