"""Periods of the domain: their edges, their integrals, and which one matters most."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.basis import Basis
from misfit_bayes.results.labels import time_grid

_MOST_PERIODS, _NODES = 50, 128


def period_edges(data: Curves, edges: ArrayLike | None) -> np.ndarray:
    """By default those of the domain's thirds."""
    if edges is None:
        return np.linspace(*data.domain, 4)
    grid = time_grid(data, edges)
    if not 2 <= len(grid) <= _MOST_PERIODS + 1 or (np.diff(grid) <= 0).any():
        raise InputError(
            f"Give the edges of 1 to {_MOST_PERIODS} periods in rising order, as [0, 1, 3] for two; got {edges!r}."
        )
    return grid


def period_names(edges: np.ndarray) -> list[str]:
    """With as many digits as it takes to tell the edges apart."""
    digits = next(count for count in range(4, 18) if len({f"{edge:.{count}g}" for edge in edges}) == len(edges))
    return [f"{start:.{digits}g} to {end:.{digits}g}" for start, end in pairwise(edges)]


def period_integrals(basis: Basis, edges: np.ndarray) -> np.ndarray:
    """(period, function)."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(edges) / 2
    return np.array(
        [half * weights @ basis(start + half * (1 + nodes)) for start, half in zip(edges[:-1], halves, strict=True)]
    )


def chance_of_largest(samples: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """From effects (sample, ..., period). Largest is per unit of time, and in the direction of their total."""
    direction = np.where(samples.mean(axis=0).sum(axis=-1, keepdims=True) < 0, -1, 1)
    best = (direction * samples / np.diff(edges)).argmax(axis=-1)
    return (best[..., None] == np.arange(len(edges) - 1)).mean(axis=0)
