"""A quick regression of the outcome on the scores as the visits predict them. It tells the sampler where to start."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.families.records import Subjects
from misfit_bayes.inference.start import Start
from misfit_bayes.kernel.blocks import Conditional
from misfit_bayes.numerics.bends import expected_basis
from misfit_bayes.numerics.clusters import Clusters, Effects
from misfit_bayes.priors import Priors
from misfit_bayes.shapes import BetaPrior
from misfit_bayes.standard.problem import Problem


class RoughRegression(NamedTuple):
    """`linear` is (predictor, 1 + covariate). The likelihood of each predictor's or group's slopes c on the scores is
    about exp(pull @ c - c @ information @ c / 2), with one `information` for all. `bends` are their flat
    coefficients, and the next three are for an `OutcomeStart`.

    Each subject's likelihood is about exp(working x - weight x^2 / 2), where x is eta without any offset or bend.
    """

    linear: np.ndarray
    information: np.ndarray
    pull: np.ndarray
    bends: np.ndarray
    dispersion: Any
    subjects: Subjects
    eta: np.ndarray
    weight: np.ndarray
    working: np.ndarray
    effects: Effects | None


def centring(estimate: np.ndarray, information: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information and pull of a Gaussian likelihood that, with this prior sd, puts the posterior at `estimate`."""
    return information, estimate * (information + sd**-2.0)


def _newton(problem: Problem, subjects: Subjects, design: np.ndarray, offset: np.ndarray, penalty: np.ndarray) -> Any:
    """The coefficients, any clusters' effects, and eta; and then what the last step began from."""
    estimate, eta, clusters = np.zeros(len(penalty)), offset, Clusters(subjects.cluster, problem.n_clusters)
    effects = clusters.first_guess(np.inf if problem.matched else 0.1) if problem.n_clusters else None
    for _ in range(16 if effects else 8):
        dispersion, slope, bend = problem.term.start_terms(subjects, eta)
        information, working, moved = (design.T * -bend) @ design, slope - bend * (eta - offset), np.zeros(1)
        if effects:
            step, later, _, _ = clusters.step(design, slope, -bend, effects, penalty, estimate)
            moved = later.mean - effects.mean
        else:
            step = np.linalg.solve(information + penalty, design.T @ slope - penalty @ estimate)
        damping = max(1.0, float(np.quantile(np.abs(design @ step + moved[subjects.cluster]), 0.99)) / 2)
        estimate += step / damping
        effects = effects and later._replace(mean=effects.mean + moved / damping)
        eta = design @ estimate + offset + (effects.mean[subjects.cluster] if effects else 0)
    return estimate, effects, eta, dispersion, information, -bend, working


def rough_regression(
    problem: Problem, priors: Priors, beta: BetaPrior, given: Conditional, start: Start
) -> RoughRegression:
    """Penalised, for each linear predictor."""
    scores, loadings = given.mean[0], start.loadings
    term, levels, size = problem.term, problem.outcome_scaling.baseline_level, scores.shape[1]
    doses = (start.mean + scores @ loadings.T) @ problem.bend_rows.T
    bends = expected_basis(doses, np.linalg.norm(problem.bend_rows @ loadings @ given.root[0], axis=2))
    slope_root = loadings.T @ beta.root(priors.beta_scales(problem.n_curves) / 2)
    slope_penalty = np.linalg.inv(slope_root @ slope_root.T + 1e-8 * np.eye(size))
    linear_penalty = np.diag(priors.linear_sd(problem.covariates.shape[1]) ** -2.0)
    bend_penalty = np.diag(np.tile(priors.bend_sds**-2, problem.n_groups * len(problem.bent)))
    penalty = block_diag(linear_penalty, *[slope_penalty] * problem.n_groups, bend_penalty)
    members, parts = np.eye(problem.n_groups)[problem.group], (scores, bends.reshape(len(scores), -1))
    columns = np.hstack([problem.design, *(own[:, None] * part for part in parts for own in members.T)])
    n_linear, linear, informations, pulls = len(linear_penalty), [], [], []
    for level, (y, offset) in zip(levels, term.start_outcomes(problem), strict=True):
        seen = ~np.isnan(y)
        subjects = replace(problem.outcomes(seen), y=y[seen])
        found = _newton(problem, subjects, columns[seen], offset[seen] + level, penalty)
        estimate, effects, eta, dispersion, information, weight, working = found
        linear.append(estimate[:n_linear] + level * np.eye(n_linear)[0])
        for first in n_linear + size * np.arange(problem.n_groups):
            informations.append(information[first : first + size, first : first + size])
            pulls.append(estimate[first : first + size])
    information = np.mean(informations, axis=0) + 1e-8 * np.eye(size)
    pull = pulls @ (information + slope_penalty)
    first = len(penalty) - len(bend_penalty)
    working = working + weight * (level - columns[seen, first:] @ estimate[first:])
    of_subjects = subjects, eta, weight, working, effects
    return RoughRegression(np.array(linear), information, pull, estimate[first:], dispersion, *of_subjects)
