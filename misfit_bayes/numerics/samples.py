"""Evenly spread random numbers, and summaries of samples."""

from functools import cache

import numpy as np
from scipy import special

N_SAMPLES = 2048


@cache
def even_normals(dimension: int, skip: int = 0, count: int = N_SAMPLES) -> np.ndarray:
    """Evenly spread standard normal points, in pairs of opposite sign.

    All subjects share them, so a prediction is repeatable and does not depend on who else is predicted.
    They are coordinates `skip` onwards of one Sobol sequence, whose first coordinate is kept for the outcome.
    """
    from scipy.stats import qmc

    points = qmc.Sobol(skip + dimension, scramble=False).random(count // 2)[:, skip:]
    # A fixed digital shift keeps the points even, and moves the first one out of the far corner.
    shifts = (np.arange(skip + 1, skip + dimension + 1) * np.sqrt(2) % 1 * (count // 2)).astype(int)
    points = ((points * (count // 2)).astype(int) ^ shifts) / (count // 2)
    half = special.ndtri(points + 0.5 / count)  # With their mirror images, these are the midpoints of equal bins.
    half = half[np.random.default_rng(0).permutation(len(half))]
    return np.stack([half, -half], axis=1).reshape(count, dimension)


def spaced(total: int, count: int) -> np.ndarray:
    """This many evenly spaced positions among `total`, the first and the last included."""
    return np.linspace(0, total - 1, count).round().astype(int)


def summarise(values: np.ndarray, prob: float, weights: np.ndarray | None = None) -> np.ndarray:
    """The mean and the two ends of an equal-tailed interval over the first axis, stacked in the last."""
    tails = np.array([(1 - prob) / 2, (1 + prob) / 2])
    if weights is None:  # One vectorised sort is several times faster than np.quantile's partitions.
        rows = np.moveaxis(values, 0, -1).copy()
        rows.sort()
        ends = np.moveaxis(rows[..., (tails * len(values)).astype(int)], -1, 0)
    else:
        ends = np.quantile(values, tails, axis=0, weights=weights, method="inverted_cdf")
    return np.stack([np.average(values, axis=0, weights=weights), *ends], axis=-1)
