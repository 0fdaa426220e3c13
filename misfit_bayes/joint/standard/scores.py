"""The scores that the sampler integrated out, drawn afterwards for each parameter draw."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from misfit_bayes.joint.standard.draws import Draws
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.kernel.blocks import Conditional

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
        """With z = mean + root u, the family draws u given the outcome."""
        u, known = rng.standard_normal(given.mean.shape), np.flatnonzero(~np.isnan(self.problem.y))
        if with_outcome and len(known):
            family = self.problem.family
            y, offset = family.kernel_outcome(self.problem, self.draws.of_family)
            eta = self.predictor(given.mean) + offset[..., None]
            normals, y, eta, root = (part[:, known] for part in (u, y, eta, self.predictor_root(given)))
            scaling = self.problem.outcome_scaling
            u[:, known] = family.condition_normals(normals, y, eta, root, self.draws.of_family, scaling, rng)
        return given.mean + np.einsum("snjk,snk->snj", given.root, u)
