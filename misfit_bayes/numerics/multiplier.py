"""The sampling error of a fitted `MixedModel`, drawn without fitting it again.

A bootstrap estimate is, to first order, the fit plus one step of Fisher scoring on randomly weighted subjects: the
multiplier bootstrap. Once the information is factored, a draw costs a few products.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from misfit_bayes.numerics.mixed import RIDGE, MixedModel

_NOISE_SD = 0.25  # Of the log of a noise sd that the visits don't show.


class Draws(NamedTuple):
    """Each has a row for each draw."""

    effects: np.ndarray
    covariance: np.ndarray
    noise_sd: np.ndarray


def covariance_scores(fit: MixedModel) -> np.ndarray:
    """Each subject's slope of the log likelihood, in the loadings, flattened, and then the log of each noise sd."""
    (projected, covariance), (subject, curve, basis, value), n = fit.condition(), fit.visits, len(fit.design)
    scores, gain = fit.scores(covariance), projected.mT @ covariance
    cross = np.hstack(list(fit.residual_cross() / fit.noise_sd[:, None, None] ** 2))
    by_loading = (cross - np.einsum("nrk,nr->nk", projected, scores))[:, :, None] * scores[:, None] - gain
    curves = (fit.design @ fit.effects + scores @ fit.loadings.T).reshape(n, fit.n_curves, fit.size)
    residuals = (value - np.einsum("vk,vk->v", basis, curves[subject, curve])) / fit.noise_sd[curve]
    by_noise = np.bincount(subject * fit.n_curves + curve, residuals**2 - 1, n * fit.n_curves).reshape(n, -1)
    by_noise += (gain * fit.loadings).reshape(n, fit.n_curves, -1).sum(axis=2)
    return np.hstack([by_loading.reshape(n, -1), by_noise])


def covariance_information(fit: MixedModel) -> np.ndarray:
    """Fisher's, for `covariance_scores`: the sum of tr(V^-1 dV V^-1 dV) / 2, for the visits' covariances V."""
    (projected, covariance), n, (rows, rank) = fit.condition(), len(fit.design), fit.loadings.shape
    gain, curves = projected.mT @ covariance, [slice(c * fit.size, (c + 1) * fit.size) for c in range(fit.n_curves)]
    precision = -gain @ projected  # B' V^-1 B, once each curve's own block is added.
    for own, gram, sd in zip(curves, fit.gram, fit.noise_sd, strict=True):
        precision[:, own, own] += gram / sd**2
    direct = (precision.reshape(n, -1).T @ (np.eye(rank) - covariance).reshape(n, -1)).reshape(rows, rows, rank, rank)
    crossed = (gain.reshape(n, -1).T @ gain.reshape(n, -1)).reshape(rows, rank, rows, rank)
    of_loadings = (direct.transpose(0, 2, 1, 3) + crossed.transpose(0, 3, 2, 1)).reshape(rows * rank, -1)
    explained = np.array([fit.loadings[own].T @ gain[:, own] for own in curves])  # By each curve's visits.
    shared = np.array([-np.tensordot(gain, each, ([0, 2], [0, 1])) for each in explained])
    for each, own in zip(shared, curves, strict=True):
        each[own] += gain[:, own].sum(axis=0)
    shared = 2 * shared.reshape(fit.n_curves, -1)
    of_noise = np.diag(fit.counts - 2 * np.einsum("cnii->c", explained))
    of_noise += np.tensordot(explained, explained, ([1, 2, 3], [1, 3, 2]))
    return np.block([[of_loadings, shared.T], [shared, 2 * of_noise]])


def _effects(fit: MixedModel, count: int, rng: np.random.Generator) -> np.ndarray:
    """F is linear in the values, so it is drawn from its normal posterior, which allows for the bias of smoothing.

    Restricted likelihood often makes a faint function flat, and is then sure of it. With a degree of freedom kept,
    the smoothing is instead the posterior mode of its log, under a prior on the function's size that is flat
    while that is small.
    """
    normal, right = fit.effect_equations(*fit.condition())
    mean, smoothing = fit.smoothed_effects(normal, right, steps=10, least_freedom=1.0)
    root = linalg.cholesky(normal + np.diag(fit.penalty(smoothing).ravel() + RIDGE))
    return mean + linalg.solve_triangular(root, rng.standard_normal((len(root), count))).T.reshape(-1, *mean.shape)


def _scoring_steps(fit: MixedModel, count: int, rng: np.random.Generator) -> np.ndarray:
    """In the parameters of `covariance_scores`, (draw, parameter). Each subject's weight has mean and variance 1.

    The prior's centre is drawn too, so that what the visits can't show, such as the noise of two waves, stays in doubt.
    """
    scores, information, rank = covariance_scores(fit), covariance_information(fit), fit.loadings.shape[1]
    prior = np.r_[np.repeat(np.tile(fit.loading_sd**-2.0, fit.n_curves), rank), np.full(fit.n_curves, _NOISE_SD**-2)]
    information[np.diag_indices(len(prior))] += prior
    slope = scores.sum(axis=0) - prior * np.r_[fit.loadings.ravel(), np.zeros(fit.n_curves)]
    slope *= np.isnan(fit.held_noise).all()  # It completes EM's slow climb, but would undo a held noise.
    # Subjects are ordered by their data, so that labels make no difference.
    scores = scores[np.argsort(scores[:, -fit.n_curves :].sum(axis=1), kind="stable")] - scores.mean(axis=0)
    slopes = slope + np.array([rng.standard_normal(len(scores)) @ scores for _ in range(count)])
    slopes += np.sqrt(prior) * rng.standard_normal(slopes.shape)
    return linalg.solve(information, slopes.T, assume_a="pos").T


def _growth(change: np.ndarray) -> np.ndarray:
    """1 + change, to first order. It is positive, and neither it nor its inverse has an exponential's long tail."""
    return np.exp(np.arcsinh(change))


def moved(covariance: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """covariance + changes to first order, but positive definite; (draw, row, row).

    Each principal component has its variance scaled, and leans towards the smaller ones.
    """
    variances, vectors = (each[..., ::-1] for each in np.linalg.eigh(covariance))
    variances = np.maximum(variances, 1e-14 * variances[0])
    relative = vectors.T @ changes @ vectors / variances
    leaning = vectors @ (np.eye(len(variances)) + np.tril(relative, -1))
    return leaning * (variances * _growth(np.einsum("mjj->mj", relative)))[:, None] @ leaning.mT


def bootstrap(fit: MixedModel, count: int, rng: np.random.Generator) -> Draws:
    """The mean's parameters are orthogonal to the covariance's, so the two are drawn apart."""
    of_loadings, of_noise = np.split(_scoring_steps(fit, count, rng), [fit.loadings.size], axis=1)
    half = of_loadings.reshape(-1, *fit.loadings.shape) @ fit.loadings.T
    # `fit.covariance` holds the loadings' sampling variance, which the draws bring for themselves.
    covariance = moved(fit.covariance, half + half.mT - np.diag(fit.loading_variance))
    return Draws(_effects(fit, count, rng), covariance, fit.noise_sd * np.sqrt(_growth(2 * of_noise)))
