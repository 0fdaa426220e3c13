"""A change of coordinates that straightens curved ridges of the posterior. It keeps volumes: its Jacobian is 1."""

from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.engine.arithmetic import add_at, dot, elementwise, move

KNOT_STEP = 0.4


def _hinge(distance: Any) -> Any:
    return np.sqrt(distance * distance + KNOT_STEP**2)


class Bend(NamedTuple):
    """The global parameters gain `weights` (parameter, knot) times smooth hinges, each at a knot on one of `axes`.

    No parameter that serves as an axis is moved. The methods take arrays, or the cells of a tape.
    """

    axes: np.ndarray
    knots: np.ndarray
    weights: np.ndarray

    @classmethod
    def through(cls, axis: int, knots: np.ndarray, offsets: np.ndarray) -> "Bend":
        """The bend that adds these offsets (knot, parameter) at these values of the axis."""
        return cls(np.full(len(knots), axis), knots, np.linalg.solve(_hinge(knots[:, None] - knots), offsets).T)

    def _moved(self, point: Any, index: Any, column: Any) -> Any:
        return add_at(point, index, move(np.ravel, column))

    def apply(self, point: Any) -> Any:
        (hinges,) = elementwise(lambda at, knot: [_hinge(at - knot)], point[self.axes, None], self.knots[:, None])
        return self._moved(point, slice(len(self.weights)), dot(self.weights, hinges))

    def pull_back(self, point: Any, gradient: Any) -> Any:
        """From the gradient at `apply(point)`, to that in `point`."""
        by_hinge = dot(self.weights.T, gradient[: len(self.weights), None])
        given = point[self.axes, None], self.knots[:, None], by_hinge
        (by_axis,) = elementwise(lambda at, knot, slope: [slope * (at - knot) / _hinge(at - knot)], *given)
        return self._moved(gradient, self.axes, by_axis)
