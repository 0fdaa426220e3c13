"""An outcome whose likelihood is a user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from misfit_bayes.engine.arithmetic import unflatten
from misfit_bayes.families.function import FunctionFamily
from misfit_bayes.families.records import Array, Maths, OutcomeScaling, Own, Subjects
from misfit_bayes.families.user import rough
from misfit_bayes.priors import Prior, Priors
from misfit_bayes.terms.base import Arrays, Given, OutcomeStart, Reported, Term, Variables
from misfit_bayes.terms.gaussian import add_sd, total_variance

# The number of nodes; how far they must reach, in sds of eta given the visits; and within how many sds of the
# integrand they are evenly spaced. The first suits an integrand that is nearly normal.
RULES = np.array([[8, 0, 100], [11, 5, 2.5], [31, 6, 2.5], [75, 7, 2.5]])
RESIDUAL = "eta_residual"
_CLEAR_SPREAD = 4.0  # A likelihood-ratio statistic that an outcome without any passes in 2% of data sets.


def _residual_prior(priors: Priors) -> Prior:
    return Prior.of("eta_residual_sd", "chi", priors.residual_scale, df=1)


def _units(scaling: OutcomeScaling) -> np.ndarray:
    return np.array([scaling.eta_centre, scaling.eta_scale])


@dataclass(frozen=True, eq=False)
class FunctionTerm(Term):
    """`extra` is the flat vector of the function's named variables. `rough_extra` places the integral's nodes.

    eta gets a residual only if the outcome shows a normal spread that the function's own variables can't make; `spread`
    is then about its variance, and that one's error. Elsewhere the data could not tell a residual from those variables,
    nor could beta gain by standing in for one.
    """

    family: FunctionFamily
    rough_extra: Array = None
    spread: tuple[float, float] | None = None

    def rows(self, subjects: Subjects) -> Arrays:
        """Of the subjects who have an outcome: `FunctionFamily.seen`, and the eta at which each one's is likeliest."""
        seen, scaling = self.family.seen(subjects.y, subjects.columns), subjects.outcome_scaling
        distinct, position = np.unique(seen, axis=1, return_inverse=True)
        centre = scaling.eta_centre if scaling.eta_scale == 1 else distinct[0]
        found = rough.peaks(self.family.traced, distinct, self.rough_extra, centre, 12 * scaling.eta_scale)
        peak = ((found - scaling.eta_centre) / scaling.eta_scale)[position]
        return {
            "seen": seen,
            "peak": peak,
            "with_outcome": np.flatnonzero(~np.isnan(subjects.y)),
            "eta_units": _units(scaling),
        }

    def log_likelihood(self, maths: Maths, rows: Arrays, own: Own, given: Given) -> Array:
        """In PyTensor only."""
        traced, known = self.family.traced, rows["with_outcome"]
        y, *columns = (rows["seen"][row] for row in range(1 + len(traced.columns)))

        def integral(mean: Array, variance: Array, y: Array, peak: Array, *columns: Array) -> Array:
            return traced.integral(
                y, mean, variance, own.extra, peak, given.nodes, rows["eta_units"], *columns
            ).log_value

        moments = given.mean[0, known], given.covariance[0, known]
        terms = maths.average(integral, *moments, y, rows["peak"], *columns, subjects=known)
        return given.mean[0].zeros_like()[known].set(terms)

    def rule(self, n_predictors: int, resolution: int) -> np.ndarray:
        return RULES[resolution]

    @property
    def in_one_pass(self) -> bool:
        return False

    def near(self, start: OutcomeStart, priors: Priors) -> "FunctionTerm":
        traced, scaling, spread = self.family.traced, start.subjects.outcome_scaling, None
        if priors.residual_scale:
            seen, eta = self.family.seen(start.subjects.y, start.subjects.columns), scaling.eta_scale * start.eta
            variance, statistic = rough.normal_spread(traced, seen, scaling.eta_centre + eta, scaling.eta_scale)
            spread = (variance, variance / np.sqrt(statistic)) if statistic > _CLEAR_SPREAD else None
        return FunctionTerm(self.family, traced.constrain(start.dispersion)[1], spread)

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        return {RESIDUAL: _residual_prior(priors)} if self.spread else {}

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        point = self.family.traced.unflatten(rough.dispersion)
        return (total_variance(rough, *self.spread), point | {RESIDUAL: np.zeros(1)}) if self.spread else ({}, point)

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.family.outline.shapes)

    def add_variables(self, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
        self.family.traced.call(self.family.traced.eta.type())
        if self.spread:
            add_sd(RESIDUAL, add_prior, data, slopes)

    def own(self, model: Any, data: Arrays) -> Own:
        import pytensor.tensor as pt

        extra = pt.concatenate([pt.zeros(0), *(model[name].ravel() for name in self.names)])
        return Own(np.ones(1), extra, model[RESIDUAL] if self.spread else np.zeros(0))

    def log_prior(self, draws: Own, subjects: Subjects, priors: Priors) -> Arrays:
        terms, prior = {}, _residual_prior(priors)
        if self.names and self.family.can_compute:
            terms["outcome_parameters"] = np.array([self.family.traced.log_prior(extra) for extra in draws.extra])
        return terms | ({prior.group: prior.log_density(draws.residual_sd)} if draws.residual_sd.size else {})

    def variables(self, fitted: Reported) -> Variables:
        variables, shapes = super().variables(fitted), self.family.outline.shapes
        for (name, shape), part in zip(shapes.items(), unflatten(fitted.own.extra, list(shapes.values())), strict=True):
            dims = tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
            variables.arrays[name] = (dims, part)
            variables.coords.update(zip(dims, map(np.arange, shape), strict=True))
        return variables

    def start_terms(self, subjects: Subjects, eta: np.ndarray) -> tuple[Any, Array, Array]:
        """The "dispersion" is the unconstrained point of the function's variables."""
        seen, scaling = self.family.seen(subjects.y, subjects.columns), subjects.outcome_scaling
        eta, step = scaling.eta_centre + scaling.eta_scale * eta, 0.1
        point = rough.fit_parameters(self.family.traced, seen, eta)[0]
        around = eta + scaling.eta_scale * step * np.c_[[-1, 0, 1]]
        below, at, above = self.family.traced.log_density(
            seen[0], around, self.family.traced.constrain(point)[1], *seen[1:]
        )
        slope, bend = np.nan_to_num(
            [(above - below) / (2 * step), (above - 2 * at + below) / step**2], posinf=0, neginf=0
        )
        return point, slope, np.minimum(bend, -np.abs(bend).mean() / 10)

    def _integrals(self, subjects: Subjects, mean: np.ndarray, sd: np.ndarray, draws: Own) -> Any:
        """Each draw's `Integral` for the subjects who have an outcome, on a fine rule."""
        rows = FunctionTerm(self.family, draws.extra[0]).rows(subjects)
        (y, *columns), rule = rows["seen"], (rows["peak"], RULES[3], rows["eta_units"])
        for centre, spread, extra in zip(mean, sd, draws.extra, strict=True):
            yield self.family.traced.integrate(y, centre, spread**2, extra, *rule, *columns)

    def log_outcome(self, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
        known, result = ~np.isnan(subjects.y), np.zeros(eta.shape[:2])
        sd = np.linalg.norm(root[:, known, 0], axis=2)
        integrals = self._integrals(subjects, eta[:, known, 0], sd, draws)
        result[:, known] = [log_value for log_value, _, _ in integrals]
        return result

    def draw_predictor(
        self, subjects: Subjects, draws: Own, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """On the rule's nodes, since the density need not be log-concave: pick one, and a point in its cell."""
        drawn, everyone = np.empty(mean.shape), np.arange(mean.shape[1])
        for row, (_, eta, weights) in zip(drawn, self._integrals(subjects, mean, sd, draws), strict=True):
            totals = weights.cumsum(axis=0)
            node = (totals < rng.random(len(row)) * totals[-1]).sum(axis=0)
            row[:] = eta[node, everyone] + rng.uniform(-0.5, 0.5, len(row)) * np.gradient(eta, axis=0)[node, everyone]
        return (drawn - mean) / np.sqrt(sd**2 + 1e-12)

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Zero for a subject without an outcome, who may lack the columns too."""
        known, scaling, drawn = ~np.isnan(subjects.y), subjects.outcome_scaling, np.zeros(eta.shape[:2])
        eta = np.ascontiguousarray(scaling.eta_centre + scaling.eta_scale * eta[:, known, 0])
        drawn[:, known] = self.family.traced.draw(eta, draws.extra, rng, *self.family.columns(subjects.columns, known))
        return drawn
