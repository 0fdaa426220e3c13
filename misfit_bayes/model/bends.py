"""The outcome's integral when an effect bends.

The rows are eta's linear part, and then the quantities that it bends in. Given those, eta is normal, so one outer rule
over them goes around the term's own integral.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from misfit_bayes.families.records import Array
from misfit_bayes.kernel.ops import Spline
from misfit_bayes.numerics.bends import on_pieces
from misfit_bayes.terms.base import Arrays


def _cholesky(covariance: Array, size: int) -> list[list[Array]]:
    """Entry by entry, with eta moved last. Its own entry is left as a variance."""
    order, root = [*range(1, size), 0], list[list[Array]]()
    for i in range(size):
        root.append([])
        for j in range(i + 1):
            rest = covariance[order[i] * size + order[j]] - sum(root[i][k] * root[j][k] for k in range(j))
            root[i].append(rest / root[j][j] if j < i else pt.sqrt(rest + 1e-9) if i < size - 1 else rest + 1e-12)
    return root


def around(
    mean: Array, covariance: Array, coefficients: Array, rule: Array, rows: Arrays, count: int
) -> tuple[Array, Callable[..., Array]]:
    """Eta's variance given the `count` quantities, and the `Maths.average` over them.

    `coefficients` are (group, quantity, function), and `rule` is a `numerics.bends.normal_rule`.
    """
    root = _cholesky(covariance, 1 + count)
    moves: list[Array] = [
        sum(rule[j][:, None] * root[i][j] for j in range(min(i + 1, count))) for i in range(1 + count)
    ]
    bends = (
        Spline()(mean[1 + i] + moves[i], rows["bend_group"], coefficients[:, i] @ on_pieces()) for i in range(count)
    )
    shifts = sum((values for values, _ in bends), moves[-1])

    def average(integral: Callable[..., Array], eta: Array, *others: Array, subjects: Any = np.s_[:]) -> Array:
        own = shifts[:, subjects]

        shape = (1, -1) if eta.ndim == 2 else (-1,)
        spread = [eta.ravel() + own, *(pt.fill(own, row.ravel()) for row in others)]
        terms = integral(*(row.reshape(shape) for row in spread))
        terms = terms.reshape(own.shape) + rule[count][:, None]
        top = disconnected_grad(terms.max(axis=0))
        return top + pt.log(pt.exp(terms - top).sum(axis=0))

    return root[-1][-1][None], average
