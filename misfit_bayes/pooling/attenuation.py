"""From a Cox model on predicted curves to the hazard ratios of the curves themselves.

The part of eta that the visits don't show is a frailty. The frail leave the risk set first, which pulls every
coefficient towards zero by about the same factor.
"""

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.pooling.regressors import Regressors
from misfit_bayes.regression.base import Outcome, Regression

_ROUNDS = 20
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


def attenuations(
    outcome: Outcome, regressors: Regressors, data: Curves, design: np.ndarray, fit: Regression
) -> np.ndarray:
    """Of each cause, in this Cox model on predicted curves. An endless estimate has none."""
    source, n_causes = regressors.source, outcome.n_predictors
    if fit.separated[-regressors.n_of_curves :].any():
        return np.ones(n_causes)
    unseen = source.blind(data, source.projection(regressors.n_components))[1][outcome.known]
    slopes = fit.coefficients.ravel()[regressors.scores].reshape(n_causes, -1, unseen.shape[1])
    slopes = slopes[:, source.response.group_of(data)[outcome.known]]
    variances = np.einsum("cni,nij,cnj->cn", slopes, unseen, slopes)
    hazards, events = 1 - outcome.fitted_residuals(design, fit).T, outcome.y == np.arange(1, 1 + n_causes)[:, None]
    return np.array([_factor(h[at], v[at]) for h, v, at in zip(hazards, variances, events, strict=True)])


def unattenuated(fit: Regression, factors: np.ndarray) -> Regression:
    """With a factor for each cause."""
    coefficients, scale = fit.coefficients / factors[:, None], np.repeat(1 / factors, fit.coefficients.shape[1])
    doubt = _DOUBT * (coefficients - fit.coefficients).ravel()
    covariance = fit.covariance * np.outer(scale, scale) + np.outer(doubt, doubt)
    return fit._replace(coefficients=coefficients, covariance=covariance)
