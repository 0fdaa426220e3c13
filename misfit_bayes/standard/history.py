"""The scores and the user's units, where the hazard follows the curves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from misfit_bayes.kernel.blocks import Conditional
from misfit_bayes.kernel.calls import sequential
from misfit_bayes.numerics.history import scale_shares
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.scores import Scores
from misfit_bayes.terms.base import Arrays
from misfit_bayes.terms.history import FLOORS, HistoryTerm, at_entry


def history_arrays(problem: Problem) -> Arrays:
    """What turns beta into each step's row of weights on the curves' coefficients; see `step_rows`."""
    assert problem.history
    rows, groups = problem.history_rows, np.eye(problem.n_groups) - 1 / problem.n_groups
    return {
        "history_rows": rows.reshape(-1, rows[0, 0].size),
        "history_used": 1.0 * problem.history.used,
        "history_trend": problem.standard_trend,
        "history_groups": np.kron(groups, np.eye(problem.n_predictors)),
    }


def shares_of(draws: Draws) -> np.ndarray:
    """(draw, beta * curve, scale)."""
    if draws.memory.size:
        return scale_shares(draws.memory)
    return np.ones((len(draws), draws.beta.shape[1] * draws.noise_sd.shape[1], 1))


def step_rows(beta: Any, shares: Any, mean: Any, data: Arrays) -> tuple[Any, Any]:
    """(beta * piece, row), and each one's constant; in NumPy or PyTensor.

    `beta` is (beta, curve * kind), and `shares` (beta * curve, scale). The baseline takes up the mean curve's effect,
    but for what a group's differs from the others'.
    """
    n_curves, n_kinds = data["history_used"].shape[0], data["history_used"].shape[1]
    weights = (beta.reshape((-1, n_kinds, 1)) * shares[:, None]).reshape((shares.shape[0], -1))
    rows = (weights @ data["history_rows"]).reshape((beta.shape[0], n_curves, -1, mean.size // n_curves))
    rows = rows.transpose(0, 2, 1, 3).reshape((-1, mean.size))
    at_mean = (rows @ (mean + data["history_trend"])).reshape((beta.shape[0], -1))
    return rows, (data["history_groups"] @ at_mean).ravel()


@dataclass(frozen=True, eq=False)
class HistoryScores(Scores):
    """Its rows are the steps of `terms.history`. Without the outcome, a subject is still known to have entered."""

    _intercept_rows = slice(None)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Slopes (draw, group, step, score), and constants (draw, group, step)."""
        d, problem, data = self.draws, self.problem, history_arrays(self.problem)
        parts = (step_rows(*each, data) for each in zip(d.beta, shares_of(d), d.mean, strict=True))
        rows, constants = map(np.array, zip(*parts, strict=True))
        slopes = (rows @ d.loadings).reshape(len(d), problem.n_groups, d.extra.shape[1], -1)
        if problem.gaps:
            effects = self._by_step(d.linear[..., 1 + problem.gaps.columns].mT).mT
            slopes = np.concatenate([slopes, np.repeat(effects[:, None], problem.n_groups, axis=1)], axis=3)
        return slopes, constants.reshape(slopes.shape[:3]) + d.extra[:, None]

    def _by_step(self, by_cause: np.ndarray) -> np.ndarray:
        return np.repeat(by_cause, self.problem.outcome_scaling.hazards[0].size, axis=-1)

    def _slopes(self, subjects: np.ndarray | slice) -> np.ndarray:
        slopes = self._table[0]
        return slopes[:, self.problem.group[subjects]] if self.problem.n_groups > 1 else slopes

    def _rows(self, scores: np.ndarray, subjects: np.ndarray | slice = slice(None)) -> np.ndarray:
        fixed = self._by_step(self._fixed[:, subjects]) + self._table[1][:, self.problem.group[subjects]]
        return fixed + (self._slopes(subjects) @ scores[..., None])[..., 0]

    def _root(self, given: Conditional, further: np.ndarray, subjects: np.ndarray | slice = slice(None)) -> np.ndarray:
        root = self._slopes(subjects) @ given.root
        return np.concatenate([root, np.broadcast_to(further[:, :, None], (*root.shape[:3], further.shape[2]))], axis=3)

    def _log_integrals(self, given: Conditional, problem: Problem, end: str) -> np.ndarray:
        """The kernel's state is each cause's fixed part of eta, and then the scores."""
        cases, n_causes, term = problem.case_subjects, problem.n_causes, HistoryTerm(problem.family)
        lanes, (slopes, constants) = term.lanes(problem.outcomes(cases)), self._table
        causes = np.broadcast_to(self._by_step(np.eye(n_causes)).T, (*constants.shape, n_causes))
        tables = np.concatenate([causes, slopes, constants[..., None]], axis=3)
        source = np.minimum(lanes["source"], len(cases) - 1)
        means = np.concatenate([self._fixed[:, cases], given.mean], axis=2)[:, source]
        covariances = np.pad(given.root @ given.root.mT, ((0, 0), (0, 0), (n_causes, 0), (n_causes, 0)))
        covariances = covariances[:, source].reshape(*means.shape[:2], -1)
        rest = lanes["records"], lanes["extents"], term.rule(n_causes, 2), np.full(n_causes, FLOORS[end])
        each = zip(means.mT, covariances.mT, tables, strict=True)
        return np.array([sequential(*own, *rest)[0] for own in each])[:, lanes["place"]]

    def log_outcome(self, given: Conditional) -> np.ndarray:
        problem = self.problem
        terms = self._log_integrals(given, problem, "exit") - problem.term.log_unit(problem)[problem.case_subjects]
        if not problem.enter_late:
            return terms
        unseen = self._given(np.zeros((len(self.draws), len(problem.value))))
        entering = self._log_integrals(unseen, at_entry(problem), "entry")
        if gaps := problem.gaps:
            entering = gaps.total(unseen.log_density + entering) - gaps.total(unseen.log_density)
        return terms - entering[:, problem.case_subjects]

    def draw(self, rng: np.random.Generator, with_outcome: bool = True) -> np.ndarray:
        if with_outcome or not self.problem.enter_late:
            return super().draw(rng, with_outcome)
        return replace(self, problem=at_entry(self.problem)).draw(rng)
