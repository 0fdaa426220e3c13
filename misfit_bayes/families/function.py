"""An outcome whose distribution given eta is a user's function, with any parameters of its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.display import counted, format_number
from misfit_bayes.errors import InputError
from misfit_bayes.families.base import Family
from misfit_bayes.families.coding import Coding, order_cautions, refuse
from misfit_bayes.families.records import (
    POSTERIOR_NAMES,
    Array,
    GivenVisits,
    OutcomeScaling,
    OutcomeStart,
    Own,
    PredictorSamples,
    Reported,
    Subjects,
    Variables,
)
from misfit_bayes.families.user import rough
from misfit_bayes.numerics.samples import summarise
from misfit_bayes.priors import Priors

if TYPE_CHECKING:
    from misfit_bayes.families.user.traced import Traced

# The number of nodes; how far they must reach, in sds of eta given the visits; and within how many sds of the
# integrand they are evenly spaced. The first suits an integrand that is nearly normal.
RULES = np.array([[8, 0, 100], [11, 5, 2.5], [31, 6, 2.5], [75, 7, 2.5]])
_TAKEN = (
    *POSTERIOR_NAMES, "beta", "mean", "noise_sd", "level", "rise", "outcome", "visits", "likelihood", "decay",
    "loading_pivots", "loading_entries", "mean_coefficients", "noise", "score_shift", "beta_scale", "beta_detail_scale",
    "beta_coefficients", "linear_coefficients", "visit_weights", "covariate_slopes", "covariate_sd",
)  # fmt: skip


class FunctionInputs(NamedTuple):
    """The subjects who have an outcome, the standardised eta at which each one's is likeliest, and eta's units.

    `columns` has those subjects' values of each column that the function reads, in turn.
    """

    known: Array
    peak: Array
    eta_units: Array
    columns: Array


class Outline(NamedTuple):
    """What a saved fit keeps of the function: whether the outcome is discrete, and each variable's shape."""

    discrete: bool
    shapes: dict[str, tuple[int, ...]]


def _units(scaling: OutcomeScaling) -> np.ndarray:
    return np.array([scaling.eta_centre, scaling.eta_scale])


@dataclass(eq=False)
class FunctionFamily(Family):
    """`function` is None in a fit that was loaded without it, which has the `probe` from its file."""

    function: Callable[..., Any] | None
    outline: Outline
    saved_probe: list[float] | None = None

    name = "function"
    effect_scale = "difference in the linear predictor"
    model_description = "a distribution of our own specification, with a linear predictor"
    kernel_code = 0
    one_pass = False
    built_in = False
    regression = None
    takes_exposure = True

    def __post_init__(self) -> None:
        self.discrete = self.outline.discrete
        self.can_compute = self.function is not None

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "FunctionFamily":
        from misfit_bayes.families.user.traced import trace

        traced = trace(function)
        if taken := [name for name in traced.shapes if name in _TAKEN or "/" in name]:
            raise InputError(f"The name {listing(taken)} in the family's function can't be used in a fit. Rename it.")
        family = cls(function, Outline(traced.discrete, traced.shapes))
        family.traced = traced  # Now, while the function's global variables are as they were.
        return family

    @cached_property
    def traced(self) -> "Traced":
        self.check_computable()
        assert self.function is not None
        from misfit_bayes.families.user.traced import trace

        return trace(self.function)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "traced"}

    @property
    def graph_name(self) -> str:  # type: ignore[override]
        return f"function_{self.traced.key}"

    def _columns(self, columns: Mapping[str, np.ndarray], chosen: Any = slice(None)) -> list[np.ndarray]:
        """Those that the function reads, for the chosen subjects."""
        for name in self.traced.columns:
            if name not in columns:
                raise InputError(f"The family's function reads {name!r}. Read the data with keep=[{name!r}].")
            if count := np.isnan(columns[name][chosen]).sum():
                raise InputError(
                    f"The family's function reads {name!r}, which is blank, absent or not a fitted level for "
                    f"{counted(count, 'subject')}. Fill it in, or remove those subjects."
                )
        return [np.ascontiguousarray(columns[name][chosen]) for name in self.traced.columns]

    def _seen(self, y: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """As `rough` takes it, for the subjects who have an outcome."""
        return np.array([y[~np.isnan(y)], *self._columns(columns, ~np.isnan(y))])

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        if self.discrete:
            refuse(data, data.outcome % 1 > 0, "discrete", "whole numbers")
        codes = [f"{level!r} as {code}" for code, level in enumerate(data.outcome_levels or ())]
        if codes and not self.discrete:
            raise InputError(
                f"{data.schema.outcome!r} holds categories, so the family's distribution must be discrete."
            )
        return Coding(data.outcome, meaning=f"It takes {', '.join(codes)}." if codes else "")

    def cautions(self, data: Curves) -> list[str]:
        if len(data.outcome_levels or ()) < 3:
            return []
        numbering = (
            f"The levels of {data.schema.outcome!r} that occur are numbered from 0, with no number for a level that no "
            "subject has. If the numbers matter to the likelihood, give the outcome as numbers."
        )
        return [*order_cautions(data), numbering]

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        known = ~np.isnan(y)
        order = np.argsort(y[known], kind="stable")
        seen, y = self._seen(y, data.columns)[:, order], y[known][order]
        exposure = np.ones(len(order)) if data.exposure is None else data.exposure[known][order]
        scaling = OutcomeScaling(np.zeros(1), exposure_scale=float(exposure.mean()))
        if not rough.is_location(self.traced, seen):
            level = rough.null_level(self.traced, seen, np.log(exposure / exposure.mean()))
            scaling = replace(scaling, eta_centre=round(level, 3))
        elif data.exposure is None:
            scaling = replace(scaling, eta_centre=float(y.mean()), eta_scale=float(y.std()))
        else:
            raise InputError("An exposure's log is added to eta, which needs a log link. Drop the exposure.")
        rough.check_finite(self.traced, seen, scaling.eta_centre, scaling.eta_scale, data.schema.outcome)
        return scaling

    def probe(self, subjects: Subjects, extra: np.ndarray) -> list[float]:
        """A few log likelihoods and a log prior, by which a saved fit knows its function again."""
        seen, scaling = self._seen(subjects.y, subjects.columns), subjects.outcome_scaling
        y, *columns = np.ascontiguousarray(rough.at_quantiles(seen, np.array([0, 0.5, 1])))
        eta = scaling.eta_centre + scaling.eta_scale * np.outer([-1.0, 0.5], np.ones(3))
        terms = np.append(self.traced.log_density(y, eta, extra, *columns), self.traced.log_prior(extra))
        return np.nan_to_num(terms).tolist()

    def standardise(self, y: np.ndarray, scaling: OutcomeScaling) -> np.ndarray:
        return y

    def scaling_notes(self, scaling: OutcomeScaling) -> list[str]:
        if scaling.eta_scale == 1:
            return ["The priors take eta to be on a log or logit scale, where 1 is a large effect."]
        sd = format_number(scaling.eta_scale)
        return [f"eta is in the outcome's units, so the priors are scaled by its sd, {sd}."]

    def _peaks(self, seen: np.ndarray, extra: np.ndarray, scaling: OutcomeScaling) -> np.ndarray:
        distinct, position = np.unique(seen, axis=1, return_inverse=True)
        centre = scaling.eta_centre if scaling.eta_scale == 1 else distinct[0]
        found = rough.peaks(self.traced, distinct, extra, centre, 12 * scaling.eta_scale)
        return ((found - scaling.eta_centre) / scaling.eta_scale)[position]

    def start_terms(self, subjects: Subjects, eta: np.ndarray) -> tuple[Any, Array, Array]:
        """The "dispersion" is the unconstrained point of the function's variables."""
        seen, scaling = self._seen(subjects.y, subjects.columns), subjects.outcome_scaling
        eta, step = scaling.eta_centre + scaling.eta_scale * eta, 0.1
        point = rough.fit_parameters(self.traced, seen, eta)[0]
        around = eta + scaling.eta_scale * step * np.c_[[-1, 0, 1]]
        below, at, above = self.traced.log_density(seen[0], around, self.traced.constrain(point)[1], *seen[1:])
        slope, bend = np.nan_to_num(
            [(above - below) / (2 * step), (above - 2 * at + below) / step**2], posinf=0, neginf=0
        )
        return point, slope, np.minimum(bend, -np.abs(bend).mean() / 10)

    def graph_inputs(self, subjects: Subjects, priors: Priors, start: OutcomeStart) -> tuple[Any, dict[str, Any]]:
        known, scaling = np.flatnonzero(~np.isnan(subjects.y)), subjects.outcome_scaling
        seen = self._seen(subjects.y, subjects.columns)
        peaks = self._peaks(seen, self.traced.constrain(start.dispersion)[1], scaling)
        return FunctionInputs(known, peaks, _units(scaling), seen[1:].ravel()), self.traced.unflatten(start.dispersion)

    def integration_rule(self, n_predictors: int, resolution: int) -> np.ndarray:
        return RULES[resolution]

    def graph_variables(self, inputs: FunctionInputs, slopes: Array) -> Own:
        import pymc as pm
        import pytensor.tensor as pt

        self.traced.call(pt.dvector())
        model = pm.modelcontext(None)
        return Own(np.ones(1), pt.concatenate([pt.zeros(0), *(model[name].ravel() for name in self.own_names())]))

    def variable_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: start.shape for name, start in self.traced.unflatten(rough.first_point(self.traced)).items()}

    def own_names(self) -> tuple[str, ...]:
        return tuple(self.outline.shapes)

    def own_draws(self, values: dict[str, np.ndarray], n: int, inputs: Any) -> Own:
        return Own(np.ones(n), np.hstack([np.zeros((n, 0)), *(values[name] for name in self.own_names())]))

    def graph_log_likelihood(self, inputs: FunctionInputs, own: Own, given: GivenVisits) -> Array:
        import pytensor.tensor as pt

        y, mean, variance = (row[inputs.known] for row in (given.y, given.mean[0], given.covariance[0]))
        columns = [inputs.columns[k * y.size : (k + 1) * y.size] for k in range(len(self.traced.columns))]
        integral = self.traced.integral(
            y, mean, variance, own.extra, inputs.peak, given.nodes, inputs.eta_units, *columns
        )
        return pt.zeros_like(given.y)[inputs.known].set(integral.log_value)

    def log_prior(self, draws: Own, priors: Priors, scaling: OutcomeScaling) -> dict[str, np.ndarray]:
        if not self.outline.shapes or not self.can_compute:
            return {}
        return {"outcome_parameters": np.array([self.traced.log_prior(extra) for extra in draws.extra])}

    def draw_prior(self, subjects: Subjects, priors: Priors, n: int, rng: np.random.Generator) -> Own:
        return Own(np.ones(n), self.traced.draw_prior(n, rng))

    def variables(self, fitted: Reported) -> Variables:
        variables, shapes = super().variables(fitted), self.outline.shapes
        parts = np.split(fitted.own.extra, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()]), axis=1)
        for (name, shape), part in zip(shapes.items(), parts, strict=False):
            dims = tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
            variables.arrays[name] = (dims, part.reshape(len(part), *shape))
            variables.coords.update(zip(dims, map(np.arange, shape), strict=True))
        return variables

    def _integrals(self, subjects: Subjects, mean: np.ndarray, sd: np.ndarray, draws: Own) -> Any:
        """Each draw's `Integral` for the subjects who have an outcome, on a fine rule."""
        seen, scaling = self._seen(subjects.y, subjects.columns), subjects.outcome_scaling
        peaks = self._peaks(seen, draws.extra[0], scaling)
        for centre, spread, extra in zip(mean, sd, draws.extra, strict=True):
            yield self.traced.integrate(seen[0], centre, spread**2, extra, peaks, RULES[3], _units(scaling), *seen[1:])

    def log_likelihood(self, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
        known, result = ~np.isnan(subjects.y), np.zeros(eta.shape[:2])
        sd = np.linalg.norm(root[:, known, 0], axis=2)
        integrals = self._integrals(subjects, eta[:, known, 0], sd, draws)
        result[:, known] = [log_value for log_value, _, _ in integrals]
        return result

    def draw_predictor(
        self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray, draws: Own, subjects: Subjects,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        """On the rule's nodes, since the density need not be log-concave: pick one, and a point in its cell."""
        drawn, everyone = np.empty(y.shape), np.arange(y.shape[1])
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
        drawn[:, known] = self.traced.draw(eta, draws.extra, rng, *self._columns(subjects.columns, known))
        return drawn

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        """Outcomes are simulated, so their interval has a Monte Carlo error, as has a mean without a formula."""
        eta, extra, formula = np.ascontiguousarray(samples.eta[..., 0]), samples.own.extra, self.traced.mean
        if formula is None and interval == "mean":
            raise InputError("PyMC has no formula for the mean of this distribution. Use interval='outcome'.")
        columns, draws = self._columns(samples.columns), zip(eta, extra, strict=True)
        means = None if formula is None else np.array([formula(*each, *columns) for each in draws])
        if means is not None and interval == "mean":
            return summarise(means, prob)
        result = summarise(self.traced.draw(eta, extra, np.random.default_rng(0), *columns), prob)
        if means is not None:
            result[:, 0] = means.mean(axis=0)
        return result
