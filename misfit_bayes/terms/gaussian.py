"""A Gaussian outcome, whose residual variance the data can hardly tell from what the visits miss of the curves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from misfit_bayes.families.records import Array, Maths, Own, Subjects
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.priors import Prior, Priors
from misfit_bayes.terms.base import Arrays, Given, OutcomeStart, Term

_HEAVY_KURTOSIS = 2.0  # In excess of 3. Normal errors reach it only if the subjects' variances differ vastly.


def total_variance(rough: OutcomeStart, usual: float, error: float) -> Arrays:
    """The arrays that `add_sd` reads: eta's and the sd's variance together are about `usual`, give or take `error`."""
    sizes = {"usual_variance": np.full(1, usual), "variance_unit": np.full(1, 2 * error)}
    return {"score_covariance": rough.score_covariance, **sizes}


def add_sd(name: str, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
    """One that the data can hardly tell from what the visits miss; see `transforms.TotalVariance`."""
    hidden = (slopes @ data["score_covariance"] @ slopes.T)[0, 0]
    add_prior(name, hidden, data["usual_variance"], data["variance_unit"])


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
        "The outcome has heavier tails than a normal distribution. So the fit gives all subjects the same variance, as "
        "least squares does. Intervals for new outcomes still take the errors to be normal; consider "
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
