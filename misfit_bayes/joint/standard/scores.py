"""The scores that the sampler integrated out, drawn afterwards for each parameter draw."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from misfit_bayes.joint.standard.draws import Draws
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.kernel.blocks import Conditional
from misfit_bayes.numerics.families import category_probabilities, draw_predictor

_BURN_IN = 20


@dataclass(frozen=True, eq=False)
class Scores:
    """The subjects of `problem` under each of `draws`. Results are (draw, subject, ...), in the problem's order.

    With Gaussian noise every draw is exact. With Student-t noise (`noise_df`), each visit has a latent weight
    too, and a short Gibbs run alternates between weights and scores.
    """

    problem: Problem
    draws: Draws
    noise_df: float | None

    def _given(self, weights: np.ndarray | None) -> Conditional:
        d = self.draws
        return self.problem.blocks.condition(d.loadings, d.mean, d.noise_sd, d.shift, weights)

    def curves(self, scores: np.ndarray) -> np.ndarray:
        """Curve coefficients, (draw, subject, row)."""
        return self.draws.mean[:, None] + scores @ self.draws.loadings.transpose(0, 2, 1)

    def squared_residuals(self, scores: np.ndarray) -> np.ndarray:
        """In units of the noise scale, (draw, visit)."""
        residuals = self.problem.value - self.problem.at_visits(self.curves(scores))
        return (residuals / self.draws.noise_sd[:, self.problem.curve]) ** 2

    def gibbs(self, rng: np.random.Generator, with_outcome: bool) -> Iterator[Conditional]:
        """The scores given the visits and the visits' weights, for successive draws of the weights."""
        if self.noise_df is None:
            given = self._given(None)
            while True:
                yield given
        weights = np.tile(9 / np.maximum(self.problem.value**2, 9), (len(self.draws), 1))
        sweep = 0
        while True:
            given, sweep = self._given(weights), sweep + 1
            if sweep > _BURN_IN:
                yield given
            squares = self.squared_residuals(self._draw(given, rng, with_outcome))
            weights = 2 * rng.standard_gamma((self.noise_df + 1) / 2, squares.shape) / (self.noise_df + squares)

    def given_visits(self, rng: np.random.Generator) -> Conditional:
        return next(self.gibbs(rng, with_outcome=False))

    def draw(self, rng: np.random.Generator, with_outcome: bool = True) -> np.ndarray:
        return self._draw(next(self.gibbs(rng, with_outcome)), rng, with_outcome)

    def predictor(self, scores: np.ndarray) -> np.ndarray:
        """Linear predictors with any exposure, (draw, subject, predictor)."""
        fixed = self.problem.design @ self.draws.linear.transpose(0, 2, 1) + self.problem.offset[:, None]
        return fixed + scores @ self.draws.slopes.transpose(0, 2, 1)

    def predictor_root(self, given: Conditional) -> np.ndarray:
        """R (draw, subject, predictor, component), where R R' is the predictors' covariance."""
        return np.einsum("sqj,snjk->snqk", self.draws.slopes, given.root)

    def _draw(self, given: Conditional, rng: np.random.Generator, with_outcome: bool) -> np.ndarray:
        """With z = mean + root u, the outcome depends on u along one direction only, which is drawn given it."""
        u, known = rng.standard_normal(given.mean.shape), np.flatnonzero(~np.isnan(self.problem.y))
        if with_outcome and len(known):
            eta, root = self.predictor(given.mean), self.predictor_root(given)[:, known]
            y, offset = self.problem.outcome_terms(self.draws.baseline)
            eta, y = (eta + offset[..., None])[:, known].reshape(-1, eta.shape[2]), y[:, known].ravel()
            root, free = root.reshape(-1, *root.shape[2:]), u[:, known].reshape(len(y), -1)
            if self.problem.family_name == "categorical":
                free = _given_category(y.astype(int), eta, root, rng)
            else:
                sd = np.maximum(np.linalg.norm(root[:, 0], axis=1), 1e-150)
                direction, dispersion = root[:, 0] / sd[:, None], np.repeat(self.draws.dispersion, len(known))
                along = draw_predictor(self.problem.family, y, eta[:, 0], sd, dispersion, rng)
                free += direction * (along - np.einsum("nj,nj->n", direction, free))[:, None]
            u[:, known] = free.reshape(len(u), len(known), -1)
        return given.mean + np.einsum("snjk,snk->snj", given.root, u)


def _given_category(level: np.ndarray, eta: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rejection from the normal, against the tangent of the concave log likelihood near the mode."""
    indicators = np.eye(eta.shape[1] + 1)[level]

    def log_likelihood(u: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chances = category_probabilities(eta[at] + np.einsum("nqj,nj->nq", root[at], u))
        slope = np.einsum("nq,nqj->nj", (indicators[at] - chances)[:, 1:], root[at])
        return np.log((chances * indicators[at]).sum(axis=1) + 1e-300), slope

    pending, mode = np.arange(len(level)), np.zeros((len(level), root.shape[2]))
    damping = 1 + (root**2).sum(axis=(1, 2))[:, None] / 2
    for _ in range(15):
        mode += (log_likelihood(mode, pending)[1] - mode) / damping
    height, slope = log_likelihood(mode, pending)
    result = np.empty_like(mode)
    while len(pending):
        u = result[pending] = slope[pending] + rng.standard_normal((len(pending), mode.shape[1]))
        tangent = height[pending] + ((u - mode[pending]) * slope[pending]).sum(axis=1)
        pending = pending[log_likelihood(u, pending)[0] - tangent < -rng.standard_exponential(len(pending))]
    return result
