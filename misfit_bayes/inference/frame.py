"""A linear change of coordinates in which the posterior is near a standard normal."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from misfit_bayes.engine.tape import Player
from misfit_bayes.inference.bend import KNOT_STEP, Bend
from misfit_bayes.inference.target import Target
from misfit_bayes.numerics.samples import spaced

_NEAR_ONE = 1.4  # Directions whose scaled curvature is within this factor of 1 are left as they are.
_PINNED = 1e10  # A curvature that holds a parameter in place.
_RIDGE_END, _MOST_KNOTS = 8.0, 20  # A fall in log density that draws seldom reach; and the knots on either side.


class Frame(NamedTuple):
    """point = centre + scale (x + vectors' (stretch vectors x)), where `vectors` act on the global parameters.

    The rows of `vectors` are orthonormal. There are few of them when there are many parameters, most of which the data
    hardly touch, so this is cheaper than a dense matrix. Single precision halves the time to read them.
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
        vectors = np.ascontiguousarray(vectors.T[kept], np.float32)
        return cls(centre, scale, vectors, np.maximum(values[kept], 1e-12) ** -0.5 - 1)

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
    size, here, step = target.n_global, target(point)[1], 1e-4

    def row(player: Player, index: int) -> np.ndarray:
        moved = point.copy()
        moved[index] += step
        out = player(moved)
        return (here[:size] - (out[1 : 1 + size] if np.isfinite(out).all() else 0)) / step

    return target.map(row, range(size), "density")


def _climb(target: Target, frame: Frame) -> tuple[np.ndarray, bool]:
    """Towards the mode of the global parameters; returns the point, and whether it is about there."""
    size = target.n_global
    latent = np.zeros(len(target.start) - size)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target(frame.points(np.r_[x, latent]))
        return min(-value, 1e30), -frame.slope(gradient)[:size]

    found = minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", options={"maxiter": 100, "gtol": 0.1})
    return frame.points(np.r_[found.x, latent]), bool(np.abs(found.jac).max() < 0.5)


def _holding(centre: np.ndarray, curvature: np.ndarray, held: list[int], least: float) -> Frame:
    """A frame in which a climb does not move these parameters."""
    curvature = curvature.copy()
    curvature[held, :] = curvature[:, held] = 0
    curvature[held, held] = _PINNED
    return Frame.of(centre, curvature, least)


def laplace_frame(target: Target) -> Frame:
    """It costs a few hundred gradients, and saves the long warm-up that a dense mass matrix would need.

    The clusters' effects stay at their start. At their own mode they would overfit, and leave the visits no noise.
    """
    centre, found = target.start, curvature(target, target.start)
    for least in (1.0, 0.5, 0.5, 0.5):
        centre, arrived = _climb(target, _holding(centre, found, [*target.effects], least))
        found = curvature(target, centre)
        if arrived:
            break
    return Frame.of(centre, found, 0.5)


def typical_frame(target: Target, frame: Frame, points: np.ndarray) -> Frame:
    """By the mean curvature at some draws. With many parameters the mode is far from typical.

    That mean never makes a direction wider than the posterior is, so it needs less of a floor than the mode's.
    """
    latent = frame.centre[points.shape[1] :]
    curvatures = [curvature(target, np.r_[point, latent]) for point in points[spaced(len(points), 6)]]
    return Frame.of(np.r_[points.mean(axis=0), latent], np.mean(curvatures, axis=0), 0.1)


def _ridge(target: Target, frame: Frame, axis: int) -> Bend:
    """Through the modes of the other parameters, at values of this one on either side of the frame's centre."""
    points, best = [frame.centre], target(frame.centre)[0]
    for direction in (-1, 1):
        here, move = frame.centre, direction * KNOT_STEP * (np.arange(len(frame.centre)) == axis)
        for _ in range(_MOST_KNOTS):
            found = _climb(target, frame._replace(centre=here + move))[0]
            here, move, height = found, found - here, target(found)[0]
            points.append(found)
            if (best := max(best, height)) - height > _RIDGE_END:
                break
    offsets = (np.array(points) - target.start)[:, : target.n_global]
    knots, offsets[:, target.ridges] = np.array(points)[:, axis], 0
    return Bend.through(axis, knots, offsets)


def straightened(target: Target) -> Target:
    """With the other parameters measured from their modes given each of the target's `ridges`.

    A linear frame can't follow such a ridge, which is the thinner the larger the sample.
    """
    if not target.ridges:
        return target
    centre = target.start
    for _ in range(2):
        frame = _holding(centre, curvature(target, centre), [*target.ridges, *target.effects], 0.5)
        centre = _climb(target, frame)[0]
    target = target.starting_at(centre)
    bends = [_ridge(target, frame._replace(centre=centre), axis) for axis in target.ridges]
    return target.bent(Bend(*map(np.hstack, zip(*bends, strict=True))))
