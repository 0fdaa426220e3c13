"""The upper tail of a weighted sum of chi-square variables."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq


def weighted_chisquare_tail(q: float, weights: ArrayLike) -> float:
    """P(sum of weights_j Z_j^2 > q), for independent standard normal Z_j and weights of zero or more.

    The moment generating function is inverted along a contour through its saddlepoint, where the integrand is
    of the size of the answer. So the error is relative, however far out the tail and whatever the scale.
    The contour is a hyperbola that leans to the right, which makes the integrand die out exponentially.

    Examples
    --------
    >>> round(weighted_chisquare_tail(3.841459, [1.0]), 6)
    0.05
    """
    weights = np.asarray(weights, dtype=float)
    weights = weights[weights > 0]
    if not len(weights):
        return float(q <= 0)
    q, weights = q / weights.max(), weights / weights.max()
    if q < 1e-30:
        return 1.0
    if q > 3000 + 4 * weights.sum():
        return 0.0

    def slope(s: float) -> float:
        return (weights / (1 - 2 * weights * s)).sum() - q - 1 / s

    # Left of the pole at 0, the same integral gives minus the lower tail.
    upper = q > weights.sum()
    saddle = brentq(slope, 1e-12, 0.5 - 1e-12) if upper else brentq(slope, -(len(weights) + 4) / q, -0.5 / q)
    width = (2 * ((weights / (1 - 2 * weights * saddle)) ** 2).sum() + saddle**-2) ** -0.5
    step = 0.05
    u = step * np.arange(400)
    s = saddle + width * (0.5 * (np.cosh(u) - 1) + 1j * np.sinh(u))
    terms = np.exp(-0.5 * np.log1p(-2 * np.outer(s, weights)).sum(axis=1) - s * q) / s
    terms = (terms * width * (0.5 * np.sinh(u) + 1j * np.cosh(u))).imag
    integral = step * (terms.sum() - terms[0] / 2) / np.pi
    return float(np.clip(integral if upper else 1 + integral, 0, 1))
