"""Regress the outcome on each imputation's scores, and pool."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from misfit_bayes.data.table import listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError, warn
from misfit_bayes.numerics.clusters import Effects
from misfit_bayes.parallel import one_blas_thread
from misfit_bayes.pooling.attenuation import attenuations, unattenuated
from misfit_bayes.pooling.history import HistoryImputations, PooledHazard
from misfit_bayes.pooling.imputations import Imputations, count_components
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.pooling.regressors import Regressors
from misfit_bayes.pooling.rubin import PooledEstimates
from misfit_bayes.regression.base import Regression
from misfit_bayes.regression.episodes import EpisodeRegression
from misfit_bayes.regression.registry import regression_of

_RARE = 0.1  # Of the imputations. If more are separated, the fault lies with the data, and not with a few draws.


class _Analysis(NamedTuple):
    """Of one imputation: on the common components, and on those of its own parameters, which `own` projects on."""

    fit: Regression
    baseline: np.ndarray
    own_fit: Regression
    own: np.ndarray


def _with_estimates(analyses: list[_Analysis], n_scores: int) -> tuple[list[_Analysis], list[str]]:
    """Without the rare imputation whose scores separate the outcome, as its endless estimate would swamp the rest."""
    endless = [(each.fit.separated | each.own_fit.separated)[::-1][:n_scores].any() for each in analyses]
    if not 0 < sum(endless) <= _RARE * len(analyses):
        return analyses, []
    return [each for each, is_endless in zip(analyses, endless, strict=True) if not is_endless], [
        f"The pooling leaves out {sum(endless)} of the {len(analyses)} imputations, in which the scores predict the "
        "outcome perfectly, so that there is no estimate."
    ]


def _with_spread(fits: list[Regression], others: Iterable[Regression]) -> list[Regression]:
    """With the variance among the others added to each one's own."""
    spread = np.cov([other.coefficients.ravel() for other in others], rowvar=False)
    return [fit._replace(covariance=fit.covariance + spread) for fit in fits]


def _pool_fits(fits: list[Regression], df_complete: float, names: tuple[str, ...]) -> PooledEstimates:
    estimates = np.array([fit.coefficients.ravel() for fit in fits])
    return PooledEstimates(estimates, np.mean([fit.covariance for fit in fits], axis=0), df_complete, names)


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
    if imputations.model_errors:
        completed, terms = imputations.completed(0), imputations.terms(0) - centre
        fits = _with_spread(fits, (regression.fit(completed, terms + error) for error in imputations.model_errors()))
    outcome, regressors = regression.by_cause[0], Regressors(imputations, n_kinds, has_intercept=False)
    df = float(max(outcome.sample_size - regression.used.sum(), 1))
    rubin = _pool_fits(fits, df, regressors.names)
    beta = _pool_beta(fits, [np.eye(response.history.used.size)] * len(fits), regressors.scores, df)
    separated, notes = _separation(fits, data.covariate_names, regressors.n_of_curves)
    for note in notes:
        warn(note)
    rest = 1.0, np.zeros(0), (*notes, *outcome.notes), separated, _pool_effects(fits)
    return PooledHazard(imputations, n_kinds, outcome, rubin, rubin, beta, *rest)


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
    sandwich, levels, analyses = imputations.means_only or outcome.needs_sandwich, regressors.first_scores, []
    for m in range(imputations.n):
        curves = (imputations.draw(m) - imputations.mean).reshape(data.n_subjects, -1)
        completed, bends = imputations.completed(m), regressors.of_imputation(m, curves + imputations.mean.ravel())
        design = outcome.design(regressors.columns(completed, curves @ common, bends))
        fit = own_fit = outcome.fit_within(design, levels, sandwich)
        own = block_diag(*imputations.own_components(m)[..., :count]) if imputations.own_components else common
        if imputations.own_components:
            own_fit = outcome.fit_within(
                outcome.design(regressors.columns(completed, curves @ own, bends)), levels, sandwich
            )
        analyses.append(_Analysis(fit, outcome.baseline(design, fit), own_fit, own))
    analyses, left_out = _with_estimates(analyses, regressors.n_of_curves)
    fits, baselines, own_fits, projections = map(list, zip(*analyses, strict=True))
    if imputations.model_errors:
        changed = (
            regressors.columns(completed, (curves + error) @ common, bends) for error in imputations.model_errors()
        )
        fits = _with_spread(fits, (outcome.fit_within(outcome.design(each), levels) for each in changed))
    df = float(max(outcome.sample_size - design.shape[1], 1))
    rubin = predictive = _pool_fits(fits, df, regressors.names)
    if imputations.model_errors and imputations.response.family.takes_followup:
        attenuation = attenuations(outcome, regressors, completed, design, fit)
        rubin = _pool_fits(fits := [unattenuated(each, attenuation) for each in fits], df, regressors.names)
    beta = _pool_beta(fits, [common] * len(fits), regressors.scores, rubin.df_complete)
    if imputations.own_components:
        beta = _pool_beta(own_fits, projections, regressors.scores, rubin.df_complete).about(beta.estimate)
    separated, notes = _separation(fits, data.covariate_names, regressors.n_of_curves)
    for note in notes:
        warn(note)
    notes += left_out + outcome.notes
    dispersion = float(np.mean([fit.dispersion for fit in fits]))
    baseline = np.mean(baselines, axis=0)
    return Pooled(
        imputations, count, outcome, rubin, predictive, beta, dispersion, baseline, tuple(notes), separated,
        _pool_effects(fits),
    )  # fmt: skip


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
