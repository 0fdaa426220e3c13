"""Functions on a time domain: orthonormal bases, and interpolating splines."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Protocol

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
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


@dataclass(frozen=True, eq=False)
class GridBasis:
    """Functions given by their values on an even grid, and linear between.

    As in the paper's code, an integral is the mean over the grid times the length of the domain.
    """

    grid: np.ndarray

    @property
    def domain(self) -> tuple[float, float]:
        return float(self.grid[0]), float(self.grid[-1])

    @property
    def size(self) -> int:
        return len(self.grid)

    def __call__(self, time: np.ndarray) -> np.ndarray:
        position = np.interp(time, self.grid, np.arange(self.size))
        left, rows = np.minimum(position.astype(int), self.size - 2), np.arange(len(position))
        values, height = np.zeros((len(position), self.size)), np.sqrt(self.size / np.ptp(self.grid))
        values[rows, left], values[rows, left + 1] = (left + 1 - position) * height, (position - left) * height
        return values

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        return self.grid, np.full(self.size, np.ptp(self.grid) / self.size)


@dataclass(frozen=True, eq=False)
class NaturalSpline:
    """The natural cubic spline through `heights` at `knots`; or several, for heights (knot, spline).

    It crosses each of `gaps`, (gap, start and stop) in order, in a straight line: a cubic would carry the slopes at the
    edges far out. Past an end it runs straight for the length of its last piece, and is then level.
    """

    knots: np.ndarray
    heights: np.ndarray
    gaps: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))

    @classmethod
    def constant(cls, domain: tuple[float, float], height: float) -> "NaturalSpline":
        return cls(np.array(domain), np.full(2, height))

    @cached_property
    def pieces(self) -> BSpline:
        return make_interp_spline(self.knots, self.heights, bc_type="natural")

    def __call__(self, time: np.ndarray) -> np.ndarray:
        inside, lengths = np.clip(time, self.knots[0], self.knots[-1]), np.diff(self.knots)
        beyond = np.clip(time - inside, -lengths[0], lengths[-1])
        values, past = self.pieces(inside), beyond != 0
        values[past] += (self.pieces(inside[past], nu=1).T * beyond[past]).T
        if len(self.gaps):
            bridged = np.searchsorted(self.gaps.ravel(), time) % 2 == 1
            edges = np.unique(self.gaps)
            values[bridged] = make_interp_spline(edges, self.pieces(edges), k=1)(time[bridged])
        return values


def principal_components(covariance: np.ndarray, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Each curve's eigenvalues (curve, component), largest first, and eigenvectors (curve, function, component).

    `covariance` is that of all the curves' coefficients, end to end. Eigenfunctions start positive.
    """
    n_curves = len(covariance) // basis.size
    values, vectors = np.linalg.eigh(np.einsum("ckcl->ckl", covariance.reshape(n_curves, basis.size, n_curves, -1)))
    signs = np.where(basis(np.array(basis.domain[:1])) @ vectors < 0, -1, 1)
    return np.maximum(values[:, ::-1], 0), (vectors * signs)[..., ::-1]


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric R with R R = covariance, for matrices in the last two axes that may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def scaled_root(covariance: np.ndarray) -> np.ndarray:
    """An R with R R' = covariance, which stays accurate if the variables differ in their units."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    return scale[:, None] * covariance_root(covariance / np.outer(scale, scale))
