"""Pareto-smoothed importance weights (Vehtari and others, 2024), for many sets of weights at once.

ArviZ's `psislw` gives the same numbers, but one set at a time, which takes longer than a large fit.
"""

import numpy as np
from scipy import special


def _tail_fit(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sorted row's generalised Pareto shape and scale (Zhang and Stephens, 2009); NaN if it has many ties."""
    n = excess.shape[1]
    quartile, count = excess[:, int(n / 4 - 0.5)], 30 + int(n**0.5)
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(count / np.arange(0.5, count))) / (3 * quartile[:, None])
    shapes = np.column_stack([np.log1p(-rate[:, None] * excess).mean(axis=1) for rate in grid.T])
    rate = (grid * special.softmax(n * (np.log(-grid / shapes) - shapes - 1), axis=1)).sum(axis=1)
    shape = np.where(quartile > excess[:, 0], np.log1p(-rate[:, None] * excess).mean(axis=1), np.nan)
    return (n * shape + 5) / (n + 10), -shape / rate  # As if ten more draws had shown a shape of a half.


def pareto_limit(n_draws: int) -> float:
    """The largest k at which so many smoothed weights can be trusted. It reaches its cap at 2,155 draws."""
    return float(min(1 - 1 / np.log10(n_draws), 0.7))


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (set, draw): log weights that add up to 1 in each set, and each set's Pareto k."""
    n = log_ratios.shape[1]
    size, logs = int(min(3 * n**0.5, n / 5)), log_ratios - log_ratios.max(axis=1, keepdims=True)
    largest = np.argsort(logs, axis=1)[:, -size - 1 :]
    cutoff, tail = np.hsplit(np.exp(np.take_along_axis(logs, largest, axis=1)), [1])
    with np.errstate(all="ignore"):
        shape, scale = (each[:, None] for each in _tail_fit(tail - cutoff))
        quantiles = cutoff + scale * np.expm1(-shape * np.log1p(-np.arange(0.5, size) / size)) / shape
        fitted = np.log(np.where(np.isfinite(shape), np.minimum(quantiles, 1), tail))
    np.put_along_axis(logs, largest[:, 1:], fitted, axis=1)
    return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True)), shape[:, 0]
