"""What the families with a log link share."""

from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.base import Family
from misfit_bayes.families.records import Array, OutcomeScaling, OutcomeStart, Own, Subjects, normal_log_density
from misfit_bayes.families.regression import Maximum, Outcome
from misfit_bayes.priors import Priors


class LogLinearRegression(Outcome):
    def robust_covariance(self, basis: np.ndarray, found: Maximum, covariance: np.ndarray) -> np.ndarray:
        """A sandwich, since the unseen part of the curves adds dispersion.

        A subject's own residual gives way to the average one as its leverage nears 1, as in a rare level.
        """
        _, slope, bend = self.likelihood.terms(self.y, basis @ found.coefficients[0] + self.offset, found.dispersion)
        influence = basis @ covariance
        leverage = np.minimum(-bend * (influence * basis).sum(axis=1), 0.99)
        usual = max((slope**2).sum() / -bend.sum(), 1.0) * -bend
        return (influence.T * (slope**2 / (1 - leverage) + leverage * usual)) @ influence


class LogLink(Family):
    regression: type[Outcome] | None = LogLinearRegression
    two_stage_method = "MeU"
    conditional_caution = (
        "takes the curves' mean to be linear in the outcome, which a log link contradicts: a strong effect can come "
        "out at half its size. Use MeU, or the joint model."
    )

    def imputation_terms(self, data: Curves, y: np.ndarray) -> np.ndarray:
        """A covariate is about linear in the log of a large outcome."""
        logs = [np.log(y + np.nanmean(y) / 5)]
        return np.column_stack(logs if data.exposure is None else [*logs, np.log(data.exposure)])


class ShapeInputs(NamedTuple):
    """The prior, and the distinct outcomes with their counts."""

    log_shape_mean: Array
    log_shape_sd: Array
    outcome_values: Array
    outcome_counts: Array


class WithShape(LogLink):
    """The dispersion is a shape, with a log-normal prior."""

    dispersion_name = "outcome_shape"

    def graph_inputs(self, subjects: Subjects, priors: Priors, start: OutcomeStart) -> tuple[Any, dict[str, Any]]:
        values, counts = np.unique(subjects.y[~np.isnan(subjects.y)], return_counts=True)
        inputs = ShapeInputs(priors.log_shape_mean, priors.log_shape_sd, values, counts.astype(float))
        return inputs, {"dispersion": np.log(start.dispersion)}

    def graph_variables(self, inputs: ShapeInputs, slopes: Array) -> Own:
        import pymc as pm

        return Own(pm.LogNormal("dispersion", inputs.log_shape_mean, inputs.log_shape_sd), np.zeros(0))

    def graph_rest(self, inputs: ShapeInputs, own: Own) -> Array:
        return (inputs.outcome_counts * self.graph_constant(inputs, inputs.outcome_values, own.dispersion[0])).sum()

    def fixed_log_likelihood(self, y: np.ndarray) -> float:
        return 0.0

    def log_prior(self, draws: Own, priors: Priors, scaling: OutcomeScaling) -> dict[str, np.ndarray]:
        score = (np.log(draws.dispersion) - priors.log_shape_mean) / priors.log_shape_sd
        return {"outcome_shape": normal_log_density(score)}

    def draw_prior(self, subjects: Subjects, priors: Priors, n: int, rng: np.random.Generator) -> Own:
        return Own(rng.lognormal(priors.log_shape_mean, priors.log_shape_sd, n), np.zeros((n, 0)))
