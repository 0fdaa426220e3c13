"""Generalised linear models that need more than Newton's method."""

import numpy as np
from scipy import optimize

from misfit_bayes.families.log_link import excess_variation
from misfit_bayes.families.records import Own
from misfit_bayes.regression.base import Maximum, Outcome, Regression


class LeastSquares(Outcome):
    longest_step = np.inf

    def maximise(self, basis: np.ndarray) -> Maximum:
        n, p = basis.shape
        coefficients = basis.T @ self.y / n
        variance = max(((self.y - basis @ coefficients) ** 2).sum() / (n - p), 1e-280)
        return Maximum(coefficients[None], np.eye(p) * n / variance, np.sqrt(variance), True)

    def working(self, eta: np.ndarray, error: np.ndarray, inflation: float) -> tuple[np.ndarray, np.ndarray, float]:
        group = np.zeros(len(eta), dtype=int) if self.group is None else self.group
        squares = inflation * (self.y - eta) ** 2 + 1e-280
        weight = (np.bincount(group) / np.bincount(group, squares))[group]
        return weight * (self.y - eta), weight, np.sqrt(squares.mean())

    def robust_covariance(self, basis: np.ndarray, found: Maximum, covariance: np.ndarray) -> np.ndarray:
        """With each group's own residual variance."""
        if self.group is None:
            return covariance
        squares, leverage = (self.y - basis @ found.coefficients[0]) ** 2, (basis**2).sum(axis=1) / len(basis)
        variances = np.bincount(self.group, squares) / np.maximum(np.bincount(self.group, 1 - leverage), 1)
        return (basis.T * variances[self.group]) @ basis / len(basis) ** 2


class LogLinearRegression(Outcome):
    def working(self, eta: np.ndarray, error: np.ndarray, inflation: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Those of a negative binomial, whose shape is found from the residuals."""
        mean = self.likelihood.mean(eta)
        excess = excess_variation(mean + np.sqrt(inflation) * (self.y - mean), mean) + 1e-6
        return (self.y - mean) / (1 + excess * mean), mean / (1 + excess * mean), 1 / excess

    def robust_covariance(self, basis: np.ndarray, found: Maximum, covariance: np.ndarray) -> np.ndarray:
        """A sandwich, since the unseen part of the curves adds dispersion.

        A subject's own residual gives way to the average one as its leverage nears 1, as in a rare level.
        """
        _, slope, bend = self.likelihood.terms(self.y, basis @ found.coefficients[0] + self.offset, found.dispersion)
        influence = basis @ covariance
        leverage = np.minimum(-bend * (influence * basis).sum(axis=1), 0.99)
        usual = max((slope**2).sum() / -bend.sum(), 1.0) * -bend
        return (influence.T * (slope**2 / (1 - leverage) + leverage * usual)) @ influence


class PoissonRegression(LogLinearRegression):
    """Its errors and predictions allow for counts that vary more than Poisson's, as most do."""

    needs_sandwich = True

    def baseline(self, design: np.ndarray, fit: Regression) -> np.ndarray:
        return np.array([excess_variation(self.y, self.likelihood.mean(design @ fit.coefficients[0] + self.offset))])

    def own_samples(self, dispersion: float, baseline: np.ndarray) -> Own:
        """Those of a negative binomial, whose residual is zero."""
        return super().own_samples(1 / (baseline[0] + 1e-6), baseline)._replace(residual_sd=np.zeros((1, 1)))


class GammaRegression(LogLinearRegression):
    def working(self, eta: np.ndarray, error: np.ndarray, inflation: float) -> tuple[np.ndarray, np.ndarray, float]:
        residuals = self.y / self.likelihood.mean(eta) - 1
        shape = 1 / (inflation * np.mean(residuals**2))
        return shape * residuals, np.full(len(eta), shape), shape

    def maximise(self, basis: np.ndarray) -> Maximum:
        """With Pearson's dispersion and the expected information, as in R."""
        (n, p), found = basis.shape, super().maximise(basis)
        shape = (n - p) / ((self.y / self.likelihood.mean(basis @ found.coefficients[0]) - 1) ** 2).sum()
        return found._replace(information=shape * n * np.eye(p), dispersion=shape)


class NegativeBinomialRegression(LogLinearRegression):
    def maximise(self, basis: np.ndarray) -> Maximum:
        """The shape and the coefficients in turn; they are nearly orthogonal."""
        found = super().maximise(basis)
        for _ in range(4):
            found = self.newton(basis, found.coefficients, self._shape(basis @ found.coefficients[0] + self.offset))
        return found

    def _shape(self, eta: np.ndarray) -> float:
        def loss(log_shape: float) -> float:
            shape = np.exp(log_shape)
            return -(self.likelihood.terms(self.y, eta, shape)[0] + self.likelihood.constant(self.y, shape)).sum()

        return float(np.exp(optimize.minimize_scalar(loss, bounds=(-7, 12), method="bounded").x))
