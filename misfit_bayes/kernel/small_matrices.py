"""PyTensor Ops for small triangular matrices.

PyTensor's own reach LAPACK through Python, so cached code that used them would have to import PyTensor.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.extending import register_jitable
from pytensor.graph import Apply

from misfit_bayes.kernel.array_op import ArrayOp


@register_jitable
def cholesky(matrix: Any) -> Any:
    root = np.zeros(matrix.shape)
    for i in range(len(matrix)):
        for j in range(i + 1):
            entry = matrix[i, j]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(entry) if i == j else entry / (root[j, j] + 1e-300)
    return root


class _SquareOp(ArrayOp):
    output_dimensions = (2,)

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return shapes


class Cholesky(_SquareOp):
    """The lower factor of a symmetric matrix; NaN if it is not positive definite."""

    compute = staticmethod(cholesky)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        """Murray (2016), "Differentiation of the Cholesky decomposition"."""
        root, inverse = outputs[0], LowerInverse()(outputs[0])
        index = pt.arange(root.shape[0])
        lower = (index[:, None] > index) + 0.5 * pt.eq(index[:, None], index)
        half = inverse.T @ (lower * (root.T @ cotangents[0])) @ inverse
        return [(half + half.T) / 2]


class LowerInverse(_SquareOp):
    """The inverse of a lower-triangular matrix. Derivatives above the diagonal mean nothing."""

    @staticmethod
    def compute(matrix: Any) -> Any:
        inverse = np.zeros(matrix.shape)
        for i in range(len(matrix)):
            inverse[i, i] = 1.0
            for k in range(i):
                for j in range(k + 1):
                    inverse[i, j] -= matrix[i, k] * inverse[k, j]
            for j in range(i + 1):
                inverse[i, j] /= matrix[i, i] + 1e-300
        return inverse

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [-(outputs[0].T @ cotangents[0] @ outputs[0].T)]
