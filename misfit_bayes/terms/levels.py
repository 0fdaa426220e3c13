"""Outcomes with several levels."""

import numpy as np
from scipy import special

from misfit_bayes.families.categorical import category_probabilities
from misfit_bayes.families.ordinal import FAR, bounds, crude_cutpoints, level_terms
from misfit_bayes.families.records import Array, Maths, Own, Subjects
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.kernel.codes import BINARY
from misfit_bayes.kernel.nodes import normal_nodes
from misfit_bayes.numerics.rejection import draw_under_tangent
from misfit_bayes.priors import Prior, Priors
from misfit_bayes.terms.base import Arrays, Given, OutcomeStart, Reported, SpannedTerm, Term, Variables


class OrdinalTerm(SpannedTerm):
    """`extra` holds the cutpoints. Since eta holds the intercept, the first is zero."""

    names = ("cutpoint_gaps",)

    def rows(self, subjects: Subjects) -> Arrays:
        return {"level": np.nan_to_num(pad(subjects.y)).astype(np.int64)[None]}

    def log_likelihood(self, maths: Maths, rows: Arrays, own: Own, given: Given) -> Array:
        """The difference of two binary integrals, taken in the tail where both are small."""
        edges = maths.concatenate([[-FAR], own.extra, [FAR]])
        lower, upper = edges[rows["level"]], edges[rows["level"] + 1]
        above = 2 * given.mean < lower + upper
        near, far = (
            maths.integral(
                BINARY, above.astype("float64"), given.mean - cut, given.covariance, own.dispersion, given.nodes
            )
            for cut in (maths.where(above, lower, upper), maths.where(above, upper, lower))
        )
        return near + maths.log(1 - maths.exp(far - near))

    @property
    def in_one_pass(self) -> bool:
        return False

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        sd = np.full(self.span(subjects).shape[1], 2 * priors.intercept_sd)
        return {"cutpoint_gaps": Prior.of("regression", "half_normal", sd)}

    def span(self, subjects: Subjects) -> np.ndarray:
        count = int(np.nanmax(subjects.y))
        return np.tri(count, count - 1, -1)

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        return {"span": self.span(subjects)}, {"cutpoint_gaps": np.log(np.diff(crude_cutpoints(subjects.y)))}

    def variables(self, fitted: Reported) -> Variables:
        """As in R's polr, the cutpoints take the intercept's place. Each is named for the level below it."""
        cutpoints = fitted.own.extra - fitted.intercept
        return Variables({"cutpoint": (("level_below",), cutpoints)}, {"level_below": np.array(fitted.levels[:-1])})

    def trends(self, subjects: Subjects) -> list[np.ndarray]:
        return [np.linspace(0, 1, count)] if (count := len(self.span(subjects))) > 1 else []

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        """The most even split."""
        y, cutpoints = subjects.y, crude_cutpoints(subjects.y)
        split = np.abs(cutpoints).argmin()
        return [(np.where(np.isnan(y), np.nan, y > split), subjects.offset + cutpoints[0] - cutpoints[split])]

    def draw_predictor(
        self, subjects: Subjects, draws: Own, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        lower, upper = map(np.ravel, bounds(draws.extra, np.broadcast_to(subjects.y, mean.shape)))
        return self.draw_along(lambda eta, at: level_terms(lower[at], upper[at], eta), mean, sd, rng)

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return (eta + special.logit(level)[..., None] > draws.extra[:, None]).sum(axis=2)


class MultinomialTerm(Term):
    def rule(self, n_predictors: int, resolution: int) -> np.ndarray:
        return normal_nodes(n_predictors, resolution)

    @property
    def in_one_pass(self) -> bool:
        return False

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        y, levels = subjects.y, range(1, len(subjects.outcome_scaling.baseline_level) + 1)
        return [(np.select([y == level, y == 0], [1.0, 0.0], np.nan), subjects.offset) for level in levels]

    def condition_normals(
        self, normals: np.ndarray, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        level = np.tile(subjects.y.astype(int), len(eta))
        return _given_category(level, np.concatenate(eta), np.concatenate(root), rng).reshape(normals.shape)

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return (category_probabilities(eta).cumsum(axis=2)[..., :-1] < level[..., None]).sum(axis=2)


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
    return draw_under_tangent(log_likelihood, mode, rng)
