"""Rough effects of the clusters, by which `model/clusters.py` measures its variables."""

from typing import NamedTuple

import numpy as np

from misfit_bayes.inference.rough import RoughRegression, centring
from misfit_bayes.inference.start import Start
from misfit_bayes.kernel.blocks import Conditional
from misfit_bayes.model.inputs import ClusterInputs
from misfit_bayes.numerics.clusters import Clusters
from misfit_bayes.priors import Priors
from misfit_bayes.standard.problem import Problem

_LARGEST_SHARE = 0.95


class RoughShifts(NamedTuple):
    """On the start's scores, whose whole variance is 1: each one's `share` between clusters; and (cluster, score) the
    clusters' estimates, and the information and pull of their visits."""

    share: np.ndarray
    estimates: np.ndarray
    information: np.ndarray
    pull: np.ndarray

    @classmethod
    def of(cls, problem: Problem, given: Conditional) -> "RoughShifts":
        """From the scores given the visits alone, one score at a time."""
        clusters, design, parts = Clusters(problem.cluster, problem.n_clusters), problem.design, []
        explained, ridge = np.maximum(1 - (given.root[0] ** 2).sum(axis=2), 1e-9), np.eye(design.shape[1])
        for predicted, reliability in zip(given.mean[0].T, explained.T, strict=True):
            effects, coefficients, unshrunk = clusters.first_guess(0.2), np.zeros(len(ridge)), predicted / reliability
            for _ in range(15):
                weight = 1 / (1 / reliability - effects.variance)
                slope = weight * (unshrunk - design @ coefficients - effects.mean[clusters.index])
                change, effects, _, _ = clusters.step(design, slope, weight, effects, ridge, coefficients)
                coefficients += change
                effects = effects._replace(variance=min(effects.variance, _LARGEST_SHARE))
            parts.append((effects.variance, effects.mean, clusters.total(weight), clusters.total(weight * unshrunk)))
        return cls(*(np.array(each).T for each in zip(*parts, strict=True)))


def _scale_centring(variance: np.ndarray, information: np.ndarray, prior_sd: float) -> tuple[np.ndarray, np.ndarray]:
    """For an sd between clusters, from its rough square and each cluster's information, (cluster, any)."""
    error = np.sqrt(2 / ((information / (1 + variance * information)) ** 2).sum(axis=0))
    sd = np.sqrt(np.minimum(variance, (3 * prior_sd) ** 2))
    return centring(sd, (np.sqrt(sd**2 + error) - sd) ** -2.0, np.array(prior_sd))


def cluster_inputs(
    problem: Problem, priors: Priors, start: Start, scores: np.ndarray, shifts: RoughShifts, rough: RoughRegression
) -> ClusterInputs:
    """The model's scores have a variance of 1 within clusters, so they are the start's over `unit`."""
    unit, seen = np.sqrt(1 - shifts.share), Clusters(rough.subjects.cluster, problem.n_clusters)
    information = start.loadings.T @ start.mean_information + 1e-6 * np.eye(len(unit))
    curves = (scores @ start.loadings.T * (problem.group == group)[:, None] for group in range(problem.n_groups))
    design, weights = np.hstack([problem.design, *curves])[~np.isnan(problem.y)], seen.total(rough.weight)
    assert rough.effects
    return ClusterInputs(
        *_scale_centring(shifts.share / unit**2, shifts.information * unit**2, priors.cluster_scale),
        *_scale_centring(np.full(1, min(rough.effects.variance, 1e3)), weights[:, None], priors.cluster_scale),
        shifts_information=shifts.information * unit**2,
        shifts_pull=shifts.pull * unit,
        cluster_design=Clusters(problem.cluster, problem.n_clusters).mean(problem.design),
        mean_start=start.mean,
        mean_to_scores=start.mean_information @ np.linalg.inv(information) / unit,
        intercepts_information=weights,
        intercepts_pull=seen.total(rough.working),
        intercepts_design=seen.total(rough.weight[:, None] * design),
    )
