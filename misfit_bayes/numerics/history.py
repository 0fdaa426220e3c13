"""A curve's past, as linear functionals of its coefficients; and the weight on lag that is learnt.

That weight falls exponentially with lag, at a rate that one standard normal `position` sets. It is a mix of the
neighbouring `SCALES`, so that the functionals need be found only once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from misfit_bayes.numerics.basis import Basis

SCALES = 2.0 ** np.arange(-8, 2)  # In windows: from all but the current value, to all but the plain average.
_PRIOR_SD, _BLEND = 2.7, 0.6  # Of the position, and of the mix around it; both in steps of `SCALES`.
_REACH = 12  # Scales, beyond which the weight is nothing.


def slope(basis: Basis, time: np.ndarray) -> np.ndarray:
    step = 1e-5 * np.ptp(basis.domain)
    return (basis(time + step) - basis(time - step)) / (2 * step)


def past_average(basis: Basis, time: np.ndarray, window: float, scale: float) -> np.ndarray:
    """With weights exp(-lag / scale), over as much of the window as lies in the domain; (time, function)."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    lags = np.outer(np.minimum(time - basis.domain[0], min(window, _REACH * scale)), (nodes + 1) / 2)
    weights = weights * np.exp(-lags / scale)
    return np.einsum("tl,tlk->tk", weights / weights.sum(axis=1, keepdims=True), basis(time[:, None] - lags))


def scale_shares(position: Any, exp: Callable[[Any], Any] = np.exp) -> Any:
    """(..., scale), in NumPy or PyTensor."""
    steps = np.arange(len(SCALES)) - (len(SCALES) - 1) / 2
    shares = exp((_PRIOR_SD * position[..., None] - steps / 2) * steps / _BLEND**2)
    return shares / shares.sum(axis=-1, keepdims=True)


def lag_weights(position: np.ndarray, lag: np.ndarray) -> np.ndarray:
    """The density over a whole window of length 1, (..., lag)."""
    each = np.exp(-lag / SCALES[:, None]) / (SCALES * -np.expm1(-1 / SCALES))[:, None]
    return scale_shares(position) @ each


def mean_lag(position: np.ndarray) -> np.ndarray:
    """The mean of that density."""
    return scale_shares(position) @ (SCALES - 1 / np.expm1(1 / SCALES))
