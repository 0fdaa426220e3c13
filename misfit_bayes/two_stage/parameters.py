"""Imputation parameters that the user knows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from misfit_bayes.curves.gaussian import CurveModel
from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import MAX_GRID, InputError
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import GridBasis, principal_components
from misfit_bayes.two_stage.suitability import components_given_outcome


@dataclass(frozen=True, eq=False, repr=False)
class ImputationParameters:
    """The paper's imputation parameters for one curve without covariates, on an even grid of times.

    Parameters
    ----------
    time
        The grid, which must span the data's domain. An integral is the mean over it, times its length.
    mean, covariance, noise_variance
        The mean of X over all subjects; the paper's C_X, which is the covariance of X for a Gaussian outcome and
        that of X given Y for any other; and the variance of measurement error.
    cross_covariance, outcome_mean, outcome_variance
        For conditional methods with a numeric outcome: Cov(X(t), Y), and the mean and variance of Y.
    class_means
        For conditional methods with a binary or categorical outcome: the mean of X in each level, (level, time).

    Examples
    --------
    >>> time = np.linspace(0, 1, 50)
    >>> known = ImputationParameters(time, 0 * time, np.exp(-abs(time[:, None] - time)), 0.5)
    >>> known.covariance.shape
    (50, 50)
    """

    time: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    noise_variance: float
    cross_covariance: np.ndarray | None = None
    outcome_mean: float | None = None
    outcome_variance: float | None = None
    class_means: np.ndarray | None = None

    def __post_init__(self) -> None:
        size = np.size(self.time)
        shapes = {"time": 1, "mean": 1, "covariance": 2, "cross_covariance": 1, "class_means": 2}
        for name, ndim in shapes.items():
            if getattr(self, name) is not None:
                array = np.array(getattr(self, name), dtype=float)
                if array.ndim != ndim or array.shape[-1] != size or not np.isfinite(array).all():
                    raise InputError(
                        f"{name} needs finite values at each of the {size} times; its shape is {array.shape}."
                    )
                object.__setattr__(self, name, array)
        steps = np.diff(self.time)
        if not 2 <= size <= MAX_GRID or steps.min() <= 0 or np.ptp(steps) > 1e-3 * steps.mean():
            raise InputError(f"time must be an increasing, equally spaced grid of 2 to {MAX_GRID:,} points.")
        if not self.noise_variance > 0 or not (self.outcome_variance is None or self.outcome_variance > 0):
            raise InputError("noise_variance and outcome_variance must be positive.")
        _check_covariance(self.covariance, "covariance must be a symmetric, positive semi-definite matrix.")

    @cached_property
    def _unit(self) -> float:
        """From a function's values to its coefficients."""
        return float(np.sqrt(np.ptp(self.time) / len(self.time)))

    @cached_property
    def marginal(self) -> CurveModel:
        noise_sd = np.sqrt([self.noise_variance])
        return CurveModel(GridBasis(self.time), self.mean[None] * self._unit, self.covariance * self._unit**2, noise_sd)

    @cached_property
    def components(self) -> tuple[np.ndarray, np.ndarray]:
        return principal_components(self.marginal.covariance, self.marginal.basis)

    def check(self, data: Curves) -> None:
        if data.n_curves > 1 or data.covariate_names or data.schema.cluster:
            raise InputError(
                "Known parameters are for one curve without covariates or clusters. Leave them out to estimate them."
            )
        slack = 1e-6 * np.ptp(self.time)
        if data.domain[0] < self.time[0] - slack or data.domain[1] > self.time[-1] + slack:
            raise InputError(f"The parameters' grid does not span the data's domain, {data.domain}. Extend the grid.")

    def conditional(self, response: Response) -> CurveModel:
        """The model given the outcome, whose design is 1 and then the outcome or its indicators."""
        if response.levels and (self.class_means is None or len(self.class_means) != len(response.levels)):
            raise InputError(f"A conditional method needs class_means, with a row for each of {response.levels}.")
        covariance = self.covariance
        if response.levels and self.class_means is not None:
            effects = np.vstack([self.class_means[0], self.class_means[1:] - self.class_means[0]])
        elif self.cross_covariance is None or self.outcome_mean is None or self.outcome_variance is None:
            raise InputError("A conditional method needs cross_covariance, outcome_mean and outcome_variance.")
        else:
            slope = self.cross_covariance / self.outcome_variance
            effects = np.vstack([self.mean - slope * self.outcome_mean, slope])
            if not components_given_outcome(response.family):
                covariance = covariance - np.outer(slope, self.cross_covariance)
                _check_covariance(covariance, "cross_covariance is too large for covariance and outcome_variance.")
        return replace(self.marginal, effects=effects * self._unit, covariance=covariance * self._unit**2)


def _check_covariance(matrix: np.ndarray, message: str) -> None:
    size = np.abs(matrix).max()
    symmetric = matrix.shape == matrix.T.shape and np.abs(matrix - matrix.T).max() <= 1e-8 * size
    if not symmetric or np.linalg.eigvalsh(matrix)[0] < -1e-6 * size:
        raise InputError(message)
