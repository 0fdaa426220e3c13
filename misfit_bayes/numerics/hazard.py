"""A smooth baseline hazard: a positive mix of B-splines, whose integral is exact."""

import numpy as np
from scipy.interpolate import BSpline

_DEGREE = 2


def hazard_knots(event_times: np.ndarray) -> np.ndarray:
    """Knots on [0, 1], the inner ones at the quintiles of the event times."""
    inner = np.unique(np.quantile(event_times, [0.2, 0.4, 0.6, 0.8]))
    return np.r_[np.zeros(_DEGREE + 1), inner[(inner > 0) & (inner < 1)], np.ones(_DEGREE + 1)]


def hazard_size(knots: np.ndarray) -> int:
    return max(len(knots) - _DEGREE - 1, 0)


def hazard_basis(knots: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The splines and their integrals from 0, each (time, spline). The splines sum to one."""
    splines = BSpline(knots, np.eye(hazard_size(knots)), _DEGREE)
    return splines(time), splines.antiderivative()(time)


def random_walk(size: int) -> np.ndarray:
    """The matrix (size, size - 1) that turns steps into a walk with mean zero."""
    walk = np.tri(size, size - 1, -1)
    return walk - walk.mean(axis=0)
