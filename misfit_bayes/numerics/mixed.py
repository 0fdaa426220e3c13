"""A functional mixed model by penalised splines and EM.

Subject i has curves with basis coefficients F d_i + L z_i, for a design row d_i and z_i ~ N(0, I).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from misfit_bayes.numerics.basis import SplineBasis

RIDGE = 1e-4  # On F, so that a column of the design may be empty.


class Visits(NamedTuple):
    """Measurements of about unit variance, with the basis evaluated at their times."""

    subject: np.ndarray
    curve: np.ndarray
    basis: np.ndarray
    value: np.ndarray


def _solve(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution, and the diagonal of the inverse. Almost without noise, rounding can leave no Cholesky factor."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        inverse = np.linalg.inv(matrix)
        return inverse @ right, np.diag(inverse)
    root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root @ right @ root, np.einsum("ij,ij->j", root, root)


class MixedModel:
    """The fit. Call `step` until it settles.

    Each function in F has a first-derivative penalty, chosen by restricted maximum likelihood (the
    Fellner-Schall update). Row k of L has the penalty of a N(0, loading_sd[k]^2) prior. With `noise_df`,
    visits are reweighted as for Student-t noise. A noise sd is estimated where `held_noise` is NaN.
    """

    def __init__(
        self,
        visits: Visits,
        design: np.ndarray,
        n_curves: int,
        rank: int,
        loading_sd: np.ndarray,
        noise_df: float | None = None,
    ) -> None:
        self.counts = np.maximum(np.bincount(visits.curve, minlength=n_curves), 1)
        self.visits, self.design, self.loading_sd, self.noise_df = visits, design, loading_sd, noise_df
        self.n_curves, self.size = n_curves, visits.basis.shape[1]
        self.noise_sd, self.held_noise = np.full(n_curves, 0.6), np.full(n_curves, np.nan)
        self.effects = np.zeros((design.shape[1], n_curves * self.size))
        self.smoothing = np.ones((design.shape[1], n_curves))
        start = np.tile(0.8 * np.sqrt(rank) * loading_sd, n_curves)
        self.loadings = np.diag(start)[:, np.argsort(-start, kind="stable")[:rank]]
        self.loading_variance = np.zeros(len(start))
        self.reweight(9 / np.maximum(visits.value**2, 9) if noise_df else np.ones(len(visits.value)))

    def reweight(self, weights: np.ndarray) -> None:
        """Set the factors W of the visits' precisions, and so B'WB and B'Wx for each curve and subject."""
        self.weights = weights
        (subject, curve, basis, value), n = self.visits, len(self.design)
        places = curve * n + subject, np.arange(len(value))
        add = sparse.csr_array((weights, places), shape=(self.n_curves * n, len(value)))
        gram = np.stack([add @ (basis * column[:, None]) for column in basis.T], axis=1)
        self.gram = gram.reshape(self.n_curves, n, self.size, self.size)
        self.cross = (add @ (basis * value[:, None])).reshape(self.n_curves, n, self.size)

    @property
    def covariance(self) -> np.ndarray:
        """The curves'. The loadings' own sampling variance keeps it of full rank, however sparse the visits."""
        return self.loadings @ self.loadings.T + np.diag(self.loading_variance)

    def _by_curve(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(self.n_curves, self.size, -1)

    def condition(self) -> tuple[np.ndarray, np.ndarray]:
        """Per subject, L' B'B / noise^2 and the covariance of the scores given the visits."""
        n, scaled = len(self.design), self._by_curve(self.loadings) / self.noise_sd[:, None, None] ** 2
        projected = (self.gram.reshape(self.n_curves, -1, self.size) @ scaled).reshape(self.n_curves, n, self.size, -1)
        projected = np.ascontiguousarray(projected.transpose(1, 3, 0, 2)).reshape(n, -1, len(self.loadings))
        precision = (projected.reshape(-1, len(self.loadings)) @ self.loadings).reshape(n, projected.shape[1], -1)
        return projected, np.linalg.inv(precision + np.eye(precision.shape[1]))

    def residual_cross(self) -> np.ndarray:
        """B'W times the values less their mean, (curve, subject, function)."""
        means = (self.design @ self.effects).reshape(len(self.design), self.n_curves, self.size)
        return self.cross - np.einsum("cnkl,ncl->cnk", self.gram, means)

    def scores(self, covariance: np.ndarray) -> np.ndarray:
        """Their means given the visits, from the covariance that `condition` gives."""
        pull = np.hstack(list(self.residual_cross() / self.noise_sd[:, None, None] ** 2)) @ self.loadings
        return np.einsum("nij,nj->ni", covariance, pull)

    def effect_equations(self, projected: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two sides of generalised least squares for F, unpenalised, with the scores integrated out."""
        (n, width), rows, size = self.design.shape, len(self.loadings), self.size
        first, second = np.triu_indices(width)
        pairs, gain = self.design[:, first] * self.design[:, second], (covariance @ projected).transpose(0, 2, 1)
        by_pair = -(pairs.T @ (gain @ projected).reshape(n, -1)).reshape(-1, rows, rows)
        for curve, sd in enumerate(self.noise_sd):
            own = slice(curve * size, (curve + 1) * size)
            by_pair[:, own, own] += (pairs.T @ self.gram[curve].reshape(n, -1)).reshape(-1, size, size) / sd**2
        blocks = np.empty((width, width, rows, rows))
        blocks[first, second] = blocks[second, first] = by_pair
        normal = blocks.transpose(0, 2, 1, 3).reshape(width * rows, -1)
        cross = np.hstack(list(self.cross / self.noise_sd[:, None, None] ** 2))
        right = self.design.T @ (cross - np.einsum("nrj,nj->nr", gain, cross @ self.loadings))
        return normal, right

    def penalty(self, smoothing: np.ndarray) -> np.ndarray:
        """The diagonal of F's penalty, (column of the design, curve, function)."""
        return smoothing[..., None] * SplineBasis(size=self.size).roughness

    def smoothed_effects(
        self, normal: np.ndarray, right: np.ndarray, steps: int, least_freedom: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """F and its smoothing, after more steps. A faint function keeps `least_freedom` beyond its level."""
        smoothing = self.smoothing
        for _ in range(steps):
            penalty = self.penalty(smoothing)
            solution, variances = _solve(normal + np.diag(penalty.ravel() + RIDGE), right.ravel())
            freedom = self.size - 1 - (variances.reshape(penalty.shape) * penalty).sum(axis=2)
            slopes = solution.reshape(penalty.shape) ** 2 @ SplineBasis(size=self.size).roughness
            smoothing = np.clip(freedom / (slopes + least_freedom / (smoothing + 1) + 1e-12), 1e-4, 1e5)
        return solution.reshape(self.effects.shape), smoothing

    def step(self) -> float:
        """One round of updates; returns the largest change in the curves' covariance or the noise."""
        before = np.r_[(self.loadings @ self.loadings.T).ravel(), self.noise_sd]
        projected, covariance = self.condition()
        self.effects, self.smoothing = self.smoothed_effects(*self.effect_equations(projected, covariance), steps=3)
        (subject, curve, basis, value), n, rank = self.visits, len(self.design), self.loadings.shape[1]
        means, scores = (self.design @ self.effects).reshape(n, self.n_curves, self.size), self.scores(covariance)
        residual = value - np.einsum("vk,vk->v", basis, means[subject, curve])
        if self.noise_df:
            rows = np.einsum("vk,vkj->vj", basis, self._by_curve(self.loadings)[curve])
            errors = (residual - (rows * scores[subject]).sum(axis=1)) ** 2
            errors += np.einsum("vi,vij,vj->v", rows, covariance[subject], rows)
            self.reweight((self.noise_df + 1) / (self.noise_df + errors / self.noise_sd[curve] ** 2))
        cross = self.residual_cross()
        second = (covariance + scores[:, :, None] * scores[:, None, :]).reshape(n, -1)
        squares = np.bincount(curve, self.weights * residual**2, self.n_curves)
        penalty = np.diag(np.repeat(self.loading_sd**-2.0, rank))
        for c in range(self.n_curves):
            normal = (self.gram[c].reshape(n, -1).T @ second).reshape(self.size, self.size, rank, rank)
            normal, right = normal.transpose(0, 2, 1, 3).reshape(len(penalty), -1), (cross[c].T @ scores).ravel()
            solution, variances = _solve(normal + penalty * self.noise_sd[c] ** 2, right)
            own = slice(c * self.size, (c + 1) * self.size)
            self.loadings[own] = solution.reshape(self.size, rank)
            self.loading_variance[own] = variances.reshape(self.size, rank).sum(axis=1) * self.noise_sd[c] ** 2
            left = squares[c] - solution @ (2 * right - normal @ solution)
            self.noise_sd[c] = np.sqrt(max(left / self.counts[c], 1e-6))
        self.noise_sd = np.where(np.isnan(self.held_noise), self.noise_sd, self.held_noise)
        # Parameter expansion: absorbing the scores' own covariance speeds EM up greatly when noise is low.
        self.loadings = self.loadings @ np.linalg.cholesky(second.mean(axis=0).reshape(rank, rank))
        return float(np.abs(np.r_[(self.loadings @ self.loadings.T).ravel(), self.noise_sd] - before).max())

    def information(self) -> np.ndarray:
        """The diagonal of the Fisher information of the loadings, and in a last column of the mean."""
        projected, covariance = self.condition()
        gain = covariance @ projected
        direct = np.hstack(list(np.diagonal(self.gram, axis1=2, axis2=3) / self.noise_sd[:, None, None] ** 2))
        by_mean = direct - (gain * projected).sum(axis=1)
        by_loading = by_mean.T @ (1 - np.diagonal(covariance, axis1=1, axis2=2)) + (gain**2).sum(axis=0).T
        return np.maximum(np.column_stack([by_loading, by_mean.sum(axis=0)]), 0)

    def mean_information(self) -> np.ndarray:
        """The mean's Fisher information times the loadings, (row, component)."""
        projected, covariance = self.condition()
        return (covariance @ projected).sum(axis=0).T

    def noise_information(self) -> np.ndarray:
        """Each noise variance's Fisher information: the sum of tr(V^-2) / 2, for the covariances V of the visits."""
        (projected, covariance), traces = self.condition(), []
        for curve, loadings in enumerate(self._by_curve(self.loadings)):
            explained = covariance @ projected[:, :, curve * self.size : (curve + 1) * self.size] @ loadings
            traces.append(self.counts[curve] - 2 * np.einsum("nii->", explained) + (explained * explained.mT).sum())
        return np.maximum(traces, 1) / (2 * self.noise_sd**4)
