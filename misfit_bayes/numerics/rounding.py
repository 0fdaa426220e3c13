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


def at_most(a: ArrayLike, b: ArrayLike, size: ArrayLike = 0.0) -> np.ndarray:
    return np.less(a, b) | same(a, b, size)


def between(values: ArrayLike, start: float, stop: float) -> np.ndarray:
    """The ends count as inside."""
    return at_most(start, values, stop - start) & at_most(values, stop, stop - start)


def as_label(number: float | np.floating) -> str:
    """A code as it was typed, however it was stored.

    Examples
    --------
    >>> as_label(7.0), as_label(float(np.float32(1.1))), as_label(1 / 3)
    ('7', '1.1', '0.3333333333333333')
    """
    if float(number).is_integer():
        return str(int(number))
    with np.errstate(over="ignore"):
        return str(np.float32(number) if float(np.float32(number)) == float(number) else float(number))
