"""Ordered levels under proportional odds: the log odds of a level above the k-th are eta - cutpoint k.

In the joint model eta holds the intercept, so the first cutpoint is zero, and the gaps between them are half-normal.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import MAX_LEVELS
from misfit_bayes.families.base import Family
from misfit_bayes.families.binary import Binary
from misfit_bayes.families.coding import Coding, as_levels, order_cautions
from misfit_bayes.families.records import (
    Array,
    GivenVisits,
    OutcomeScaling,
    OutcomeStart,
    Own,
    PredictorSamples,
    Reported,
    Subjects,
    Terms,
    Variables,
    normal_log_density,
)
from misfit_bayes.families.regression import Maximum, Outcome, Regression
from misfit_bayes.kernel.blocks import log_outcome_density
from misfit_bayes.numerics.rejection import draw_log_concave
from misfit_bayes.numerics.rounding import snap
from misfit_bayes.numerics.samples import N_SAMPLES, summarise
from misfit_bayes.parallel import stream
from misfit_bayes.priors import Priors

_FAR = 300.0  # Stands for the infinite cutpoints beyond the lowest and highest levels.


def _crude_cutpoints(y: np.ndarray) -> np.ndarray:
    counts = np.bincount(y[~np.isnan(y)].astype(int))
    return special.logit(np.cumsum(counts)[:-1] / counts.sum())


def _bounds(cutpoints: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cutpoints below and above each outcome. Both arguments have the same axes before their last."""
    far = np.full((*cutpoints.shape[:-1], 1), _FAR)
    edges, level = np.concatenate([-far, cutpoints, far], axis=-1), np.nan_to_num(y).astype(int)
    return np.take_along_axis(edges, level, axis=-1), np.take_along_axis(edges, level + 1, axis=-1)


def _terms(lower: np.ndarray, upper: np.ndarray, eta: np.ndarray) -> Terms:
    """expit(upper - eta) - expit(lower - eta) is expit(upper - eta) expit(eta - lower) (1 - exp(lower - upper))."""
    over, under = special.expit(eta - upper), special.expit(lower - eta)
    value = special.log_expit(upper - eta) + special.log_expit(eta - lower) + np.log(-np.expm1(lower - upper))
    return value, under - over, -over * (1 - over) - under * (1 - under)


class ProportionalOdds(Outcome):
    """The cutpoints are profiled out, as the baseline hazard is from Cox's model."""

    has_intercept = False

    @property
    def sample_size(self) -> float:
        return len(self.y) - self.y.max()

    def _by_cutpoint(self, cutpoints: np.ndarray, eta: np.ndarray) -> Terms:
        """The score and information of the cutpoints, and each subject's information between them and eta."""
        (lower, upper), levels = _bounds(cutpoints, self.y), np.eye(len(cutpoints) + 1)[self.y.astype(int)]
        below, above = levels[:, 1:], levels[:, :-1]  # (subject, cutpoint): whether it bounds the subject's level.
        over, under, pull = special.expit(eta - upper), special.expit(lower - eta), 1 / np.expm1(upper - lower)
        mixed = above * (over * (1 - over))[:, None] + below * (under * (1 - under))[:, None]
        information = np.diag(mixed.sum(axis=0)) + ((above - below).T * pull * (1 + pull)) @ (above - below)
        return (over + pull) @ above - (under + pull) @ below, information + 1e-12 * np.eye(len(cutpoints)), -mixed

    def _cutpoints(self, eta: np.ndarray) -> np.ndarray:
        def log_likelihood(cutpoints: np.ndarray) -> float:
            return _terms(*_bounds(cutpoints, self.y), eta)[0].sum() if (np.diff(cutpoints) > 0).all() else -np.inf

        cutpoints = _crude_cutpoints(self.y) * np.sqrt(1 + 0.35 * eta.var()) + eta.mean()
        for _ in range(50):
            score, information, _ = self._by_cutpoint(cutpoints, eta)
            step, before = np.linalg.solve(information, score), log_likelihood(cutpoints)
            while np.abs(step).max() > 1e-9 and not log_likelihood(cutpoints + step) >= before:
                step /= 2
            if not np.abs(step).max() > 1e-9:
                break
            cutpoints = cutpoints + step
        return cutpoints

    def residuals(self, design: np.ndarray, coefficients: np.ndarray, dispersion: float) -> np.ndarray:
        eta = design @ coefficients[0]
        return _terms(*_bounds(self._cutpoints(eta), self.y), eta)[1][:, None]

    def derivatives(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float = 1.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        eta = design @ coefficients[0]
        cutpoints = self._cutpoints(eta)
        value, slope, bend = _terms(*_bounds(cutpoints, self.y), eta)
        _, information, mixed = self._by_cutpoint(cutpoints, eta)
        shared = mixed.T @ design
        profiled = (design.T * -bend) @ design - shared.T @ np.linalg.solve(information, shared)
        return value.sum(), design.T @ slope, profiled

    def baseline(self, design: np.ndarray, fit: Regression) -> np.ndarray:
        """A row of cutpoints, and then their covariance given the coefficients."""
        eta = design @ fit.coefficients[0]
        cutpoints = self._cutpoints(eta)
        return np.vstack([cutpoints, np.linalg.inv(self._by_cutpoint(cutpoints, eta)[1])])

    def maximise(self, basis: np.ndarray) -> Maximum:
        return self.newton(basis, np.zeros((1, basis.shape[1])), 1.0)


class OrdinalInputs(NamedTuple):
    gap_scale: Array


def _gap_scale(priors: Priors) -> float:
    return 2 * priors.intercept_sd


def _from_gaps(gaps: np.ndarray) -> Own:
    return Own(np.ones(len(gaps)), np.cumsum(np.pad(gaps, ((0, 0), (1, 0))), axis=1))


class Ordinal(Binary):
    """`extra` holds the cutpoints. `terms` and the kernel's likelihood are those of one split of the levels."""

    name = graph_name = "ordinal"
    effect_scale = "log odds ratio of a higher level"
    model_description = "a proportional odds regression"
    regression = ProportionalOdds
    one_pass = False
    predicts_levels = True
    prevalence_shift = Family.prevalence_shift

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        coding = as_levels(data, values, self.name, most=MAX_LEVELS)
        return coding._replace(meaning=f"The levels are {' < '.join(map(repr, coding.levels))}.")

    def cautions(self, data: Curves) -> list[str]:
        return order_cautions(data)

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        return OutcomeScaling(snap(-_crude_cutpoints(y)[:1]))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def example(self, level: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.searchsorted([-1.5, 0.0, 1.0], mean + special.logit(level)).astype(float)

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        """The most even split."""
        y, cutpoints = subjects.y, _crude_cutpoints(subjects.y)
        split = np.abs(cutpoints).argmin()
        return [(np.where(np.isnan(y), np.nan, y > split), subjects.offset + cutpoints[0] - cutpoints[split])]

    def graph_inputs(self, subjects: Subjects, priors: Priors, start: OutcomeStart) -> tuple[Any, dict[str, Any]]:
        gaps = np.diff(_crude_cutpoints(subjects.y))
        return OrdinalInputs(np.full(len(gaps), _gap_scale(priors))), {"cutpoint_gaps": np.log(gaps)}

    def graph_variables(self, inputs: OrdinalInputs, slopes: Array) -> Own:
        import pymc as pm
        import pytensor.tensor as pt

        return Own(np.ones(1), pt.concatenate([[0.0], pm.HalfNormal("cutpoint_gaps", inputs.gap_scale)]).cumsum())

    def own_names(self) -> tuple[str, ...]:
        return ("cutpoint_gaps",)

    def own_draws(self, values: dict[str, np.ndarray], n: int, inputs: Any) -> Own:
        return _from_gaps(values["cutpoint_gaps"])

    def graph_log_likelihood(self, inputs: OrdinalInputs, own: Own, given: GivenVisits) -> Array:
        """The difference of two binary integrals, taken in the tail where both are small."""
        import pytensor.tensor as pt

        known = ~pt.isnan(given.y)
        edges, level = pt.concatenate([[-_FAR], own.extra, [_FAR]]), pt.where(known, given.y, 0).astype("int64")
        lower, upper = edges[level], edges[level + 1]
        above = 2 * given.mean[0] < lower + upper
        split = given._replace(y=above.astype("float64"))
        near, far = (
            Binary.graph_log_likelihood(self, inputs, own, split._replace(mean=given.mean - cutpoint))
            for cutpoint in (pt.where(above, lower, upper), pt.where(above, upper, lower))
        )
        return pt.where(known, near + pt.log1mexp(far - near), 0.0)

    def log_prior(self, draws: Own, priors: Priors, scaling: OutcomeScaling) -> dict[str, np.ndarray]:
        return {"regression": normal_log_density(np.diff(draws.extra) / _gap_scale(priors))}

    def draw_prior(self, subjects: Subjects, priors: Priors, n: int, rng: np.random.Generator) -> Own:
        return _from_gaps(np.abs(rng.normal(0, _gap_scale(priors), (n, int(np.nanmax(subjects.y)) - 1))))

    def variables(self, fitted: Reported) -> Variables:
        """As in R's polr, the cutpoints take the intercept's place. Each is named for the level below it."""
        cutpoints = fitted.own.extra - fitted.intercept
        return Variables({"cutpoint": (("level_below",), cutpoints)}, {"level_below": np.array(fitted.levels[:-1])})

    def log_likelihood(self, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
        mean, variance = eta[..., 0], (root**2).sum(axis=(2, 3))
        lower, upper = _bounds(draws.extra, np.broadcast_to(subjects.y, mean.shape))
        above = 2 * mean < lower + upper
        near, far = (
            log_outcome_density(self.kernel_code, above * 1.0, mean - cutpoint, variance, draws.dispersion)
            for cutpoint in (np.where(above, lower, upper), np.where(above, upper, lower))
        )
        return np.where(np.isnan(subjects.y), 0.0, near + np.log(-np.expm1(far - near)))

    def draw_predictor(
        self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray, draws: Own, subjects: Subjects,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        lower, upper, mean, sd = (part.ravel() for part in (*_bounds(draws.extra, y), mean, sd))

        def log_density(z: np.ndarray, at: Any) -> Terms:
            value, slope, bend = _terms(lower[at], upper[at], mean[at] + sd[at] * z)
            return value - z * z / 2, sd[at] * slope - z, 1 - sd[at] ** 2 * bend

        return draw_log_concave(log_density, 1 / (sd + 1e-12), rng).reshape(y.shape)

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return (eta + special.logit(level)[..., None] > draws.extra[:, None]).sum(axis=2)

    def pooled_own(self, dispersion: float, baseline: np.ndarray) -> Own:
        """Taken as independent of the coefficients, which is nearly so with centred predictors."""
        errors = stream(0).standard_normal((N_SAMPLES, baseline.shape[1])) @ np.linalg.cholesky(baseline[1:]).T
        return Own(np.ones(N_SAMPLES), np.sort(baseline[0] + errors, axis=1))

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        """A row for each subject and level."""
        at_most = special.expit(samples.own.extra[:, None] - samples.eta)
        return summarise(np.diff(at_most, axis=2, prepend=0, append=1), prob).reshape(-1, 3)
