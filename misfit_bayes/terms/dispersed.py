"""Outcomes whose spread about their mean is estimated.

What the visits miss of a curve adds a normal error to eta. If the outcome's distribution lacks such an error of its
own, a fit inflates beta until the curves supply it. So counts and gamma outcomes get a normal residual on eta.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from misfit_bayes.families.log_link import Poisson
from misfit_bayes.families.records import Array, Maths, Own, Subjects
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.priors import Prior, Priors
from misfit_bayes.terms.base import Arrays, Given, OutcomeStart, Reported, Term, Variables

RESIDUAL = "eta_residual"
_HEAVY_KURTOSIS = 2.0  # In excess of 3. Normal errors reach it only if the subjects' variances differ vastly.
_SHARE_SD = 2.0  # Of the log odds of the share of a dispersion that is normal. The share is then about uniform.


def total_variance(rough: OutcomeStart, usual: float, error: float) -> Arrays:
    """The arrays that `add_sd` reads: eta's and the sd's variance together are about `usual`, give or take `error`."""
    sizes = {"usual_variance": np.full(1, usual), "variance_unit": np.full(1, 2 * error)}
    return {"score_covariance": rough.score_covariance, **sizes}


def add_sd(name: str, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
    """One that the data can hardly tell from what the visits miss; see `transforms.TotalVariance`."""
    hidden = (slopes @ data["score_covariance"] @ slopes.T)[0, 0]
    add_prior(name, hidden, data["usual_variance"], data["variance_unit"])


def residual_prior(priors: Priors) -> Prior:
    return Prior.of("eta_residual_sd", "chi", priors.residual_scale, df=1)


class GaussianTerm(Term):
    names = ("dispersion",)
    longest_newton_step = np.inf

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        return {"dispersion": Prior.of("outcome_sd", "chi", priors.outcome_scale, df=2)}

    def start_terms(self, subjects: Subjects, eta: np.ndarray) -> tuple[Any, Array, Array]:
        sd = max(float(np.std(subjects.y - eta)), 0.05)
        return sd, *self.family.terms(subjects.y, eta, sd)[1:]

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        usual, count = rough.dispersion**2, np.count_nonzero(~np.isnan(subjects.y))
        return total_variance(rough, usual, usual / np.sqrt(count)), {"dispersion": np.zeros(1)}

    def add_variables(self, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
        add_sd("dispersion", add_prior, data, slopes)

    def near(self, start: OutcomeStart, priors: Priors) -> Term:
        squares = (start.subjects.y - start.eta) ** 2
        excess = (squares**2).mean() / squares.mean() ** 2 - 3
        heavy = excess > max(_HEAVY_KURTOSIS, 4 * np.sqrt(24 / len(squares)))
        return EvenGaussianTerm(self.family) if heavy and priors.residual_scale else self


class EvenGaussianTerm(GaussianTerm):
    """For heavy tails: every subject gets the average variance of eta given the visits.

    With each one's own, a fit bends beta until the far-out outcomes belong to those whose visits miss most. A Student-t
    outcome would stop that too, but would no longer estimate the effect on the mean.
    """

    notes = (
        "The outcome has heavier tails than a normal distribution. So that far-out outcomes can't bend beta, the fit "
        "gives all subjects the same variance. Intervals for new outcomes still take the errors to be normal; consider "
        "a transform of the outcome, or another family.",
    )

    def rows(self, subjects: Subjects) -> Arrays:
        known = pad(1.0 * ~np.isnan(subjects.y))
        return super().rows(subjects) | {"share": known / known.sum()}

    def log_likelihood(self, maths: Maths, rows: Arrays, own: Own, given: Given) -> Array:
        even = 0 * given.mean + (given.covariance * rows["share"]).sum()
        return super().log_likelihood(maths, rows, own, given._replace(covariance=even))

    @property
    def in_one_pass(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class PoissonTerm(Term):
    has_residual: bool = False

    def near(self, start: OutcomeStart, priors: Priors) -> Term:
        return replace(self, has_residual=priors.residual_scale > 0)

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        return {RESIDUAL: residual_prior(priors)} if priors.residual_scale else {}

    def start_terms(self, subjects: Subjects, eta: np.ndarray) -> tuple[Any, Array, Array]:
        """Those of a negative binomial. The "dispersion" is the squared coefficient of variation beyond Poisson's."""
        mean = self.family.mean(eta)
        excess = Poisson.excess_variation(subjects.y, mean)
        return excess, (subjects.y - mean) / (1 + excess * mean), -mean / (1 + excess * mean)

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        if not self.has_residual:
            return {}, {}
        usual = np.log1p(rough.dispersion)
        error = ((usual + self.family.mean(-rough.eta)) ** -2.0).sum() ** -0.5
        return total_variance(rough, usual, error), {RESIDUAL: np.zeros(1)}

    def add_variables(self, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
        if self.has_residual:
            add_sd(RESIDUAL, add_prior, data, slopes)

    def own(self, model: Any, data: Arrays) -> Own:
        return Own(np.ones(1), np.zeros(0), model[RESIDUAL] if self.has_residual else np.zeros(0))

    def log_prior(self, draws: Own, subjects: Subjects, priors: Priors) -> Arrays:
        return {prior.group: prior.log_density(draws.residual_sd) for prior in self.priors(subjects, priors).values()}


def _log_variation(draws: Own) -> np.ndarray:
    """log(1 + the squared coefficient of variation of a subject's true mean), in which the two parts add up."""
    return np.log1p(1 / draws.dispersion) + draws.residual_variance


@dataclass(frozen=True, eq=False)
class ShapeTerm(Term):
    """For a gamma or negative binomial shape.

    The variable "dispersion" is the shape that would give the whole variance, and is what is reported. A share of that
    variance is moved from the family's own gamma distribution to the residual.
    """

    has_residual: bool = False

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("dispersion", RESIDUAL)[: 1 + self.has_residual]

    def near(self, start: OutcomeStart, priors: Priors) -> Term:
        return replace(self, has_residual=priors.residual_scale > 0)

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        shape = {"dispersion": Prior.of("outcome_shape", "log_normal", priors.log_shape_sd, priors.log_shape_mean)}
        return shape | ({RESIDUAL: Prior.of("eta_residual_sd", "normal", _SHARE_SD)} if priors.residual_scale else {})

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        return {}, dict.fromkeys(self.names, np.zeros(1))

    def own(self, model: Any, data: Arrays) -> Own:
        if not self.has_residual:
            return super().own(model, data)
        whole, odds = np.log1p(1 / model["dispersion"]), np.exp(model[RESIDUAL])
        return Own(1 / np.expm1(whole / (1 + odds)), np.zeros(0), np.sqrt(whole * odds / (1 + odds)))

    def log_prior(self, draws: Own, subjects: Subjects, priors: Priors) -> Arrays:
        odds = draws.residual_sd**2 / np.log1p(1 / draws.dispersion[:, None])
        values = {"dispersion": 1 / np.expm1(_log_variation(draws)), RESIDUAL: np.log(odds)}
        return {prior.group: prior.log_density(values[name]) for name, prior in self.priors(subjects, priors).items()}

    def variables(self, fitted: Reported) -> Variables:
        return super().variables(fitted._replace(own=Own(1 / np.expm1(_log_variation(fitted.own)), fitted.own.extra)))
