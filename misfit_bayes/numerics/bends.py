"""The bend in an effect: a natural cubic spline of a standardised quantity, less its best straight line.

"Best" is over a standard normal. So the slope beside a bend is the average slope, and the two hardly correlate.
"""

from functools import cache

import numpy as np
from scipy import special

from misfit_bayes.numerics.samples import even_normals

KNOTS = np.linspace(-3, 3, 7)
N_BENDS = 4  # Functions, like the powers 2 to 5 between the outer knots, and straight beyond them.


def _pieces(x: np.ndarray) -> np.ndarray:
    distance = np.abs(x[..., None] - KNOTS)
    return np.concatenate([np.ones_like(x)[..., None], x[..., None], distance * distance * distance], axis=-1)


@cache
def on_pieces() -> np.ndarray:
    """Each function's coefficients on 1, x and the cubed distances from `KNOTS`, (function, piece)."""
    straight_ends = np.pad(np.vander(KNOTS, 2).T, ((0, 0), (2, 0)))
    powers = np.pad(np.vander(KNOTS, 2 + N_BENDS, increasing=True), ((0, 2), (0, 0)))
    splines = np.linalg.solve(np.vstack([_pieces(KNOTS), straight_ends]), powers)
    nodes, weights = special.roots_hermitenorm(101)
    triangle = np.linalg.qr(np.sqrt(weights / weights.sum())[:, None] * _pieces(nodes) @ splines, mode="r")
    return (splines @ np.linalg.inv(triangle) * np.sign(np.diag(triangle))).T[2:]


def bend_basis(x: np.ndarray) -> np.ndarray:
    """(..., function). The functions are orthonormal over a standard normal."""
    return _pieces(x) @ on_pieces().T


def bend(x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """With `coefficients` (..., function) that broadcast against x."""
    constant, slope, *cubes = np.moveaxis(coefficients @ on_pieces(), -1, 0)
    total = constant + slope * x
    for knot, weight in zip(KNOTS, cubes, strict=True):
        distance = np.abs(x - knot)
        total += weight * distance * distance * distance
    return total


def expected_basis(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """That of `bend_basis`, for a normal x."""
    (nodes, log_weights) = normal_rule(1, 1)
    return np.exp(log_weights) @ bend_basis(mean[..., None] + sd[..., None] * nodes)


@cache
def normal_rule(dimension: int, resolution: int) -> np.ndarray:
    """Nodes for a standard normal, (dimension + 1, node), with the log weights last; for a resolution of 0 to 3."""
    if dimension > 3:
        count = 32 << resolution
        return np.vstack([even_normals(dimension, count=count).T, np.full(count, -np.log(count))])
    line, masses = special.roots_hermitenorm((4, 7, 13, 27)[resolution] if dimension < 3 else (3, 5, 7, 11)[resolution])
    index = np.indices([len(line)] * dimension).reshape(dimension, -1)
    weights = (masses / masses.sum())[index].prod(axis=0)
    kept = weights > 10.0 ** (-4 - 2 * resolution)
    return np.vstack([line[index[:, kept]], np.log(weights[kept] / weights[kept].sum())])
