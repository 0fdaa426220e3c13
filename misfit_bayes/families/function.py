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
from misfit_bayes.families.records import POSTERIOR_NAMES, OutcomeScaling, PredictorSamples, Subjects
from misfit_bayes.families.user import rough
from misfit_bayes.numerics.samples import summarise

if TYPE_CHECKING:
    from misfit_bayes.families.user.traced import Traced

_TAKEN = (
    *POSTERIOR_NAMES, "beta", "mean", "noise_sd", "level", "rise", "outcome", "visits", "likelihood", "decay",
    "loading_pivots", "loading_entries", "mean_coefficients", "noise", "score_shift", "beta_scale", "beta_detail_scale",
    "beta_coefficients", "linear_coefficients", "visit_weights", "censored_depths", "covariate_slopes", "covariate_sd",
    "unequal_noise",
)  # fmt: skip


class Outline(NamedTuple):
    """What a saved fit keeps of the function: whether the outcome is discrete, and each variable's shape."""

    discrete: bool
    shapes: dict[str, tuple[int, ...]]


@dataclass(eq=False)
class FunctionFamily(Family):
    """`function` is None in a fit that was loaded without it, which has the `probe` from its file."""

    function: Callable[..., Any] | None
    outline: Outline
    saved_probe: list[float] | None = None

    name = "function"
    built_in = False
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

    @property
    def key(self) -> str:
        return self.traced.key

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "traced"}

    def columns(self, columns: Mapping[str, np.ndarray], chosen: Any = slice(None)) -> list[np.ndarray]:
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

    def seen(self, y: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """As `rough` takes it, for the subjects who have an outcome."""
        return np.array([y[~np.isnan(y)], *self.columns(columns, ~np.isnan(y))])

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
        seen, y = self.seen(y, data.columns)[:, order], y[known][order]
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
        seen, scaling = self.seen(subjects.y, subjects.columns), subjects.outcome_scaling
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

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        """Outcomes are simulated, so their interval has a Monte Carlo error, as has a mean without a formula."""
        eta, extra, formula = samples.eta[..., 0] + samples.residual, samples.own.extra, self.traced.mean
        if formula is None and interval == "mean":
            raise InputError("PyMC has no formula for the mean of this distribution. Use interval='outcome'.")
        columns, draws = self.columns(samples.columns), zip(eta, extra, strict=True)
        means = None if formula is None else np.array([formula(*each, *columns) for each in draws])
        if means is not None and interval == "mean":
            return summarise(means, prob)
        result = summarise(self.traced.draw(eta, extra, np.random.default_rng(0), *columns), prob)
        if means is not None:
            result[:, 0] = means.mean(axis=0)
        return result
