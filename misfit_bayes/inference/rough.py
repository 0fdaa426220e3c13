"""A quick regression of the outcome on the scores as the visits predict them. It tells the sampler where to start."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.families.records import Subjects
from misfit_bayes.priors import Priors
from misfit_bayes.shapes import BetaPrior
from misfit_bayes.standard.problem import Problem


class RoughRegression(NamedTuple):
    """`linear` is (predictor, 1 + covariate). The likelihood of each predictor's or group's slopes c on the scores is
    about exp(pull @ c - c @ information @ c / 2), with one `information` for all. The rest is for an `OutcomeStart`."""

    linear: np.ndarray
    information: np.ndarray
    pull: np.ndarray
    dispersion: Any
    subjects: Subjects
    eta: np.ndarray


def rough_regression(
    problem: Problem, priors: Priors, beta: BetaPrior, scores: np.ndarray, loadings: np.ndarray
) -> RoughRegression:
    """Penalised, for each linear predictor."""
    term, levels, size = problem.term, problem.outcome_scaling.baseline_level, scores.shape[1]
    slope_root = loadings.T @ beta.root(priors.beta_scales(problem.n_curves) / 2)
    slope_penalty = np.linalg.inv(slope_root @ slope_root.T + 1e-8 * np.eye(size))
    linear_penalty = np.diag(priors.linear_sd(problem.covariates.shape[1]) ** -2.0)
    penalty = block_diag(linear_penalty, *[slope_penalty] * problem.n_groups)
    columns = np.hstack([problem.design, *(scores * (problem.group == g)[:, None] for g in range(problem.n_groups))])
    n_linear, linear, informations, pulls = len(linear_penalty), [], [], []
    for level, (y, offset) in zip(levels, term.start_outcomes(problem), strict=True):
        seen = ~np.isnan(y)
        design, offset = columns[seen], offset[seen] + level
        subjects = replace(problem.outcomes(seen), y=y[seen])
        estimate = np.zeros(len(penalty))
        for _ in range(8):
            dispersion, slope, bend = term.start_terms(subjects, design @ estimate + offset)
            information = (design.T * -bend) @ design
            step = np.linalg.solve(information + penalty, design.T @ slope - penalty @ estimate)
            estimate += step / max(1.0, float(np.quantile(np.abs(design @ step), 0.99)) / 2)
        linear.append(estimate[:n_linear] + level * np.eye(n_linear)[0])
        for first in n_linear + size * np.arange(problem.n_groups):
            informations.append(information[first : first + size, first : first + size])
            pulls.append(estimate[first : first + size])
    information = np.mean(informations, axis=0) + 1e-8 * np.eye(size)
    pull = pulls @ (information + slope_penalty)
    return RoughRegression(np.array(linear), information, pull, dispersion, subjects, design @ estimate + offset)
