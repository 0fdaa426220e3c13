"""Counts and gamma outcomes, whose spread about their mean is estimated.

What the visits miss of a curve adds a normal error to eta. If the outcome varies more than its distribution allows, or
with other tails, a fit bends beta until the curves make up the difference. So a subject's true mean is exp(eta) times a
gamma factor, times a log-normal one, and for counts perhaps times zero. The log-normal one is a residual on eta.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.families.log_link import NegativeBinomial, excess_variation
from misfit_bayes.families.records import Array, Maths, Own, Subjects
from misfit_bayes.priors import Prior, Priors
from misfit_bayes.terms.base import Arrays, Given, OutcomeStart, Reported, Term, Variables
from misfit_bayes.terms.gaussian import add_sd, total_variance

SHARE, SPREAD, ZEROS = "residual_odds", "extra_spread", "zero_odds"
_SHARE = Prior.of("eta_residual_sd", "normal", 2.0)  # Of log odds. The share is then about uniform.
_ZEROS = Prior.of("extra_zeros", "normal", 2.0, -2.0)
_CLEAR_ZEROS = 2.0  # Standard errors. A share that is not needed costs only time.
_LEAST_VARIATION = 1e-6  # Beyond this, the negative binomial's density loses its digits.


def _log_variation(draws: Own) -> np.ndarray:
    """log(1 + the squared coefficient of variation of the two factors), in which they add up."""
    return np.log1p(1 / draws.dispersion) + draws.residual_variance


@dataclass(frozen=True, eq=False)
class ShapeTerm(Term):
    """For a gamma outcome.

    The variable "dispersion" is the shape that would give the whole variance, and is what is reported. A share of that
    variance is moved to the residual.
    """

    has_residual: bool = False

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("dispersion", SHARE)[: 1 + self.has_residual]

    def near(self, start: OutcomeStart, priors: Priors) -> Term:
        return replace(self, has_residual=priors.residual_scale > 0)

    def _like(self, draws: Own) -> "ShapeTerm":
        """The term that gave these draws."""
        return replace(self, has_residual=bool(draws.residual_sd.size))

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        found = {
            "dispersion": Prior.of("outcome_shape", "log_normal", priors.log_shape_sd, priors.log_shape_mean),
            SPREAD: Prior.of("extra_dispersion", "chi", priors.residual_scale, df=1),
        }
        return {name: (found | {SHARE: _SHARE, ZEROS: _ZEROS})[name] for name in self.names}

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        return {}, dict.fromkeys(self.names, np.zeros(1))

    def own(self, model: Any, data: Arrays) -> Own:
        if not self.has_residual:
            return super().own(model, data)
        whole = model[SPREAD] ** 2 if SPREAD in self.names else np.log1p(1 / model["dispersion"])
        odds, zeros = np.exp(model[SHARE]), 1 / (1 + np.exp(-model[ZEROS])) if ZEROS in self.names else np.zeros(0)
        return Own(1 / np.expm1(whole / (1 + odds) + _LEAST_VARIATION), zeros, np.sqrt(whole * odds / (1 + odds)))

    def variance(self, dispersion: Array) -> Array:
        return np.log1p(1 / dispersion)

    def log_prior(self, draws: Own, subjects: Subjects, priors: Priors) -> Arrays:
        whole = _log_variation(draws)
        values = {
            "dispersion": 1 / np.expm1(whole),
            SPREAD: np.sqrt(whole),
            SHARE: special.logit(draws.residual_sd**2 / whole[:, None]),
            ZEROS: special.logit(draws.extra),
        }
        own = self._like(draws).priors(subjects, priors)
        return {prior.group: prior.log_density(values[name]) for name, prior in own.items()}

    def variables(self, fitted: Reported) -> Variables:
        variation = np.expm1(_log_variation(fitted.own))
        found = super().variables(fitted._replace(own=Own(1 / variation, fitted.own.extra)))
        if SPREAD in (names := self._like(fitted.own).names):
            found.arrays["extra_dispersion"] = ((), variation)
        if ZEROS in names:
            found.arrays["extra_zeros"] = ((), fitted.own.extra[:, 0])
        return found


@dataclass(frozen=True, eq=False)
class CountTerm(ShapeTerm):
    """For a negative binomial. If the counts show `extra_zeros`, `extra` is the share that is zero whatever eta is."""

    extra_zeros: bool = False

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return super().names + (ZEROS,) * self.extra_zeros

    def near(self, start: OutcomeStart, priors: Priors) -> Term:
        y, mean = start.subjects.y, self.family.mean(start.eta)
        excess = excess_variation(y, mean) + _LEAST_VARIATION
        chances = (1 + excess * mean) ** (-1 / excess)
        clear = np.sum((y == 0) - chances) > _CLEAR_ZEROS * np.sqrt(1 + chances @ (1 - chances))
        return self._with(priors.residual_scale > 0, bool(priors.residual_scale and clear))

    def _with(self, has_residual: bool, extra_zeros: bool) -> "CountTerm":
        return type(self)(NegativeBinomial() if has_residual else self.family, has_residual, extra_zeros)

    def _like(self, draws: Own) -> "CountTerm":
        return self._with(bool(draws.residual_sd.size), bool(draws.extra.size))

    def rows(self, subjects: Subjects) -> Arrays:
        rows = super().rows(subjects)
        return rows | {"is_zero": 1.0 * (rows["y"][0] == 0)}

    def log_likelihood(self, maths: Maths, rows: Arrays, own: Own, given: Given) -> Array:
        plain = super().log_likelihood(maths, rows, own, given)
        if not self.extra_zeros:
            return plain
        plain += maths.log(1 - own.extra[0])
        return maths.where(rows["is_zero"], maths.log(own.extra[0] + maths.exp(plain * rows["is_zero"])), plain)

    @property
    def in_one_pass(self) -> bool:
        return not self.extra_zeros

    def log_outcome(self, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
        return Term.log_outcome(self._like(draws), subjects, draws, eta, root)

    def draw_predictor(
        self, subjects: Subjects, draws: Own, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """An extra zero says nothing of eta."""
        drawn = Term.draw_predictor(self._like(draws), subjects, draws, mean, sd, rng)
        if not draws.extra.size:
            return drawn
        chance = np.exp(self.log_outcome(subjects, draws, mean[..., None], sd[..., None, None]))
        is_extra = (subjects.y == 0) & (rng.random(mean.shape) * chance < draws.extra)
        return np.where(is_extra, rng.standard_normal(mean.shape), drawn)


class PoissonTerm(CountTerm):
    """A negative binomial too, but with a prior that allows for no variation at all, on the root of its log."""

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (SPREAD, *super().names[1:]) if self.has_residual else ()

    def start_terms(self, subjects: Subjects, eta: np.ndarray) -> tuple[Any, Array, Array]:
        """Those of a negative binomial. The "dispersion" is the `excess_variation`."""
        mean = self.family.mean(eta)
        excess = excess_variation(subjects.y, mean)
        return excess, (subjects.y - mean) / (1 + excess * mean), -mean / (1 + excess * mean)

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        y, mean = rough.subjects.y, self.family.mean(rough.eta)
        if self.extra_zeros:
            y, mean = y[y > 0], mean[y > 0] * y[y > 0].sum() / mean[y > 0].sum()
        usual = np.log1p(excess_variation(y, mean))
        arrays = total_variance(rough, usual, ((usual + 1 / mean) ** -2.0).sum() ** -0.5)
        return arrays if self.has_residual else {}, super().start(subjects, rough)[1]

    def add_variables(self, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
        if self.has_residual:
            add_sd(SPREAD, add_prior, data, slopes)
        for name in self.names[1:]:
            add_prior(name)
