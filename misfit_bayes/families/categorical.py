"""One of several levels, with a linear predictor for the log odds of each against the first."""

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import MAX_LEVELS
from misfit_bayes.families.base import Family
from misfit_bayes.families.binary import Binary
from misfit_bayes.families.coding import Coding, as_levels
from misfit_bayes.families.records import Own, PredictorSamples, Subjects
from misfit_bayes.families.regression import Maximum, Outcome
from misfit_bayes.kernel.codes import MULTINOMIAL
from misfit_bayes.kernel.nodes import normal_nodes
from misfit_bayes.numerics.rejection import draw_under_tangent
from misfit_bayes.numerics.samples import even_normals, summarise


def category_probabilities(eta: np.ndarray) -> np.ndarray:
    """The probability of each level, from log odds against the first level in the last axis."""
    return special.softmax(np.concatenate([np.zeros_like(eta[..., :1]), eta], axis=-1), axis=-1)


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

    def maximise(self, basis: np.ndarray) -> Maximum:
        return self.newton(basis, np.zeros((self.n_predictors, basis.shape[1])), 1.0)


class Categorical(Binary):
    """`terms` is that of one level against the first, which serves to start the sampler."""

    name = graph_name = "categorical"
    kernel_code = MULTINOMIAL
    one_pass = False
    model_description = "a multinomial logistic regression"
    regression = MultinomialRegression
    predictor_per_level = True
    predicts_levels = True
    prevalence_shift = Family.prevalence_shift

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        coding = as_levels(data, values, self.name, most=MAX_LEVELS)
        return coding._replace(meaning=f"Levels are compared with {coding.levels[0]!r}.")

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        y, levels = subjects.y, range(1, len(subjects.outcome_scaling.baseline_level) + 1)
        return [(np.select([y == level, y == 0], [1.0, 0.0], np.nan), subjects.offset) for level in levels]

    def integration_rule(self, n_predictors: int, resolution: int) -> np.ndarray:
        return normal_nodes(n_predictors, resolution)

    def log_likelihood(self, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
        """By quasi-Monte Carlo. The predictor moves to the first axis, over which sums are quickest."""
        chosen = (np.nan_to_num(subjects.y)[:, None] == np.arange(1, eta.shape[2] + 1)).T[:, None]
        eta, root, total = np.moveaxis(eta, 2, 0), np.moveaxis(root, 2, 0).reshape(-1, root.shape[3]), 0.0
        for node in even_normals(root.shape[1], count=128):
            sample = eta + (root @ node).reshape(eta.shape)
            total += np.exp((sample * chosen).sum(axis=0)) / (1 + np.exp(sample).sum(axis=0))
        return np.where(np.isnan(subjects.y), 0.0, np.log(total) - np.log(128))

    def condition_normals(
        self, normals: np.ndarray, y: np.ndarray, eta: np.ndarray, root: np.ndarray, draws: Own,
        subjects: Subjects, rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        drawn = _given_category(y.ravel().astype(int), np.concatenate(eta), np.concatenate(root), rng)
        return drawn.reshape(normals.shape)

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return (category_probabilities(eta).cumsum(axis=2)[..., :-1] < level[..., None]).sum(axis=2)

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        """A row for each subject and level."""
        return summarise(category_probabilities(samples.eta), prob).reshape(-1, 3)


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
