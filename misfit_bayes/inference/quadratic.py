"""A concave quadratic, fitted by least squares to a function's gradients."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

_PROJECTIONS, _ITERATIONS = 8, 8
_LEAST_VARIANCE = 1e-9  # Of a mixture of standardised arguments. With less, it counts as constant.
_DAMPING, _SLOPE_UNIT, _LEAST_SPREAD = 0.01, 3.0, 0.05  # Where the gradients leave a choice, the slope gives way.


class Samples(NamedTuple):
    """The arguments (sample, argument) depend on some coordinates, with `jacobians` (sample, argument, coordinate).

    Gradients are seen in those coordinates only, and there may be fewer of them.
    """

    arguments: np.ndarray
    jacobians: np.ndarray

    def seen(self, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """A quadratic's gradients (sample, coordinate)."""
        kind = self.jacobians.dtype
        whole = slope.astype(kind) - self.arguments @ curvature.astype(kind)
        return (whole[:, None] @ self.jacobians)[:, 0].astype(float)

    def pulled_back(self, gradients: np.ndarray) -> np.ndarray:
        return (self.jacobians @ gradients.astype(self.jacobians.dtype)[..., None])[..., 0]

    def whitened(self) -> tuple["Samples", np.ndarray, np.ndarray]:
        """With arguments that are uncorrelated, and whose gradients are orthonormal on average.

        Centred arguments times the first matrix give the new ones, and those times the second give them back.
        They are in single precision, which is now enough, and twice as fast.
        """
        second = sum(each.astype(float) @ each.T for each in self.jacobians) / len(self.jacobians)
        scale = np.sqrt(np.where(np.diag(second) > 0, np.diag(second), 1))[:, None]
        values, vectors = np.linalg.eigh(second / (scale * scale.T))
        vectors, root = vectors[:, values > _LEAST_VARIANCE], np.sqrt(values[values > _LEAST_VARIANCE])
        into, back = vectors / root / scale, vectors * root * scale
        rotation = np.linalg.eigh(np.cov(self.arguments @ into, rowvar=False))[1]
        into, back = into @ rotation, back @ rotation
        jacobians = np.array([(into.T @ each).astype(np.float32) for each in self.jacobians])
        return Samples((self.arguments @ into).astype(np.float32), jacobians), into, back.T

    def solve(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roughly, the least slope and curvature that give these gradients. The samples are whitened."""
        (count, size), variance = self.arguments.shape, self.arguments.var(axis=0)
        unit = np.vstack([np.full(size, _SLOPE_UNIT), ((variance[:, None] + variance) / 2 + _LEAST_SPREAD) ** -0.5])

        def symmetric(flat: np.ndarray) -> np.ndarray:
            both = flat.reshape(unit.shape) * unit
            return np.vstack([both[0], (both[1:] + both[1:].T) / 2])

        def forward(flat: np.ndarray) -> np.ndarray:
            both = symmetric(flat)
            return self.seen(both[0], both[1:]).ravel()

        def backward(flat: np.ndarray) -> np.ndarray:
            pulled = self.pulled_back(flat.reshape(gradients.shape))
            return symmetric(np.vstack([pulled.sum(axis=0), -(self.arguments.T @ pulled)])).ravel()

        operator = LinearOperator((gradients.size, unit.size), forward, backward, dtype=float)
        both = symmetric(lsqr(operator, gradients.ravel(), np.sqrt(count * _DAMPING), iter_lim=_ITERATIONS)[0])
        return both[0], both[1:]


class Quadratic(NamedTuple):
    """slope'd - d' curvature d / 2, where d is the argument less `centre`."""

    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    @classmethod
    def zero(cls, size: int) -> "Quadratic":
        return cls(np.zeros(size), np.zeros(size), np.zeros((size, size)))

    def refitted(self, samples: Samples, errors: np.ndarray) -> "Quadratic":
        """`errors` are the function's gradients less this one's. What the samples don't show stays as it is."""
        centre = samples.arguments.mean(axis=0)
        samples, into, back = samples._replace(arguments=samples.arguments - centre).whitened()
        slope, curvature = back @ (self.slope - self.curvature @ (centre - self.centre)), back @ self.curvature @ back.T
        wanted = errors + samples.seen(slope, curvature)
        for _ in range(_PROJECTIONS):
            more_slope, more_curvature = samples.solve(wanted - samples.seen(slope, curvature))
            values, vectors = np.linalg.eigh(curvature + more_curvature)
            slope, curvature = slope + more_slope, (vectors * np.maximum(values, 0)) @ vectors.T
        slope += samples.pulled_back(wanted - samples.seen(slope, curvature)).mean(axis=0)
        curvature = into @ curvature @ into.T
        return Quadratic(centre, into @ slope, (curvature + curvature.T) / 2)
