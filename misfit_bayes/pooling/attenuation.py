"""From a Cox model on predicted curves to the hazard ratios of the curves themselves.

The part of eta that the visits don't show is a frailty. The frail leave the risk set first, which pulls every
coefficient towards zero by about the same factor.
"""

from typing import NamedTuple

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.pooling.regressors import Regressors
from misfit_bayes.regression.base import Outcome, Regression

_ROUNDS, _STEP = 20, 1.05
_DOUBT = 0.5  # The factor is approximate, so the correction counts as in doubt by this share of itself.


def _factor(hazards: np.ndarray, variances: np.ndarray) -> float:
    """That factor, from each event's fitted cumulative hazard, and the variance of its unseen part of the fitted eta.

    Under a gamma frailty of variance theta, a log hazard ratio is divided by about 1 + theta H at a cumulative hazard
    H. A normal one selects about as theta = log(1 + v) does, for its variance v under the corrected coefficients.
    """
    factor = 1.0
    for _ in range(_ROUNDS):
        factor = float(np.mean(1 / (1 + np.log1p(variances / factor**2) * hazards)))
    return factor


class Attenuation(NamedTuple):
    """Each cause's factor, and the slopes of its log in all the coefficients, (cause, coefficient)."""

    factors: np.ndarray
    slopes: np.ndarray


def attenuations(
    outcome: Outcome, regressors: Regressors, data: Curves, design: np.ndarray, fit: Regression
) -> Attenuation:
    """In this Cox model on predicted curves. An endless estimate has none."""
    source, n_causes = regressors.source, outcome.n_predictors
    found = Attenuation(np.ones(n_causes), np.zeros((n_causes, fit.coefficients.size)))
    if fit.separated[-regressors.n_of_curves :].any():
        return found
    unseen = source.blind(data, source.projection(regressors.n_components))[1][outcome.known]
    group = source.response.group_of(data)[outcome.known]
    hazards = 1 - outcome.fitted_residuals(design, fit).T
    for cause, positions in enumerate(regressors.scores.reshape(n_causes, -1, unseen.shape[1])):
        events = outcome.y == 1 + cause
        own = positions[group[events]]  # (event, score)
        pulls = np.einsum("nij,nj->ni", unseen[events], fit.coefficients.ravel()[own])
        variances = (pulls * fit.coefficients.ravel()[own]).sum(axis=1)
        factor, nearby = (_factor(hazards[cause, events], variances * times) for times in (1, _STEP))
        by_variance = np.log(nearby / factor) / np.log(_STEP) / max(variances.sum(), 1e-300)
        found.factors[cause] = factor
        np.add.at(found.slopes[cause], own, 2 * by_variance * pulls)
    return found


def unattenuated(fit: Regression, attenuation: Attenuation) -> Regression:
    """By the delta method: an estimate that is too large by chance gets too large a correction as well."""
    coefficients, n_terms = fit.coefficients / attenuation.factors[:, None], fit.coefficients.shape[1]
    jacobian = np.diag(np.repeat(1 / attenuation.factors, n_terms))
    jacobian -= coefficients.reshape(-1, 1) * np.repeat(attenuation.slopes, n_terms, axis=0)
    doubt = _DOUBT * (coefficients - fit.coefficients).ravel()
    covariance = jacobian @ fit.covariance @ jacobian.T + np.outer(doubt, doubt)
    return fit._replace(coefficients=coefficients, covariance=covariance)
