"""The complete-data analysis: by default, a generalised linear model.

Pooling fits hundreds of these, so each is a bare Newton iteration. The tests hold it to statsmodels.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.errors import InputError
from misfit_bayes.families.base import Family
from misfit_bayes.families.records import Own
from misfit_bayes.numerics.clusters import Clusters, Effects
from misfit_bayes.numerics.samples import N_SAMPLES

_ENDLESS_SD = 30.0  # Of a term's effect on the linear predictor, per sd of its column.


class Regression(NamedTuple):
    """Coefficients (predictor, term), and their covariance when flattened. `separated` marks endless terms.

    `effects` are those of any clusters.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    dispersion: float
    separated: np.ndarray
    effects: Effects | None = None


class Maximum(NamedTuple):
    coefficients: np.ndarray
    information: np.ndarray
    dispersion: float
    converged: bool
    effects: Effects | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """The subjects whose outcome is known, and how to regress it on a design. `group` is None without `by`."""

    likelihood: Family
    known: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    followup: np.ndarray
    n_predictors: int
    group: np.ndarray | None = None
    clusters: Clusters | None = None
    entry: np.ndarray | None = None

    has_intercept = True
    longest_step = 1.5  # Of any eta, in one iteration of a fit with clusters.

    @property
    def needs_sandwich(self) -> bool:
        """Even where the design holds draws of the curves: groups may differ in their dispersion."""
        return self.group is not None

    @property
    def sample_size(self) -> float:
        """From which the residual degrees of freedom are counted."""
        return len(self.y)

    @property
    def notes(self) -> list[str]:
        return []

    def design(self, *columns: np.ndarray) -> np.ndarray:
        """The known subjects' rows of these matrices, after any intercept."""
        intercept = np.ones((len(self.known), int(self.has_intercept)))
        return np.hstack([intercept, *columns])[self.known]

    def residuals(self, design: np.ndarray, coefficients: np.ndarray, dispersion: float) -> np.ndarray:
        """The log likelihood's slope in each linear predictor, (subject, predictor)."""
        return self.likelihood.terms(self.y[:, None], design @ coefficients.T + self.offset[:, None], dispersion)[1]

    def fitted_residuals(self, design: np.ndarray, fit: Regression) -> np.ndarray:
        return self.residuals(design, fit.coefficients, fit.dispersion)

    def working(self, eta: np.ndarray, error: np.ndarray, inflation: float) -> tuple[np.ndarray, np.ndarray, float]:
        """For a fit with clusters: the log likelihood's slope in each eta, minus its bend, and the dispersion.

        eta is known up to an `error` variance, and `inflation` times the squared residuals makes up for its fitting.
        Averaging over that error keeps small clusters from pulling a logistic regression towards zero.
        """
        _, slope, bend = self.likelihood.terms(self.y, eta + np.outer([-1, 1], np.sqrt(error)), 1.0)
        return slope.mean(axis=0), -bend.mean(axis=0), 1.0

    def derivatives(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float = 1.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood up to a constant, the score and the observed information."""
        value, slope, bend = self.likelihood.terms(self.y, design @ coefficients[0] + self.offset, dispersion)
        return value.sum(), design.T @ slope, (design.T * -bend) @ design

    def baseline(self, design: np.ndarray, fit: Regression) -> np.ndarray:
        """What predictions need beside the coefficients, to be averaged over imputations."""
        return np.zeros(0)

    def own_samples(self, dispersion: float, baseline: np.ndarray) -> Own:
        """Samples to predict with after pooling, from the mean dispersion and `baseline`."""
        return Own(np.full(N_SAMPLES, dispersion), np.zeros((N_SAMPLES, 0)))

    def newton(self, design: np.ndarray, coefficients: np.ndarray, dispersion: float) -> Maximum:
        value, score, information = self.derivatives(design, coefficients, dispersion)
        for _ in range(25):
            step = np.linalg.solve(information + 1e-12 * np.eye(len(score)), score).reshape(coefficients.shape)
            if np.abs(step).max(initial=0) < 1e-7:
                return Maximum(coefficients + step, information, dispersion, True)
            for _ in range(40):
                trial = self.derivatives(design, coefficients + step, dispersion)
                if trial[0] >= value - 1e-9 * abs(value):
                    break
                step /= 2
            coefficients, (value, score, information) = coefficients + step, trial
        return Maximum(coefficients, information, dispersion, False)

    def maximise(self, basis: np.ndarray) -> Maximum:
        """For orthogonal columns of unit mean square. A lone intercept starts at the mean outcome."""
        if self.n_predictors > 1 or not self.has_intercept:
            return self.newton(basis, np.zeros((self.n_predictors, basis.shape[1])), 1.0)
        level = self.likelihood.link(self.y.mean() / np.exp(self.offset).mean())
        return self.newton(basis, level * basis.mean(axis=0)[None], 1.0)

    def robust_covariance(self, basis: np.ndarray, found: Maximum, covariance: np.ndarray) -> np.ndarray:
        """The covariance where the design holds predictions of the curves, not draws."""
        return covariance

    def fit_within(
        self, design: np.ndarray, columns: np.ndarray, sandwich: bool = False, rows: Any = True
    ) -> Regression:
        """`fit`, but that these columns, of the curves, compare only subjects of the same cluster, if there are any.

        `rows` picks one for each subject, where each has several.
        """
        return self.fit(design, sandwich)

    def fit(self, design: np.ndarray, sandwich: bool = False) -> Regression:
        """Maximum likelihood. Under separation the estimate is where 25 Newton steps end, as in R."""
        n, p = design.shape
        if n <= p:
            raise InputError(
                f"{n} subjects with an outcome are too few for {p} coefficients. Use fewer components or covariates."
            )
        # An orthogonal design makes the tolerances free of units.
        basis, triangle = np.linalg.qr(design)
        if not (np.abs(np.diag(triangle)) > 1e-11 * np.linalg.norm(design, axis=0)).all():
            raise InputError("The imputed scores or the covariates are collinear. Use fewer components or covariates.")
        basis, back = basis * np.sqrt(n), np.linalg.inv(triangle) * np.sqrt(n)
        found, all_back = (
            self.maximise(basis),
            block_diag(*[back] * self.n_predictors) if self.n_predictors > 1 else back,
        )
        ridge = 0.0 if found.converged else 1e-12
        covariance = np.linalg.inv(found.information + ridge * np.eye(len(all_back)))
        if sandwich:
            covariance = self.robust_covariance(basis, found, covariance)
        covariance = all_back @ covariance @ all_back.T
        sd = np.sqrt(np.abs(np.diag(covariance))).reshape(self.n_predictors, p).max(axis=0)
        endless = (sd * design.std(axis=0) > _ENDLESS_SD) & (not found.converged)
        return Regression(found.coefficients @ back.T, covariance, found.dispersion, endless, found.effects)
