"""The complete-data analysis: a generalised linear model, or a Cox model.

Pooling fits hundreds of these, so each is a bare Newton iteration. The tests hold it to statsmodels.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.response import Response
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.cox import Cox
from misfit_bayes.numerics.families import BY_NAME, LOG_LINK, category_probabilities

_ENDLESS_SD = 30.0  # Of a term's effect on the linear predictor, per sd of its column.


class Regression(NamedTuple):
    """Coefficients (predictor, term), and their covariance when flattened. `separated` marks endless terms."""

    coefficients: np.ndarray
    covariance: np.ndarray
    dispersion: float
    separated: np.ndarray


@dataclass(frozen=True, eq=False)
class Outcome:
    """The subjects whose outcome is known, and how to regress it on a design."""

    family: str
    known: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    followup: np.ndarray
    n_predictors: int

    @classmethod
    def of(cls, data: Curves, response: Response) -> "Outcome":
        known = ~np.isnan(response.y)
        offset = np.zeros(known.sum()) if data.exposure is None else np.log(data.exposure[known])
        followup = np.zeros(0) if data.followup is None else data.followup[known]
        n_predictors = len(response.levels) - 1 if response.family == "categorical" else 1
        return cls(response.family, known, response.y[known], offset, followup, n_predictors)

    def design(self, *columns: np.ndarray) -> np.ndarray:
        """The known subjects' rows of these matrices, after an intercept, which a Cox model lacks."""
        intercept = np.ones((len(self.known), int(self.family != "survival")))
        return np.hstack([intercept, *columns])[self.known]

    @cached_property
    def cox(self) -> Cox:
        return Cox(self.followup, self.y == 1)

    def residuals(self, design: np.ndarray, coefficients: np.ndarray, dispersion: float) -> np.ndarray:
        """The log likelihood's slope in each linear predictor, (subject, predictor)."""
        eta = design @ coefficients.T + self.offset[:, None]
        if self.family == "survival":
            return self.cox.residuals(eta[:, 0])[:, None]
        if self.family == "categorical":
            return (np.eye(self.n_predictors + 1)[self.y.astype(int)] - category_probabilities(eta))[:, 1:]
        return BY_NAME[self.family].terms(self.y[:, None], eta, dispersion)[1]

    def derivatives(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float = 1.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood up to a constant, the score and the observed information."""
        if self.family == "survival":
            return self.cox.derivatives(design, coefficients[0])
        eta = design @ coefficients.T + self.offset[:, None]
        if self.family != "categorical":
            value, slope, bend = BY_NAME[self.family].terms(self.y, eta[:, 0], dispersion)
            return value.sum(), design.T @ slope, (design.T * -bend) @ design
        chances, level = category_probabilities(eta), self.y.astype(int)
        residual, p = (np.eye(self.n_predictors + 1)[level] - chances)[:, 1:], chances[:, 1:].T
        blocks = [[(design.T * (a * ((i == j) - b))) @ design for j, b in enumerate(p)] for i, a in enumerate(p)]
        return (
            np.log(chances[np.arange(len(level)), level] + 1e-300).sum(),
            (residual.T @ design).ravel(),
            np.block(blocks),
        )

    def _maximise(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        value, score, information = self.derivatives(design, coefficients, dispersion)
        for _ in range(25):
            step = np.linalg.solve(information + 1e-12 * np.eye(len(score)), score).reshape(coefficients.shape)
            if np.abs(step).max() < 1e-7:
                return coefficients + step, information, True
            for _ in range(40):
                trial = self.derivatives(design, coefficients + step, dispersion)
                if trial[0] >= value - 1e-9 * abs(value):
                    break
                step /= 2
            coefficients, (value, score, information) = coefficients + step, trial
        return coefficients, information, False

    def fit(self, design: np.ndarray, sandwich: bool = False) -> Regression:
        """Maximum likelihood. Under separation the estimate is where 25 Newton steps end, as in R.

        With `sandwich`, the covariance of a family with a log link allows for any overdispersion. A subject's own
        residual gives way to the average one as its leverage nears 1, as in a rare level of a covariate.
        """
        (n, p), family = design.shape, BY_NAME[self.family]
        if n <= p:
            raise InputError(
                f"{n} subjects with an outcome are too few for {p} coefficients. Use fewer components or covariates."
            )
        # An orthonormal design makes the tolerances free of units.
        basis, triangle = np.linalg.qr(design)
        if not (np.abs(np.diag(triangle)) > 1e-11 * np.linalg.norm(design, axis=0)).all():
            raise InputError("The imputed scores or the covariates are collinear. Use fewer components or covariates.")
        back = np.linalg.inv(triangle)
        if self.family == "gaussian":
            projection = basis.T @ self.y
            variance = ((self.y - basis @ projection) ** 2).sum() / (n - p)
            return Regression((back @ projection)[None], variance * back @ back.T, np.sqrt(variance), np.zeros(p, bool))
        basis, back = basis * np.sqrt(n), back * np.sqrt(n)
        start = np.zeros((self.n_predictors, p))
        if self.family not in ("survival", "categorical"):
            start[0] = basis.mean(axis=0) * family.link(self.y.mean() / np.exp(self.offset).mean())
        dispersion = 1.0
        coefficients, information, converged = self._maximise(basis, start, dispersion)
        if self.family == "gamma":  # Pearson's dispersion and the expected information, as in R.
            dispersion = (n - p) / ((self.y / family.mean(basis @ coefficients[0]) - 1) ** 2).sum()
            information = dispersion * n * np.eye(p)
        for _ in range(4 * (self.family == "negative_binomial")):
            dispersion = self._shape(basis @ coefficients[0] + self.offset)
            coefficients, information, converged = self._maximise(basis, coefficients, dispersion)
        both = np.kron(np.eye(self.n_predictors), back)
        covariance = np.linalg.inv(information + 1e-12 * np.eye(len(both)))
        if sandwich and self.family in LOG_LINK:
            _, slope, bend = family.terms(self.y, basis @ coefficients[0] + self.offset, dispersion)
            influence = basis @ covariance
            leverage = np.minimum(-bend * (influence * basis).sum(axis=1), 0.99)
            usual = max((slope**2).sum() / -bend.sum(), 1.0) * -bend
            covariance = (influence.T * (slope**2 / (1 - leverage) + leverage * usual)) @ influence
        covariance = both @ covariance @ both.T
        spread = np.sqrt(np.abs(np.diag(covariance))).reshape(coefficients.shape).max(axis=0) * design.std(axis=0)
        return Regression(coefficients @ back.T, covariance, dispersion, (spread > _ENDLESS_SD) & (not converged))

    def _shape(self, eta: np.ndarray) -> float:
        family = BY_NAME[self.family]

        def loss(log_shape: float) -> float:
            return -(family.terms(self.y, eta, np.exp(log_shape))[0] + family.constant(self.y, np.exp(log_shape))).sum()

        return float(np.exp(optimize.minimize_scalar(loss, bounds=(-7, 12), method="bounded").x))
