"""A linear change of coordinates in which the posterior is near a standard normal."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from misfit_bayes.inference.target import Target

_NEAR_ONE = 1.4  # Directions whose scaled curvature is within this factor of 1 are left as they are.


class Frame(NamedTuple):
    """point = centre + scale (x + vectors' (stretch vectors x)), where `vectors` act on the global parameters.

    The rows of `vectors` are orthonormal. There are few of them when there are many parameters, most of which the data
    hardly touch, so this is cheaper than a dense matrix.
    """

    centre: np.ndarray
    scale: np.ndarray
    vectors: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, centre: np.ndarray, curvature: np.ndarray, least: float) -> "Frame":
        """From the global parameters' curvature, of which no eigenvalue is taken below `least`."""
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        curvature = (vectors * np.maximum(np.abs(values), least)) @ vectors.T
        scale = np.diag(curvature) ** -0.5
        values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
        kept = np.abs(np.log(np.maximum(values, 1e-12))) > np.log(_NEAR_ONE)
        scale = np.r_[scale, np.ones(len(centre) - len(scale))]
        return cls(centre, scale, np.ascontiguousarray(vectors.T[kept]), np.maximum(values[kept], 1e-12) ** -0.5 - 1)

    def _stretched(self, x: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        x, size = x.copy(), self.vectors.shape[1]
        x[..., :size] += (x[..., :size] @ self.vectors.T * stretch) @ self.vectors
        return x

    def points(self, x: np.ndarray) -> np.ndarray:
        """x may lack latent parameters at its end."""
        size = x.shape[-1]
        return self.centre[:size] + self.scale[:size] * self._stretched(x, self.stretch)

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        size = point.shape[-1]
        return self._stretched((point - self.centre[:size]) / self.scale[:size], 1 / (1 + self.stretch) - 1)

    def slope(self, gradient: np.ndarray) -> np.ndarray:
        return self._stretched(gradient * self.scale, self.stretch)


def curvature(target: Target, point: np.ndarray) -> np.ndarray:
    """Minus the Hessian in the global parameters."""
    size, here = target.n_global, target(point)[1]
    step, rows = 1e-4, []
    for index in range(size):
        moved = point.copy()
        moved[index] += step
        rows.append((here - target(moved)[1])[:size] / step)
    return np.array(rows)


def _climb(target: Target, frame: Frame) -> tuple[np.ndarray, bool]:
    """Towards the mode of the global parameters; returns the point, and whether it is about there."""
    size = target.n_global
    latent = np.zeros(len(target.start) - size)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target(frame.points(np.r_[x, latent]))
        return min(-value, 1e30), -frame.slope(gradient)[:size]

    found = minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", options={"maxiter": 100, "gtol": 0.1})
    return frame.points(np.r_[found.x, latent]), bool(np.abs(found.jac).max() < 0.5)


def laplace_frame(target: Target) -> Frame:
    """It costs a few hundred gradients, and saves the long warm-up that a dense mass matrix would need."""
    frame = Frame.of(target.start, curvature(target, target.start), 1.0)
    for _ in range(4):
        centre, arrived = _climb(target, frame)
        frame = Frame.of(centre, curvature(target, centre), 0.5)
        if arrived:
            break
    return frame
