"""What a covariate does to the curves, and through them to the outcome."""

import numpy as np
import pandas as pd
import xarray as xr

from misfit_bayes.curves.covariates import CovariateImputer
from misfit_bayes.data.covariates import variable_named, with_sources
from misfit_bayes.data.curves import Curves
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.numerics.bends import N_BENDS, expected_basis
from misfit_bayes.numerics.samples import spaced, summarise
from misfit_bayes.results.comparisons import comparisons, if_everyone_had, mean_design, typical_values
from misfit_bayes.results.labels import time_grid, with_curves
from misfit_bayes.results.steps import ENDS

_SUBJECTS_FOR_BENDS = 100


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


def _mean_bend(fit: Posterior, group: np.ndarray, covariates: np.ndarray, curve_group: np.ndarray) -> np.ndarray:
    """For subjects whose bends are those of `group`, and whose curves are those of these covariates and groups."""
    d, rows, size = fit.draws, fit.problem.bend_rows, fit.n_components
    spread = np.tile(np.eye(size), (len(d), 1, 1, 1)) if d.precision is None else np.linalg.inv(d.precision)
    if d.cluster_shift_scale.size:
        spread += np.eye(size) * d.cluster_shift_scale[:, None, None] ** 2
    loadings, few = rows @ d.loadings, fit.problem.order[spaced(len(group), min(len(group), _SUBJECTS_FOR_BENDS))]
    sd = np.sqrt(np.einsum("sej,sgjk,sek->sge", loadings, spread, loadings))[:, curve_group[few]]
    mean = (d.mean @ rows.T)[:, None] + covariates[few] @ d.shift @ loadings.mT
    coefficients = d.bend_coefficients.reshape(len(d), -1, len(rows), N_BENDS)[:, group[few]]
    return (expected_basis(mean, sd) * coefficients).sum(axis=(2, 3)).mean(axis=1, keepdims=True)


def _mean_eta(fit: Posterior, own: Curves, of_curves: Curves) -> np.ndarray:
    """(draw, predictor), if the subjects had the first's covariates, but the curves that go with the second's."""
    d, response = fit.draws, fit.response
    direct, through = (fit.scaling.standard_covariates(each.covariates) for each in (own, of_curves))
    group = response.group_of(own)
    by_group = np.eye(fit.problem.n_groups)[group].T @ through / len(group) @ d.shift  # (draw, group, component)
    slopes = d.slopes.reshape(len(d), fit.problem.n_groups, response.n_predictors, -1)
    eta = d.linear[..., 1:] @ direct.mean(axis=0) + np.einsum("sgqj,sgj->sq", slopes, by_group)
    return eta + _mean_bend(fit, group, through, response.group_of(of_curves)) if response.bent else eta


def mediation(fit: Posterior, covariate: str, prob: float) -> tuple[pd.DataFrame, str]:
    """With the assumptions under which it is causal."""
    variable = variable_named(fit.data, covariate, "mediation")
    data = with_sources(fit.data, CovariateImputer(fit.data, fit.response).by_imputation(1, 0)(0))
    reference, others = comparisons(fit.data, variable)
    before, rows = with_sources(data, if_everyone_had(data, variable, reference)), []
    for words, value in others.items():
        after = with_sources(data, if_everyone_had(data, variable, value))
        none, direct, both = (_mean_eta(fit, *pair) for pair in ((before, before), (after, before), (after, after)))
        effects = {"total": both - none, "direct": direct - none, "indirect": both - direct}
        for predictor, category in enumerate(fit.response.categories or [None]):
            for name, draws in effects.items():
                estimate, lower, upper = summarise(own := fit.units.slope * draws[:, predictor], prob)
                labels = {"effect": name, **({"category": category} if category else {}), "comparison": words}
                rows.append(labels | {"estimate": estimate, "sd": own.std(ddof=1), "lower": lower, "upper": upper})
    assumed = (
        f"Causal only if {variable.name} comes before the curves, and the covariates hold every common cause of it, "
        "the curves and the outcome"
    )
    return pd.DataFrame(rows).set_index("effect"), assumed
