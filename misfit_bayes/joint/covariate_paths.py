"""What a covariate does to the curves, and through them to the outcome."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from misfit_bayes.curves.covariates import CovariateImputer
from misfit_bayes.data.covariates import variable_named, with_sources
from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.joint.marginal import Marginal, marginal
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.numerics.bends import N_BENDS, bend
from misfit_bayes.numerics.samples import even_normals, summarise
from misfit_bayes.parallel import one_blas_thread
from misfit_bayes.results.comparisons import comparisons, has_effect, if_everyone_had, mean_design, typical_values
from misfit_bayes.results.labels import time_grid, with_curves
from misfit_bayes.results.steps import ENDS
from misfit_bayes.results.wording import wording
from misfit_bayes.standard.draws import Draws

_SUBJECTS = 2048  # A population has so many subjects' covariates, and for each a few members with other curves.


def mean_curves(fit: Posterior, covariate: str, prob: float) -> xr.Dataset:
    data, d, time = fit.data, fit.draws, time_grid(fit.data)
    variable, means = variable_named(data, covariate, "mean_curves"), []
    overall = fit.idata["posterior"]["mean"].to_numpy().reshape(len(d), data.n_curves, -1)
    for value in (values := typical_values(data, variable)).values():
        scores = fit.scaling.standard_covariates(mean_design(data, variable, value)) @ d.shift
        rows = np.einsum("srj,sj->sr", d.loadings, scores) * fit.units.size
        band = summarise(overall + rows.reshape(len(d), data.n_curves, -1) @ fit.basis(time).T, prob)
        means.append([data.on_users_scale(own, curve) for curve, own in enumerate(band)])
    coords = {"group": list(values), "time": time, "end": ENDS}
    array = xr.DataArray(np.array(means), coords, ("group", "curve", "time", "end"))
    return with_curves(array, data).to_dataset("end").assign_attrs(prob=prob, covariate=variable.name)


def _eta(fit: Posterior, d: Draws, own: Curves, of_curves: Curves, normals: np.ndarray) -> np.ndarray:
    """(draw, subject, member, predictor), with the first's covariates, but curves like those of the second's.

    `normals` (subject, member, 2 + component) give each member a residual, a new cluster and scores.
    """
    response, problem, size = fit.response, fit.problem, fit.n_components
    direct, through = (fit.scaling.standard_covariates(each.covariates) for each in (own, of_curves))
    spread = np.tile(np.eye(size), (len(d), 1, 1, 1)) if d.precision is None else np.linalg.inv(d.precision)
    if d.cluster_shift_scale.size:
        spread += np.eye(size) * d.cluster_shift_scale[:, None, None] ** 2
    roots, group = np.linalg.cholesky(spread)[:, response.group_of(of_curves)], response.group_of(own)
    scores = (through @ d.shift)[:, :, None] + normals[..., 2:] @ roots.mT
    eta = scores @ d.slopes.reshape(len(d), problem.n_groups, -1, size)[:, group].mT
    eta += (d.linear[:, None, :, 0] + direct @ d.linear[..., 1:].mT)[:, :, None]
    further = np.column_stack([d.residual_sd.sum(axis=1), d.cluster_scale.sum(axis=1)])
    eta += np.moveaxis(normals[..., :2] @ further.T, 2, 0)[..., None]
    if response.bent:
        quantities = (d.mean @ problem.bend_rows.T)[:, None, None] + scores @ (problem.bend_rows @ d.loadings).mT[
            :, None
        ]
        coefficients = d.bend_coefficients.reshape(len(d), problem.n_groups, 1, -1, N_BENDS)[:, group]
        eta += bend(quantities, coefficients).sum(axis=3, keepdims=True)
    if own.exposure is not None:
        eta += np.log(np.nan_to_num(own.exposure / fit.scaling.outcome.exposure_scale, nan=1.0))[:, None, None]
    return fit.units.predictor(eta, d)


def _representatives(fit: Posterior, before: Curves, after: Curves) -> np.ndarray:
    """Subjects who stand for all, evenly spaced in what the change does to them and then in eta. They may repeat."""
    centre, draws = np.zeros((1, 1, 2 + fit.n_components)), fit.draws.thin(10)
    first, second = (_eta(fit, draws, each, each, centre).mean(axis=(0, 2, 3)) for each in (before, after))
    order = np.lexsort((first, np.round((second - first) / fit.units.slope, 6)))
    return order[(np.arange(0.5, _SUBJECTS) * len(order) / _SUBJECTS).astype(int)]


def _paths(fit: Posterior, summary: Marginal, actual: Curves, before: Curves, after: Curves) -> np.ndarray:
    """(3, draw, predictor): the population's `summary` before the change, after it but for the curves, and after it."""
    chosen, shift = _representatives(fit, before, after), fit.response.prevalence_shift(fit.prevalence)
    actual, before, after = (each.take(chosen) for each in (actual, before, after))
    shares = 1 / np.bincount(chosen)[chosen, None, None]
    size = _SUBJECTS * (8 if shift else 2)  # With a shift, each subject's own mean is needed too.
    normals = np.roll(even_normals(2 + fit.n_components, count=size), 2, axis=1).reshape(
        _SUBJECTS, size // _SUBJECTS, -1
    )

    def commonness(eta: np.ndarray) -> np.ndarray:
        """In the population, over that in a case-control sample."""
        return 1 + special.expit(eta) * np.expm1(shift)

    def of_draws(d: Draws) -> Iterator[np.ndarray]:
        none, direct, both = (
            _eta(fit, d, *pair, normals) for pair in ((before, before), (after, before), (after, after))
        )
        of_subjects = shares
        if shift:
            of_subjects = shares * commonness(_eta(fit, d, actual, actual, normals)).mean(axis=2, keepdims=True)
        for eta, behind_curves in ((none, none), (direct, none), (both, both)):
            own = commonness(behind_curves) if shift else np.ones_like(eta[..., :1])
            weights = of_subjects * own / own.mean(axis=2, keepdims=True)
            eta, weights = (each.reshape(len(d), size, -1) for each in (eta + shift, weights))
            yield summary(eta, weights / weights.sum(axis=1, keepdims=True), d.extra)

    return np.concatenate([list(of_draws(d)) for d in fit.draws.chunks(size)], axis=1)


@one_blas_thread()
def mediation(fit: Posterior, covariate: str, prob: float) -> tuple[pd.DataFrame, str]:
    """With what is compared, and the assumptions under which it is causal."""
    variable = variable_named(fit.data, covariate, "mediation")
    if not has_effect(fit.data, variable):
        raise InputError(f"The sets were matched on {variable.name!r}, so they can't show its effect. Name another.")
    summary, compared = marginal(fit), f"Marginal {wording(fit.response.family).effect}"
    if summary is None:
        summary, compared = lambda eta, weights, _: (weights * eta).sum(axis=1), "Difference in the mean of eta"
    data = with_sources(fit.data, CovariateImputer(fit.data, fit.response).by_imputation(1, 0)(0))
    reference, others = comparisons(fit.data, variable)
    before, rows = with_sources(data, if_everyone_had(data, variable, reference)), []
    for words, value in others.items():
        none, direct, both = _paths(
            fit, summary, data, before, with_sources(data, if_everyone_had(data, variable, value))
        )
        effects = {"total": both - none, "direct": direct - none, "indirect": both - direct}
        for predictor, category in enumerate(fit.response.categories or [None]):
            for name, draws in effects.items():
                estimate, lower, upper = summarise(own := draws[:, predictor], prob)
                labels = {"effect": name, **({"category": category} if category else {}), "comparison": words}
                rows.append(labels | {"estimate": estimate, "sd": own.std(ddof=1), "lower": lower, "upper": upper})
    assumed = (
        f"{compared}. Causal only if {variable.name} comes before the curves, and the covariates hold every common "
        "cause of it, the curves and the outcome"
    )
    return pd.DataFrame(rows).set_index("effect"), assumed
