"""Rounding that makes results independent of units, and of how numbers were stored."""

import numpy as np
from numpy.typing import ArrayLike

_FOUR_BYTES = 2e-7  # Relative. Two numbers that were each rounded to four bytes differ by less.


def same(a: ArrayLike, b: ArrayLike, size: ArrayLike = 0.0) -> np.ndarray:
    """The one rule for whether two times, codes or limits are equal: they differ only as storage can make them.

    `size` is that of any number that they were computed from, such as an origin. Whole numbers are stored exactly.

    Examples
    --------
    >>> same([np.float32(0.3), 0.1 + 0.2, 0.3001, 1e9 + 1], [0.3, 0.3, 0.3, 1e9]).tolist()
    [True, True, False, False]
    """
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    slack = _FOUR_BYTES * np.fmax(np.fmin(np.abs(a), np.abs(b)), np.abs(size))
    with np.errstate(invalid="ignore"):  # Infinities.
        return (a == b) | ((np.abs(a - b) <= slack) & ((a != np.rint(a)) | (b != np.rint(b))))


def onto(values: ArrayLike, target: ArrayLike, size: ArrayLike = 0.0) -> np.ndarray:
    """With the target in place of each value that is the `same` as it, so that exact comparisons are then right."""
    return np.where(same(values, target, size), target, values)


def snap(values: np.ndarray) -> np.ndarray:
    """Round to 2^-26, so that a change of units leaves the same bits and a seed gives the same draws."""
    return np.round(values * 2.0**26) / 2.0**26


def snap_positive(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):  # Zero stays zero.
        return np.exp(snap(np.log(values)))
