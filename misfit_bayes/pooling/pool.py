"""Regress the outcome on each imputation's scores, and pool."""

from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from misfit_bayes.data.table import listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError, warn
from misfit_bayes.numerics.clusters import Effects
from misfit_bayes.parallel import one_blas_thread
from misfit_bayes.pooling.history import HistoryImputations, PooledHazard
from misfit_bayes.pooling.imputations import Imputations, count_components
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.pooling.regressors import Regressors
from misfit_bayes.pooling.rubin import PooledEstimates
from misfit_bayes.regression.base import Regression
from misfit_bayes.regression.episodes import EpisodeRegression
from misfit_bayes.regression.registry import regression_of


def _pool_beta(
    fits: list[Regression], projections: list[np.ndarray], positions: np.ndarray, df_complete: float
) -> PooledEstimates:
    """Pool beta's coefficients on the basis, which mean the same whatever components each regression used.

    `positions` (beta, score) are those of the scores' coefficients.
    """
    estimates, within = [], np.zeros(())
    for fit, projection in zip(fits, projections, strict=True):
        change = np.vstack(projection @ np.eye(fit.coefficients.size)[positions])
        estimates.append(change @ fit.coefficients.ravel())
        within = within + change @ fit.covariance @ change.T / len(fits)
    return PooledEstimates(np.array(estimates), within, df_complete, tuple(map(str, range(len(within)))))


def _pool_effects(fits: list[Regression]) -> Effects | None:
    if not (each := [fit.effects for fit in fits if fit.effects]):
        return None
    means, errors, variances = map(np.array, zip(*each, strict=True))
    return Effects(means.mean(axis=0), errors.mean(axis=0) + means.var(axis=0), variances.mean())


def _separation(fits: list[Regression], covariates: tuple[str, ...], n_scores: int) -> tuple[bool, list[str]]:
    """Whether the scores separate the outcome in any imputation, and a note on whatever does."""
    endless = np.array([fit.separated[len(fit.separated) - n_scores - len(covariates) :] for fit in fits])
    if count := np.count_nonzero(endless[:, len(covariates) :].any(axis=1)):
        return True, [
            f"Separation: in {count} of {len(fits)} imputations the scores predict the outcome perfectly, so these "
            "estimates and intervals mean little. Use fewer components, or the joint model's posterior."
        ]
    if rare := [name for name, column in zip(covariates, endless.T, strict=False) if column.any()]:
        return False, [
            f"The coefficient of {listing(rare)} is infinite, as when a rare level has no events. The curves' effects "
            "stand. Predictions for that level mean little. Merge it with another to be rid of this."
        ]
    return False, []


@one_blas_thread()
def _pool_hazards(imputations: HistoryImputations) -> PooledHazard:
    data, response = imputations.data, imputations.response
    assert response.history
    regression, n_kinds = EpisodeRegression(data, response, imputations.episodes), len(response.history.kinds)
    centre = response.history.at_level(imputations.mean[:, 0] / np.sqrt(np.ptp(data.domain)))
    fits = [regression.fit(imputations.completed(m), imputations.terms(m) - centre) for m in range(imputations.n)]
    outcome, regressors = regression.by_cause[0], Regressors(imputations, n_kinds, has_intercept=False)
    estimates, within = np.array([fit.coefficients.ravel() for fit in fits]), np.mean([f.covariance for f in fits], 0)
    df = float(max(outcome.sample_size - regression.used.sum(), 1))
    rubin = PooledEstimates(estimates, within, df, regressors.names)
    beta = _pool_beta(fits, [np.eye(response.history.used.size)] * len(fits), regressors.scores, df)
    separated, notes = _separation(fits, data.covariate_names, regressors.n_of_curves)
    for note in notes:
        warn(note)
    rest = 1.0, np.zeros(0), (*notes, *outcome.notes), separated, _pool_effects(fits)
    return PooledHazard(imputations, n_kinds, outcome, rubin, beta, *rest)


def _pool_imputations(imputations: Imputations, n_components: float) -> Pooled:
    if imputations.n < 2 and not imputations.means_only:
        raise InputError("Rubin's rules need at least 2 imputations, to measure the variance between them.")
    if isinstance(imputations, HistoryImputations):
        return _pool_hazards(imputations)
    count = count_components(n_components, imputations.eigenvalues)
    if count > imputations.components.shape[2]:
        raise InputError(
            f"The imputations hold only {counted(imputations.components.shape[2], 'component')}. Lower "
            "n_components, or impute more."
        )
    return regress(imputations, count)


@one_blas_thread()
def regress(imputations: Imputations, count: int) -> Pooled:
    """On this many components of each curve, which may be none."""
    data = imputations.data
    outcome, common = regression_of(imputations.response, data), imputations.projection(count)
    regressors = Regressors(imputations, count, outcome.has_intercept)
    fits, own_fits, projections, baselines = [], [], [], []
    sandwich = imputations.means_only or outcome.needs_sandwich
    for m in range(imputations.n):
        curves = (imputations.draw(m) - imputations.mean).reshape(data.n_subjects, -1)
        completed, bends = imputations.completed(m), regressors.of_imputation(m, curves + imputations.mean.ravel())
        design = outcome.design(regressors.columns(completed, curves @ common, bends))
        fits.append(outcome.fit(design, sandwich))
        baselines.append(outcome.baseline(design, fits[-1]))
        if imputations.own_components:
            projections.append(block_diag(*imputations.own_components(m)[..., :count]))
            own_fits.append(
                outcome.fit(outcome.design(regressors.columns(completed, curves @ projections[-1], bends)), sandwich)
            )
    if imputations.model_errors:
        changed = (
            regressors.columns(completed, (curves + error) @ common, bends) for error in imputations.model_errors()
        )
        spread = np.cov([outcome.fit(outcome.design(each)).coefficients.ravel() for each in changed], rowvar=False)
        fits = [fit._replace(covariance=fit.covariance + spread) for fit in fits]
    estimates = np.array([fit.coefficients.ravel() for fit in fits])
    within, df = np.mean([fit.covariance for fit in fits], axis=0), max(outcome.sample_size - design.shape[1], 1)
    rubin = PooledEstimates(estimates, within, float(df), regressors.names)
    beta = _pool_beta(fits, [common] * len(fits), regressors.scores, rubin.df_complete)
    if own_fits:
        beta = _pool_beta(own_fits, projections, regressors.scores, rubin.df_complete).about(beta.estimate)
    separated, notes = _separation(fits, data.covariate_names, regressors.n_of_curves)
    for note in notes:
        warn(note)
    notes += outcome.notes
    dispersion = float(np.mean([fit.dispersion for fit in fits]))
    baseline = np.mean(baselines, axis=0)
    return Pooled(
        imputations, count, outcome, rubin, beta, dispersion, baseline, tuple(notes), separated, _pool_effects(fits)
    )


@overload
def pool(imputations: Imputations, *, n_components: float = ...) -> Pooled: ...
@overload
def pool(
    imputations: ArrayLike,
    covariances: ArrayLike,
    *,
    df_complete: float | None = ...,
    names: Sequence[str] | None = ...,
) -> PooledEstimates: ...
@overload
def pool(
    imputations: Iterable[Any], *, df_complete: float | None = ..., names: Sequence[str] | None = ...
) -> PooledEstimates: ...
def pool(
    imputations: Any,
    covariances: Any = None,
    *,
    n_components: float = 2,
    df_complete: float | None = None,
    names: Sequence[str] | None = None,
) -> Pooled | PooledEstimates:
    """Pool by Rubin's rules.

    Parameters
    ----------
    imputations
        `Imputations`, on whose scores the outcome is then regressed. Or an analysis of your own: a fitted
        statsmodels result for each imputation, or the estimates, (imputation,) or (imputation, parameter).
    covariances
        With your own estimates: their variances, or covariances (imputation, parameter, parameter).
    n_components
        With `Imputations`: the number of components of each curve, or the share of variance to reach. Where the
        hazard follows the curve, the regression is on its history instead.
    df_complete, names
        With your own analysis: its residual df (by default the results', or infinite), and the parameters' names.

    Examples
    --------
    >>> pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7]).table[["estimate", "total", "df"]].round(3).values
    array([[15.   ,  8.   , 28.444]])
    """
    if isinstance(imputations, Imputations):
        if covariances is not None or df_complete is not None or names is not None:
            raise InputError("With Imputations, the only option is n_components=, given by name.")
        return _pool_imputations(imputations, n_components)
    if covariances is not None:
        return PooledEstimates.from_arrays(imputations, covariances, df_complete, names)
    results = list(imputations) if isinstance(imputations, Iterable) else []
    if not results or not all(hasattr(result, "cov_params") for result in results):
        raise InputError(
            "pool takes the result of fit.impute(), a list of fitted statsmodels results, or estimates together with "
            "their covariances."
        )
    return PooledEstimates.from_results(results, df_complete, names)
