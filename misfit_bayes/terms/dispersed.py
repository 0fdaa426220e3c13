"""Outcomes with a dispersion."""

from collections.abc import Callable
from typing import Any

import numpy as np

from misfit_bayes.families.records import Array, Subjects
from misfit_bayes.priors import Prior, Priors
from misfit_bayes.terms.base import Arrays, OutcomeStart, Term


class GaussianTerm(Term):
    names = ("dispersion",)
    longest_newton_step = np.inf

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        return {"dispersion": Prior.of("outcome_sd", "chi", priors.outcome_scale, df=2)}

    def start_terms(self, subjects: Subjects, eta: np.ndarray) -> tuple[Any, Array, Array]:
        sd = max(float(np.std(subjects.y - eta)), 0.05)
        return sd, *self.family.terms(subjects.y, eta, sd)[1:]

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        """With what `transforms.TotalVariance` needs."""
        usual = np.full(1, rough.dispersion**2)
        unit = 2 * usual / np.sqrt(np.count_nonzero(~np.isnan(subjects.y)))
        data = {"score_covariance": rough.score_covariance, "usual_variance": usual, "variance_unit": unit}
        return data, {"dispersion": np.zeros(1)}

    def add_variables(self, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
        hidden = (slopes @ data["score_covariance"] @ slopes.T)[0, 0]
        add_prior("dispersion", hidden, data["usual_variance"], data["variance_unit"])


class ShapeTerm(Term):
    """For a gamma or negative binomial shape."""

    names = ("dispersion",)

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        return {"dispersion": Prior.of("outcome_shape", "log_normal", priors.log_shape_sd, priors.log_shape_mean)}

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        return {}, {"dispersion": np.log([rough.dispersion])}
