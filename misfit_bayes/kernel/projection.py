"""The map behind `transforms.ProjectedCentring`, with its derivatives by hand.

Written in PyTensor it takes fifty products of tiny matrices, which cost as much as the rest of a small model.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply

from misfit_bayes.kernel.array_op import ArrayOp, or_zeros
from misfit_bayes.kernel.small_matrices import cholesky


@register_jitable(forceinline=True)
def _solve(root: Any, shift: float, vector: Any) -> Any:
    """(root + shift I)^-1 vector."""
    result = vector.copy()
    for i in range(len(result)):
        for k in range(i):
            result[i] -= root[i, k] * result[k]
        result[i] /= root[i, i] + shift
    return result


@register_jitable(forceinline=True)
def _solve_transposed(root: Any, shift: float, vector: Any) -> Any:
    result = vector.copy()
    for i in range(len(result) - 1, -1, -1):
        result[i] /= root[i, i] + shift
        for k in range(i):
            result[k] -= root[i, k] * result[i]
    return result


@register_jitable(forceinline=True)
def _add_outer(matrix: Any, factor: float, left: Any, right: Any) -> None:
    for i in range(len(left)):
        for j in range(len(right)):
            matrix[i, j] += factor * left[i] * right[j]


@register_jitable(forceinline=True)
def _steps(a: Any, root: Any, u: Any, pull: Any) -> Any:
    """K^-1 pull; (K + I)^-1 A'u; and K'^-1 of their difference, which A turns into the change in u."""
    drawn, damped = _solve(root, 0.0, pull), _solve(root, 1.0, u @ a)
    return drawn, damped, _solve_transposed(root, 0.0, drawn - damped)


def _project(a: Any, scores: Any, pull: Any) -> Any:
    a, scores, size = np.ascontiguousarray(a), np.ascontiguousarray(scores), a.shape[1]
    if scores.shape[1] != len(a) or pull.size != len(scores) * size:
        raise ValueError("The sizes of a prior's arrays don't fit together.")
    if not len(scores):
        return scores.copy(), np.zeros(1), np.eye(size)
    root, result, log_det = cholesky(a.T @ a + np.eye(size)), scores.copy(), np.zeros(1)
    for q in range(len(scores)):
        change = a @ _steps(a, root, scores[q], pull[q * size : (q + 1) * size])[2]
        for row in range(len(a)):
            result[q, row] += change[row]
    for j in range(size):
        log_det[0] += np.log(root[j, j])
    return result, log_det, root


def _pull_back(a: Any, scores: Any, pull: Any, root: Any, by_result: Any, by_log_det: Any) -> Any:
    a, scores, size = np.ascontiguousarray(a), np.ascontiguousarray(scores), a.shape[1]
    by_a, by_scores, by_root = np.zeros(a.shape), by_result.copy(), np.zeros((size, size))
    if not len(scores):
        return by_a, by_scores
    for q in range(len(scores)):
        drawn, damped, change = _steps(a, root, scores[q], pull[q * size : (q + 1) * size])
        by_difference = _solve(root, 0.0, by_scores[q] @ a)
        against = _solve_transposed(root, 1.0, by_difference)
        _add_outer(by_a, 1.0, by_scores[q], change)
        _add_outer(by_a, -1.0, scores[q], against)
        _add_outer(by_root, -1.0, change, by_difference)
        _add_outer(by_root, -1.0, _solve_transposed(root, 0.0, by_difference), drawn)
        _add_outer(by_root, 1.0, against, damped)
        through = a @ against
        for row in range(len(a)):
            by_scores[q, row] -= through[row]

    # The loops of `cholesky`, backwards. `by_gram` is for A'A, and holds each derivative on both sides of its diagonal.
    by_gram = np.zeros((size, size))
    for i in range(size - 1, -1, -1):
        by_root[i, i] += by_log_det[0] / root[i, i]
        for j in range(i, -1, -1):
            by_entry = by_root[i, j] / root[j, j] / (2 if i == j else 1)
            if j < i:
                by_root[j, j] -= by_entry * root[i, j]
            for k in range(j):
                by_root[i, k] -= by_entry * root[j, k]
                by_root[j, k] -= by_entry * root[i, k]
            by_gram[i, j] += by_entry
            by_gram[j, i] += by_entry
    return by_a + a @ by_gram, by_scores


class Project(ArrayOp):
    """From A (row, component), scores (predictor, row) and the flat pull, to b / sd, log det K and K."""

    compute, output_dimensions = staticmethod(_project), (2, 1, 2)

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return [shapes[1], (1,), (shapes[0][1], shapes[0][1])]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        given = or_zeros(outputs[:2], cotangents)
        return [*_Pullback()(*inputs, outputs[2], *given), grad_not_implemented(self, 2, inputs[2])]


class _Pullback(ArrayOp):
    compute, output_dimensions = staticmethod(_pull_back), (2, 2)

    def infer_shape(self, node: Apply, shapes: list[Any]) -> list[Any]:
        return shapes[:2]
