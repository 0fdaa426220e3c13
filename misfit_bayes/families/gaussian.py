"""A normal outcome, whose mean is eta."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.base import Family
from misfit_bayes.families.coding import Coding, as_numbers
from misfit_bayes.families.records import Array, OutcomeScaling, OutcomeStart, Own, Subjects, Terms, normal_log_density
from misfit_bayes.families.regression import Maximum, Outcome
from misfit_bayes.kernel.codes import GAUSSIAN
from misfit_bayes.priors import Priors


class LeastSquares(Outcome):
    def maximise(self, basis: np.ndarray) -> Maximum:
        n, p = basis.shape
        coefficients = basis.T @ self.y / n
        variance = max(((self.y - basis @ coefficients) ** 2).sum() / (n - p), 1e-280)
        return Maximum(coefficients[None], np.eye(p) * n / variance, np.sqrt(variance), True)


class GaussianInputs(NamedTuple):
    """The prior's scale, and what `TotalVariance` needs."""

    outcome_scale: Array
    score_covariance: Array
    usual_variance: Array
    variance_unit: Array


class Gaussian(Family):
    name = graph_name = "gaussian"
    effect_scale = "difference in means"
    model_description = "a linear regression"
    kernel_code = GAUSSIAN
    dispersion_name = "outcome_sd"
    regression = LeastSquares
    discrete = False
    components_given_outcome = False
    longest_newton_step = np.inf

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        return as_numbers(data, values)

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        known = y[~np.isnan(y)]
        centre, scale = float(known.mean()), float(known.std())
        return OutcomeScaling(np.zeros(1), centre, scale, eta_centre=centre, eta_scale=scale)

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        slope = (y - eta) / dispersion**2
        return -0.5 * slope * (y - eta), slope, -np.ones_like(slope) / dispersion**2

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        return -0.5 * np.log(2 * np.pi)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        return mean + dispersion * special.ndtri(level)

    def example(self, level: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self.quantile(level, mean, 1.0)

    def link(self, mean: Any) -> Any:
        return mean

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def start_dispersion(self, y: np.ndarray, eta: np.ndarray) -> float:
        return max(float(np.std(y - eta)), 0.05)

    def graph_inputs(self, subjects: Subjects, priors: Priors, start: OutcomeStart) -> tuple[Any, dict[str, Any]]:
        unit = 2 * start.dispersion**2 / np.sqrt(np.count_nonzero(~np.isnan(subjects.y)))
        inputs = GaussianInputs(priors.outcome_scale, start.score_covariance, start.dispersion**2, unit)
        return inputs, {"dispersion": 0.0}

    def graph_variables(self, inputs: GaussianInputs, slopes: Array) -> Own:
        from misfit_bayes.transforms import residual_sd

        hidden = ((slopes[:, None] * slopes).ravel() * inputs.score_covariance).sum()
        sd = residual_sd(
            "dispersion", np.full(1, 2.0), inputs.outcome_scale, hidden, inputs.usual_variance, inputs.variance_unit
        )
        return Own(sd, np.zeros(0))

    def graph_constant(self, inputs: Any, y: Array, dispersion: Array) -> Array:
        return self.constant(y, dispersion)

    def log_prior(self, draws: Own, priors: Priors, scaling: OutcomeScaling) -> dict[str, np.ndarray]:
        return {"outcome_sd": normal_log_density(draws.dispersion / priors.outcome_scale)}

    def draw_prior(self, subjects: Subjects, priors: Priors, n: int, rng: np.random.Generator) -> Own:
        return Own(rng.rayleigh(priors.outcome_scale, n), np.zeros((n, 0)))
