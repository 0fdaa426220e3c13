"""Exact draws from log-concave densities."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

type LogDensity = Callable[[np.ndarray, Any], tuple[np.ndarray, np.ndarray, np.ndarray]]


def draw_log_concave(log_density: LogDensity, longest_step: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw from each of many densities.

    `log_density(z, at)` gives the value, the slope and minus the bend of those at the positions `at`. Any two tangents
    of a concave function bound it. Rejection from those on either side of the mode accepts about 3 proposals in 4.
    """
    n, everyone = len(longest_step), slice(None)
    mode, width, pending = np.zeros(n), np.ones(n), np.arange(n)
    for _ in range(2000):
        _, slope, curvature = log_density(mode[pending], pending)
        width[pending] = curvature**-0.5
        mode[pending] += np.clip(slope / curvature, -longest_step[pending], longest_step[pending])
        pending = pending[slope**2 > 0.05 * curvature]
        if not len(pending):
            break
    left, rise, _ = log_density(mode - width, everyone)
    right, fall, _ = log_density(mode + width, everyone)
    if not (np.all(rise > 0) and np.all(fall < 0)):
        raise FloatingPointError("The outcome's likelihood overflowed; check the fit's convergence.")
    apex = mode + (right - left - (rise + fall) * width) / (rise - fall)
    top = left + rise * (apex - mode + width)
    result, pending = np.empty(n), np.arange(n)
    while len(pending):
        up, down = rise[pending], fall[pending]
        drop, threshold = rng.standard_exponential((2, len(pending)))
        z = apex[pending] - drop / np.where(rng.random(len(pending)) < down / (down - up), up, down)
        result[pending] = z
        pending = pending[~(log_density(z, pending)[0] - (top[pending] - drop) > -threshold)]
    return result


def draw_under_tangent(
    log_likelihood: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    near_mode: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """One draw from each of many densities N(u; 0, I) times a log-concave likelihood, which its tangent bounds.

    `log_likelihood(u, at)` gives the value and slope of those at the positions `at`.
    """
    pending, result = np.arange(len(near_mode)), np.empty_like(near_mode)
    height, slope = log_likelihood(near_mode, pending)
    for _ in range(50_000):
        u = result[pending] = slope[pending] + rng.standard_normal((len(pending), near_mode.shape[1]))
        tangent = height[pending] + ((u - near_mode[pending]) * slope[pending]).sum(axis=1)
        pending = pending[log_likelihood(u, pending)[0] - tangent < -rng.standard_exponential(len(pending))]
        if not len(pending):
            return result
    raise FloatingPointError("Some subject's outcome is all but impossible under a draw; check the fit's convergence.")


def draw_beyond(limit: np.ndarray, side: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal numbers, given that each is below its limit (side -1) or above it (side 1)."""
    return -side * special.ndtri_exp(special.log_ndtr(-side * limit) - rng.standard_exponential(limit.shape))
