"""A Gaussian outcome, whose residual variance the data can hardly tell from what the visits miss of the curves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from misfit_bayes.families.records import Array, Maths, Own, Subjects
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.priors import Prior, Priors
from misfit_bayes.terms.base import Arrays, Given, OutcomeStart, Reported, Term, Variables

_HEAVY_KURTOSIS = 2.0  # In excess of 3. Normal errors reach it only if the subjects' variances differ vastly.
_EVEN_NOTE = (
    "The outcome has heavier tails than a normal distribution. So the fit gives all subjects the same variance, as "
    "least squares does. Intervals for new outcomes still take the errors to be normal; consider "
    "a transform of the outcome, or another family."
)


def total_variance(rough: OutcomeStart, usual: float, error: float) -> Arrays:
    """The arrays that `add_sd` reads: eta's and the sd's variance together are about `usual`, give or take `error`."""
    sizes = {"usual_variance": np.full(1, usual), "variance_unit": np.full(1, 2 * error)}
    return {"score_covariance": rough.score_covariance, **sizes}


def add_sd(name: str, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
    """One that the data can hardly tell from what the visits miss; see `transforms.TotalVariance`."""
    hidden = (slopes @ data["score_covariance"] * slopes).sum(axis=1).mean()
    add_prior(name, hidden, data["usual_variance"], data["variance_unit"])


@dataclass(frozen=True, eq=False)
class GaussianTerm(Term):
    """With heavy tails it is `even`: every subject gets the average variance of eta given the visits.

    With each one's own, a fit bends beta until the far-out outcomes belong to those whose visits miss most. A Student-t
    outcome would stop that too, but would no longer estimate the effect on the mean.
    """

    even: bool = False

    names = ("dispersion",)
    longest_newton_step = np.inf

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        return (_EVEN_NOTE,) * self.even

    @property
    def in_one_pass(self) -> bool:
        return not self.even

    def rows(self, subjects: Subjects) -> Arrays:
        members = pad(np.eye(subjects.group.max() + 1)[subjects.group])
        known = members * pad(~np.isnan(subjects.y))[:, None]
        shares = {"members": members.T, "shares": known / np.maximum(known.sum(axis=0), 1)}
        return super().rows(subjects) | (shares if self.even else {})

    def _variance(self, rows: Arrays, given: Given) -> Array:
        return given.covariance @ rows["shares"] @ rows["members"] if self.even else given.covariance

    def log_likelihood(self, maths: Maths, rows: Arrays, own: Own, given: Given) -> Array:
        return super().log_likelihood(maths, rows, own, given._replace(covariance=self._variance(rows, given)))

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
        return replace(self, even=bool(heavy and priors.residual_scale))


class GroupedGaussianTerm(GaussianTerm):
    """With `by`. `extra` multiplies each group's sd. With one sd for all, beta would bend to supply the rest."""

    names = ("dispersion", "group_dispersion")  # type: ignore[assignment]

    def rows(self, subjects: Subjects) -> Arrays:
        return super().rows(subjects) | {"group": pad(subjects.group).astype(np.int64)[None]}

    def log_likelihood(self, maths: Maths, rows: Arrays, own: Own, given: Given) -> Array:
        variance = self._variance(rows, given) + ((own.dispersion[0] * own.extra) ** 2)[rows["group"]]
        idle = Own(np.full(1, 1e-8), own.extra)  # Zero would be divided by, where there is no outcome.
        return Term.log_likelihood(self, maths, rows, idle, given._replace(covariance=variance))

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        sd = np.full(subjects.group.max(), priors.group_sd)
        return super().priors(subjects, priors) | {"group_dispersion": Prior.of("outcome_sd", "normal", sd)}

    def log_prior(self, draws: Own, subjects: Subjects, priors: Priors) -> Arrays:
        return {"outcome_sd": self.priors(subjects, priors)["dispersion"].log_density(draws.dispersion)}

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        arrays, point = super().start(subjects, rough)
        return arrays, point | {"group_dispersion": np.zeros(subjects.group.max())}

    def add_variables(self, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
        super().add_variables(add_prior, data, slopes)
        add_prior("group_dispersion")

    def own(self, model: Any, data: Arrays) -> Own:
        return super().own(model, data)._replace(extra=np.exp(data["contrasts"] @ model["group_dispersion"]))

    def for_each(self, draws: Own, subjects: Subjects) -> Own:
        return draws._replace(dispersion=draws.dispersion[:, None] * draws.extra[:, subjects.group])

    def variables(self, fitted: Reported) -> Variables:
        found, own = super().variables(fitted), fitted.own
        found.arrays["group_outcome_sd"] = (("group",), own.dispersion[:, None] * own.extra * fitted.scaling.eta_scale)
        return found
