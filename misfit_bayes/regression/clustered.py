"""Any regression with one linear predictor, with a normal intercept for each cluster."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.families.records import Own
from misfit_bayes.numerics.clusters import Clusters, Effects
from misfit_bayes.regression.base import Maximum, Outcome, Regression


def _with_effects(design: np.ndarray, coefficients: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As one more column, whose coefficient is 1."""
    return np.column_stack([design, effects]), np.column_stack([coefficients, 1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Clustered(Outcome):
    """For a Gaussian outcome this is restricted maximum likelihood, and otherwise a quasi-likelihood like it."""

    plain: Outcome
    clusters: Clusters = field()

    @property
    def has_intercept(self) -> bool:  # type: ignore[override]
        return self.plain.has_intercept

    @property
    def sample_size(self) -> float:
        return self.plain.sample_size

    @property
    def notes(self) -> list[str]:
        return self.plain.notes

    def _given(self, design: np.ndarray, fit: Regression) -> tuple[np.ndarray, Regression]:
        assert fit.effects
        design, coefficients = _with_effects(design, fit.coefficients, fit.effects.mean[self.clusters.index])
        return design, fit._replace(coefficients=coefficients)

    def fitted_residuals(self, design: np.ndarray, fit: Regression) -> np.ndarray:
        return self.plain.fitted_residuals(*self._given(design, fit))

    def baseline(self, design: np.ndarray, fit: Regression) -> np.ndarray:
        return self.plain.baseline(*self._given(design, fit))

    def own_samples(self, dispersion: float, baseline: np.ndarray) -> Own:
        return self.plain.own_samples(dispersion, baseline)

    def derivatives(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float = 1.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        return self.plain.derivatives(design, coefficients, dispersion)

    def _profiled(self, basis: np.ndarray, found: Maximum, weight: np.ndarray) -> np.ndarray:
        """What a free baseline or free cutpoints add to the coefficients' covariance, beyond what an intercept does."""
        assert found.effects
        given = _with_effects(basis, found.coefficients, found.effects.mean[self.clusters.index])
        centred, ridge = basis - np.average(basis, axis=0, weights=weight), 1e-12 * np.eye(basis.shape[1])
        exact, working = self.plain.derivatives(*given)[2][:-1, :-1], (centred.T * weight) @ centred
        return np.linalg.inv(exact + ridge) - np.linalg.inv(working + ridge)

    def maximise(self, basis: np.ndarray) -> Maximum:
        (n, size), index, first = basis.shape, self.clusters.index, self.plain.maximise(basis)
        design = basis if self.has_intercept else np.column_stack([basis, np.ones(n)])
        coefficients, ridge = (
            np.r_[first.coefficients[0], np.zeros(design.shape[1] - size)],
            1e-9 * np.eye(design.shape[1]),
        )
        effects, freedom, settled = self.clusters.first_guess(np.nan), 0.0, False
        for _ in range(60):
            eta = design @ coefficients + effects.mean[index] + self.offset
            slope, weight, dispersion = self.plain.working(eta, effects.error[index], n / max(n - size - freedom, 1))
            effects = Effects(*effects[:2], np.nan_to_num(effects.variance, nan=0.1 / weight.mean()))
            step = self.clusters.step(design, slope, weight, effects, ridge * weight.mean(), 0 * coefficients)
            moved = step.effects.mean - effects.mean
            share = 1 / max(1.0, np.abs(design @ step.change + moved[index]).max() / self.plain.longest_step)
            coefficients, freedom = coefficients + share * step.change, step.freedom
            effects = step.effects._replace(mean=effects.mean + share * moved)
            if settled := step.change @ step.information @ step.change + np.mean(moved**2 / effects.error) < 1e-5:
                break
        found, covariance = (
            Maximum(coefficients[None, :size], ridge, dispersion, True, effects),
            np.linalg.inv(step.information),
        )
        covariance = covariance[:size, :size] + (0 if self.has_intercept else self._profiled(basis, found, weight))
        return found._replace(information=np.linalg.inv(covariance), converged=first.converged or bool(settled))

    @cached_property
    def _n_seen(self) -> int:
        return int(np.count_nonzero(self.clusters.sizes))

    def fit(self, design: np.ndarray, sandwich: bool = False) -> Regression:
        """Only the clusters count for a column that is constant within them, so its error is widened as by their t."""
        found = super().fit(design)
        between = np.abs(self.clusters.within(design)).max(axis=0) <= 1e-9 * np.abs(design).max(axis=0)
        df = max(self._n_seen - between.sum() - (not self.has_intercept), 1)
        widths = np.where(between, special.stdtrit(df, 0.975) / special.ndtri(0.975), 1)
        return found._replace(covariance=found.covariance * np.outer(widths, widths))

    def fit_within(
        self, design: np.ndarray, columns: np.ndarray, sandwich: bool = False, rows: Any = True
    ) -> Regression:
        """The clusters' means of those columns enter too, and then count among the clusters' effects.

        A cluster of one has no such mean. Too few clusters can't show its effect, and are seldom so small as to
        need it.
        """
        n_columns, picked = design.shape[1], np.broadcast_to(rows, len(design))
        members = Clusters(self.clusters.index[picked], self.clusters.count)
        if not len(columns) or np.count_nonzero(shared := members.sizes > 1) < 3 * (len(columns) + 1):
            return self.fit(design)
        means = members.mean(design[picked][:, columns])
        means = (means - means[shared].mean(axis=0)) * shared[:, None]
        found = self.fit(np.hstack([design, means[self.clusters.index]]))
        assert found.effects
        of_means = means @ found.coefficients[0, n_columns:]
        mean, error, variance = found.effects
        return found._replace(
            coefficients=found.coefficients[:, :n_columns],
            covariance=found.covariance[:n_columns, :n_columns],
            separated=found.separated[:n_columns],
            effects=Effects(mean + of_means, error, variance + of_means[shared].var()),
        )
