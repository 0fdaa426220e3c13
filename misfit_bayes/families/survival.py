"""A time to an event, or to censoring, under proportional hazards with log hazard ratio eta."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.base import Family
from misfit_bayes.families.coding import Coding, as_levels, level_names
from misfit_bayes.families.records import (
    Array,
    OutcomeScaling,
    OutcomeStart,
    Own,
    Reported,
    Subjects,
    Terms,
    Variables,
    normal_log_density,
)
from misfit_bayes.families.regression import Maximum, Outcome, Regression
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.kernel.codes import GROUPED_TIME
from misfit_bayes.numerics.cox import Cox
from misfit_bayes.numerics.hazard import Hazard, LifeTable, StepHazard, random_walk
from misfit_bayes.numerics.rounding import snap_positive
from misfit_bayes.priors import Priors

_TIES_NOTE = (
    "Many events share their times, so times are fitted as grouped: each event lies in the interval that ends at its "
    "recorded time. Risks between those times are interpolated."
)


class CoxRegression(Outcome):
    has_intercept = False

    @cached_property
    def by_cause(self) -> list[Cox]:
        """A model for each cause, in which any others censor."""
        causes = range(1, self.n_predictors + 1)
        return [Cox(self.followup, self.y == cause, (self.y > 0) & (self.y != cause)) for cause in causes]

    @property
    def sample_size(self) -> float:
        return int(np.count_nonzero(self.y == 1))

    @property
    def notes(self) -> list[str]:
        return [_TIES_NOTE] if any(cox.grouped for cox in self.by_cause) else []

    def residuals(self, design: np.ndarray, coefficients: np.ndarray, dispersion: float) -> np.ndarray:
        coefficients = np.broadcast_to(coefficients, (self.n_predictors, design.shape[1]))
        return np.column_stack(
            [cox.residuals(design @ own) for cox, own in zip(self.by_cause, coefficients, strict=True)]
        )

    def derivatives(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float = 1.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        parts = [cox.derivatives(design, own) for cox, own in zip(self.by_cause, coefficients, strict=True)]
        values, scores, informations = zip(*parts, strict=True)
        return sum(values), np.concatenate(scores), block_diag(*informations)

    def baseline(self, design: np.ndarray, fit: Regression) -> np.ndarray:
        """Those of the causes, side by side."""
        return np.hstack([cox.baseline(design @ own) for cox, own in zip(self.by_cause, fit.coefficients, strict=True)])

    def maximise(self, basis: np.ndarray) -> Maximum:
        return self.newton(basis, np.zeros((self.n_predictors, basis.shape[1])), 1.0)


class SurvivalInputs(NamedTuple):
    """The exposures are (piece, subject). `log_lengths` are those of the last intervals, in the user's units."""

    log_lengths: Array
    last_exposure: Array
    whole_exposure: Array
    baseline_walk: Array
    baseline_sd: Array


def _hazard(scaling: OutcomeScaling) -> Hazard:
    assert scaling.hazard is not None
    return scaling.hazard


def _exposures(subjects: Subjects) -> tuple[np.ndarray, np.ndarray]:
    """The exposure to each piece of the hazard, (subject, piece): in all, and in the last interval."""
    hazard = _hazard(subjects.outcome_scaling)
    time = hazard.last_seen(subjects.followup)
    whole = hazard.exposure(time)
    return whole, whole - hazard.exposure(hazard.interval_start(time))


def _log_lengths(subjects: Subjects) -> np.ndarray:
    scaling = subjects.outcome_scaling
    return np.log((subjects.followup - _hazard(scaling).interval_start(subjects.followup)) * scaling.exposure_scale)


def _censoring_times(subjects: Subjects, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each subject's own; after an event, one drawn from the Kaplan-Meier estimate of the later ones."""
    time, known = subjects.followup, ~np.isnan(subjects.y)
    order = np.flatnonzero(known)[np.argsort(time[known])]
    hazard = np.cumsum((subjects.y[order] == 0) / np.arange(len(order), 0, -1))
    later = np.interp(time, time[order], hazard) + rng.standard_exponential((n, len(time)))
    return np.where(subjects.y > 0, time[order][np.minimum(np.searchsorted(hazard, later), len(order) - 1)], time)


class Survival(Family):
    """An event is known to lie in the interval that ends at its recorded time.

    For `terms` and the kernel, exp(eta) is the subject's cumulative hazard at that time, and y is the interval's share
    of it, or 0 if censored. With short intervals this is the usual likelihood of exact times, and with long ones that
    of tied times.
    """

    name = graph_name = "survival"
    effect_scale = "log hazard ratio"
    model_description = "a proportional hazards model with a flexible baseline hazard"
    kernel_code = GROUPED_TIME
    regression = CoxRegression
    takes_followup = True
    predicts_risk = True
    two_stage_method = "MeU"
    allows_conditional = False

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        if len(values) == 1 and values[0] == 1:
            return Coding(data.outcome, ("censored", *level_names(data, values)), "No one is censored.")
        return as_levels(data, values, self.name, most=2)

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        assert data.followup is not None
        seen = ~np.isnan(y)
        longest = float(data.followup[seen].max())
        hazard = StepHazard.of(snap_positive(data.followup[seen] / longest), y[seen] == 1)
        return OutcomeScaling(np.zeros(1), exposure_scale=longest, hazard=hazard)

    def imputation_terms(self, data: Curves, y: np.ndarray) -> np.ndarray:
        """Each cause's cumulative hazard at the subject's time (White and Royston, 2009)."""
        assert data.followup is not None
        known = ~np.isnan(y)
        tables = [LifeTable.of(data.followup[known], y[known] == cause) for cause in range(1, int(y[known].max()) + 1)]
        return np.column_stack([np.interp(data.followup, *table.ramps(table.cumulative_hazard)) for table in tables])

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        total = self.mean(eta)
        before, within = (1 - y) * total, np.clip(y * total, 1e-300, 600)
        odds = (y > 0) * within / np.expm1(within)
        return (y > 0) * np.log(-np.expm1(-within)) - before, odds - before, odds * (1 - odds - within) - before

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """Whether the event has come by the time at which the cumulative hazard is `mean`."""
        return (level > np.exp(-mean)).astype(float)

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        level = Own(np.ones(1), np.zeros((1, _hazard(subjects.outcome_scaling).size)))
        y, offset = self.kernel_outcome(subjects, level)
        return [(y[0], offset[0])]

    def graph_inputs(self, subjects: Subjects, priors: Priors, start: OutcomeStart) -> tuple[Any, dict[str, Any]]:
        whole, last = _exposures(subjects)
        size = whole.shape[1]
        step_sd = np.full(size - 1, priors.baseline_sd)
        inputs = SurvivalInputs(pad(_log_lengths(subjects)), pad(last).T, pad(whole, 1.0).T, random_walk(size), step_sd)
        return inputs, {"baseline_steps": np.zeros(size - 1)}

    def graph_variables(self, inputs: SurvivalInputs, slopes: Array) -> Own:
        import pymc as pm

        steps = pm.Normal("baseline_steps", 0, inputs.baseline_sd)
        return Own(np.ones(1), inputs.baseline_walk.reshape((-1, inputs.baseline_sd.size)) @ steps)

    def own_names(self) -> tuple[str, ...]:
        return ("baseline_steps",)

    def own_draws(self, values: dict[str, np.ndarray], n: int, inputs: Any) -> Own:
        steps = values["baseline_steps"]
        return Own(np.ones(n), steps @ random_walk(steps.shape[1] + 1).T)

    def graph_outcome(self, inputs: SurvivalInputs, own: Own, y: Array) -> tuple[Array, Array]:
        import pytensor.tensor as pt

        baseline, shape = pt.exp(own.extra), (inputs.baseline_sd.size + 1, -1)
        cumulative = baseline @ inputs.whole_exposure.reshape(shape)
        share = baseline @ inputs.last_exposure.reshape(shape) / cumulative
        return pt.where(y > 0, share, y), pt.log(cumulative)

    def graph_constant(self, inputs: SurvivalInputs, y: Array, dispersion: Array) -> Array:
        return -y * inputs.log_lengths

    def log_prior(self, draws: Own, priors: Priors, scaling: OutcomeScaling) -> dict[str, np.ndarray]:
        return {"regression": normal_log_density(np.diff(draws.extra) / priors.baseline_sd)}

    def draw_prior(self, subjects: Subjects, priors: Priors, n: int, rng: np.random.Generator) -> Own:
        size = _hazard(subjects.outcome_scaling).size
        return Own(np.ones(n), rng.normal(0, priors.baseline_sd, (n, size - 1)) @ random_walk(size).T)

    def cumulative_hazards(self, extra: np.ndarray, time: np.ndarray, scaling: OutcomeScaling) -> np.ndarray:
        """Those of the baseline at standardised times, (draw, time, cause)."""
        return (np.exp(extra) @ _hazard(scaling).exposure(time).T)[..., None]

    def simulate_times(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standardised times, rounded up to observed ones, and their causes, 0 if censored; (draw, subject)."""
        grid = np.r_[0.0, np.unique(subjects.followup[~np.isnan(subjects.y)])]
        latent, needed = np.empty(eta.shape), rng.standard_exponential(eta.shape) / self.mean(eta)
        for draw, extra in enumerate(draws.extra):
            for cause, hazard in enumerate(self.cumulative_hazards(extra[None], grid, subjects.outcome_scaling)[0].T):
                latent[draw, :, cause] = np.interp(needed[draw, :, cause], hazard, grid, right=np.inf)
        first = np.r_[grid, np.inf][np.searchsorted(grid, latent.min(axis=2))]
        leaving = _censoring_times(subjects, len(eta), rng)
        return np.minimum(first, leaving), np.where(first <= leaving, 1 + latent.argmin(axis=2), 0)

    def variables(self, fitted: Reported) -> Variables:
        followup = np.linspace(0, 1, 21)[1:]
        cumulative = self.cumulative_hazards(fitted.own.extra, followup, fitted.scaling)[..., 0] * np.exp(fitted.level)
        times = (fitted.landmark or 0.0) + followup * fitted.scaling.exposure_scale
        return Variables({"baseline_survival": (("followup",), np.exp(-cumulative))}, {"followup": times})

    def kernel_outcome(self, subjects: Subjects, draws: Own) -> tuple[np.ndarray, np.ndarray]:
        cumulative, last = (np.exp(draws.extra) @ part.T for part in _exposures(subjects))
        return subjects.y * last / cumulative, np.log(cumulative)

    def log_likelihood(self, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
        """An event's chance becomes a density, per unit of time."""
        return super().log_likelihood(subjects, draws, eta, root) - subjects.y * _log_lengths(subjects)

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Whether an event is seen before censoring."""
        hazard = _hazard(subjects.outcome_scaling)
        times, position = np.unique(_censoring_times(subjects, len(eta), rng), return_inverse=True)
        cumulative = np.exp(draws.extra) @ hazard.exposure(hazard.last_seen(times)).T
        eta = eta + np.log(np.take_along_axis(cumulative, position, axis=1))[..., None]
        return super().simulate(subjects, draws, eta, level, rng)
