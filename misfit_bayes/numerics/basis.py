"""Orthonormal function bases on a time domain."""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh


class Basis(Protocol):
    """Functions that are orthonormal under the basis's own quadrature rule."""

    @property
    def domain(self) -> tuple[float, float]: ...

    @property
    def size(self) -> int: ...

    def __call__(self, time: np.ndarray) -> np.ndarray:
        """Values at the given times, (time, size)."""

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that define an integral over the domain."""


def _gauss_rule(n_pieces: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    nodes = (np.arange(n_pieces)[:, None] + (nodes + 1) / 2).ravel() / n_pieces
    return nodes, np.tile(weights, n_pieces) / (2 * n_pieces)


@cache
def _unit_splines(size: int) -> tuple[BSpline, np.ndarray]:
    knots = np.r_[0.0, 0.0, 0.0, np.linspace(0, 1, size - 2), 1.0, 1.0, 1.0]
    raw = BSpline(knots, np.eye(size), 3)
    nodes, weights = _gauss_rule(size - 3, 4)
    values, slopes = raw(nodes), raw(nodes, nu=1)
    roughness, rotation = eigh((slopes.T * weights) @ slopes, (values.T * weights) @ values)
    return BSpline(knots, rotation * np.sign(rotation[0]), 3), np.maximum(roughness, 0)


@dataclass(frozen=True)
class SplineBasis:
    """Cubic splines on equally spaced knots, orthonormal and in order of roughness.

    Roughness is the integral of the squared first derivative, so the first function is constant and
    function k + 1 is close to cos(k pi t). Each is positive at the start of the domain.
    """

    domain: tuple[float, float] = (0.0, 1.0)
    size: int = 10

    def __call__(self, time: np.ndarray) -> np.ndarray:
        start, stop = self.domain
        unit = (np.asarray(time, dtype=float) - start) / (stop - start)
        return _unit_splines(self.size)[0](unit) / np.sqrt(stop - start)

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        # Far finer than products of splines need: users' contrasts may have steps.
        nodes, weights = _gauss_rule((self.size - 3) * 120, 4)
        start, stop = self.domain
        return start + (stop - start) * nodes, (stop - start) * weights

    @property
    def roughness(self) -> np.ndarray:
        """Each function's integrated squared slope, with the domain scaled to [0, 1]."""
        return _unit_splines(self.size)[1]
