"""A large sample's posterior, approximated by one whose cost does not depend on the number of subjects.

It keeps the exact prior. Its log likelihood is a quadratic in the parameters of `model.natural`, fitted to the exact
gradients at its own draws. Importance weights then correct what is left.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from misfit_bayes.inference.frame import Frame
from misfit_bayes.inference.quadratic import Quadratic, Samples
from misfit_bayes.inference.target import Target, programs_of
from misfit_bayes.model.inputs import Inputs

LARGE = 3000  # Subjects. With fewer, NUTS on the exact posterior is about as quick.
_MOST_NUMBERS = 650  # Parameters, and natural ones. The fit's time and memory grow as the cube of this.
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Proposal:
    """`data` are the arrays that its programs take before the quadratic's."""

    programs: dict[str, Any]
    data: dict[str, np.ndarray]
    exact: Target
    quadratic: Quadratic

    @staticmethod
    def suits(inputs: Inputs) -> bool:
        """Not with a parameter for each visit, or for each of many clusters or curves."""
        problem, size = inputs.problem, _covariance_size(inputs)
        numbers = size * (1 + problem.covariates.shape[1] + problem.n_clusters + problem.n_groups * (size + 1) // 2)
        numbers += sum(start.size for start in inputs.point.values())
        return numbers <= _MOST_NUMBERS and all(map(inputs.is_framed, inputs.point))

    @classmethod
    def prior(cls, inputs: Inputs, exact: Target) -> "Proposal":
        """With no likelihood as yet."""
        data = inputs.data | {"triangle": np.flatnonzero(np.tri(_covariance_size(inputs)))}
        unsized = cls(programs_of(inputs, "proposal"), data, exact, Quadratic.zero(1))
        return replace(unsized, quadratic=Quadratic.zero(unsized.target.player("natural").output.size))

    @cached_property
    def target(self) -> Target:
        arrays = self.data | {f"quadratic_{name}": array for name, array in self.quadratic._asdict().items()}
        return replace(self.exact, programs=self.programs, arrays=arrays, threads=1, _recorded={})

    def refitted(self, frame: Frame, points: np.ndarray, gradients: np.ndarray) -> "Proposal":
        """To the exact gradients at these points."""
        natural, size = self.target.player("natural"), points.shape[1]
        steps = frame.points(_STEP * np.eye(size)) - frame.centre
        arguments = np.array([natural(point) for point in points])
        jacobians = np.empty((*arguments.shape, size), np.float32)
        for jacobian, point, here in zip(jacobians, points, arguments, strict=True):
            jacobian[:] = (np.array([natural(moved) for moved in point + steps]) - here).T / _STEP
        errors = frame.slope(gradients - [self.target(point)[1] for point in points])
        return replace(self, quadratic=self.quadratic.refitted(Samples(arguments, jacobians), errors))

    def log_weights(self, points: np.ndarray, exact_values: np.ndarray) -> np.ndarray:
        return exact_values - [self.target(point)[0] for point in points]


def _covariance_size(inputs: Inputs) -> int:
    problem = inputs.problem
    return problem.n_curves * problem.n_basis + (0 if problem.history else problem.n_betas)
