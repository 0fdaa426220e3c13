"""Regressions of an outcome with several levels."""

import numpy as np
from scipy import special

from misfit_bayes.families.categorical import category_probabilities
from misfit_bayes.families.ordinal import bounds, crude_cutpoints, level_terms
from misfit_bayes.families.records import Own, Terms
from misfit_bayes.numerics.samples import N_SAMPLES
from misfit_bayes.parallel import stream
from misfit_bayes.regression.base import Outcome, Regression


class MultinomialRegression(Outcome):
    def residuals(self, design: np.ndarray, coefficients: np.ndarray, dispersion: float) -> np.ndarray:
        indicators = np.eye(self.n_predictors + 1)[self.y.astype(int)]
        return (indicators - category_probabilities(design @ coefficients.T))[:, 1:]

    def derivatives(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float = 1.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        chances = category_probabilities(design @ coefficients.T)
        value = np.log(chances[np.arange(len(self.y)), self.y.astype(int)] + 1e-300).sum()
        p = chances[:, 1:].T
        blocks = [[(design.T * (a * ((i == j) - b))) @ design for j, b in enumerate(p)] for i, a in enumerate(p)]
        return value, (self.residuals(design, coefficients, dispersion).T @ design).ravel(), np.block(blocks)


class ProportionalOdds(Outcome):
    """The cutpoints are profiled out, as the baseline hazard is from Cox's model."""

    has_intercept = False

    @property
    def sample_size(self) -> float:
        return len(self.y) - self.y.max()

    def _by_cutpoint(self, cutpoints: np.ndarray, eta: np.ndarray) -> Terms:
        """The score and information of the cutpoints, and each subject's information between them and eta."""
        (lower, upper), levels = bounds(cutpoints, self.y), np.eye(len(cutpoints) + 1)[self.y.astype(int)]
        below, above = levels[:, 1:], levels[:, :-1]  # (subject, cutpoint): whether it bounds the subject's level.
        over, under, pull = special.expit(eta - upper), special.expit(lower - eta), 1 / np.expm1(upper - lower)
        mixed = above * (over * (1 - over))[:, None] + below * (under * (1 - under))[:, None]
        information = np.diag(mixed.sum(axis=0)) + ((above - below).T * pull * (1 + pull)) @ (above - below)
        return (over + pull) @ above - (under + pull) @ below, information + 1e-12 * np.eye(len(cutpoints)), -mixed

    def _cutpoints(self, eta: np.ndarray) -> np.ndarray:
        def log_likelihood(cutpoints: np.ndarray) -> float:
            return level_terms(*bounds(cutpoints, self.y), eta)[0].sum() if (np.diff(cutpoints) > 0).all() else -np.inf

        cutpoints = crude_cutpoints(self.y) * np.sqrt(1 + 0.35 * eta.var()) + eta.mean()
        for _ in range(50):
            score, information, _ = self._by_cutpoint(cutpoints, eta)
            step, before = np.linalg.solve(information, score), log_likelihood(cutpoints)
            while np.abs(step).max() > 1e-9 and not log_likelihood(cutpoints + step) >= before:
                step /= 2
            if not np.abs(step).max() > 1e-9:
                break
            cutpoints = cutpoints + step
        return cutpoints

    def residuals(self, design: np.ndarray, coefficients: np.ndarray, dispersion: float) -> np.ndarray:
        eta = design @ coefficients[0]
        return level_terms(*bounds(self._cutpoints(eta), self.y), eta)[1][:, None]

    def working(self, eta: np.ndarray, error: np.ndarray, inflation: float) -> tuple[np.ndarray, np.ndarray, float]:
        _, slope, bend = level_terms(*bounds(self._cutpoints(eta), self.y), eta)
        return slope, -bend, 1.0

    def derivatives(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float = 1.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        eta = design @ coefficients[0]
        cutpoints = self._cutpoints(eta)
        value, slope, bend = level_terms(*bounds(cutpoints, self.y), eta)
        _, information, mixed = self._by_cutpoint(cutpoints, eta)
        shared = mixed.T @ design
        profiled = (design.T * -bend) @ design - shared.T @ np.linalg.solve(information, shared)
        return value.sum(), design.T @ slope, profiled

    def baseline(self, design: np.ndarray, fit: Regression) -> np.ndarray:
        """A row of cutpoints, and then their covariance given the coefficients."""
        eta = design @ fit.coefficients[0]
        cutpoints = self._cutpoints(eta)
        return np.vstack([cutpoints, np.linalg.inv(self._by_cutpoint(cutpoints, eta)[1])])

    def own_samples(self, dispersion: float, baseline: np.ndarray) -> Own:
        """Taken as independent of the coefficients, which is nearly so with centred predictors."""
        errors = stream(0).standard_normal((N_SAMPLES, baseline.shape[1])) @ np.linalg.cholesky(baseline[1:]).T
        return Own(np.ones(N_SAMPLES), np.sort(baseline[0] + errors, axis=1))
