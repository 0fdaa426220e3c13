"""Rounding that makes results independent of units."""

import numpy as np


def snap(values: np.ndarray) -> np.ndarray:
    """Round to 2^-26, so that a change of units leaves the same bits and a seed gives the same draws."""
    return np.round(values * 2.0**26) / 2.0**26


def snap_positive(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):  # Zero stays zero.
        return np.exp(snap(np.log(values)))
