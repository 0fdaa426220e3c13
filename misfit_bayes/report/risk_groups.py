"""The trajectories behind high and low risks."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from misfit_bayes.comparison.scores import censoring_weights
from misfit_bayes.data.followup import check_risks
from misfit_bayes.display import format_number
from misfit_bayes.errors import InputError, check_probability, check_type
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.groups import log_likelihood
from misfit_bayes.numerics.bends import N_BENDS, bend, bend_basis
from misfit_bayes.numerics.samples import summarise
from misfit_bayes.parallel import stream
from misfit_bayes.report.data_plots import fine_times
from misfit_bayes.report.effect_plots import effect_panels, panel_outcome
from misfit_bayes.report.style import add_legend, draw_band, label_values
from misfit_bayes.results.steps import ENDS, as_measure, measure, printed
from misfit_bayes.standard.scores import Scores

_CELLS, _FEWEST_DRAWS = 60_000, 60  # Cells are draws times subjects.


def _curves_part(scores: Scores, curves: np.ndarray) -> np.ndarray:
    """Under each beta, (draw, subject, beta)."""
    d, rows = scores.draws, scores.problem.bend_rows
    coefficients = d.bend_coefficients.reshape(len(d), 1, d.beta.shape[1], len(rows), N_BENDS)
    return (curves - d.mean[:, None]) @ d.beta.mT + bend((curves @ rows.T)[:, :, None], coefficients).sum(axis=3)


def _log_outcomes(scores: Scores, rng: np.random.Generator) -> np.ndarray:
    """The log likelihood of each subject's outcome, (draw, subject). The members of a matched set have the set's."""
    terms, problem = log_likelihood(scores, rng)[0], scores.problem
    if problem.matched:
        return np.array([np.bincount(problem.cluster, own)[problem.cluster] for own in terms])
    return terms


def _expected(fit: JointFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Given the visits alone: each subject's curves (subject, curve, function), and their part in each predictor
    (draw, subject, predictor). Then the weights (draw, subject) that leave each subject's outcome out of the fit."""
    n, rng, parts, log_outcomes = fit.data.n_subjects, stream(0), [], []
    draws = fit.draws.thin(max(_CELLS // n, _FEWEST_DRAWS))  # The more subjects, the less any one changes the weights.
    rows = np.zeros((n, draws.mean.shape[1]))
    for chunk in draws.chunks(fit.data.n_visits):
        scores = fit.scores(chunk)
        curves = scores.curves(scores.draw(rng, with_outcome=False))
        rows += curves.sum(axis=0) / len(draws)
        parts.append(_curves_part(scores, curves))
        log_outcomes.append(_log_outcomes(scores, rng))
    weights = special.softmax(-np.concatenate(log_outcomes), axis=0)
    rank = fit.problem.rank
    return fit.units.curves(rows[rank]), np.concatenate(parts)[:, rank], weights[:, rank]


def _standing(parts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each subject's z-score among them all, under the fit that leaves that subject's outcome out.

    Parts from different fits can't be compared as they are: whoever bears the effect out has a weaker one without
    them, so the observed gap would be too small.
    """
    centred = parts - parts.mean(axis=1, keepdims=True)
    variance = (weights * (centred @ centred.T @ weights)).sum(axis=0) / parts.shape[1]
    return (weights * centred).sum(axis=0) / np.sqrt(variance)


def _share(events: np.ndarray, weights: np.ndarray) -> str:
    """With Wilson's interval, for as many subjects as the weights are worth."""
    from statsmodels.stats.proportion import proportion_confint

    share, n = np.mean(weights * events), max(weights.sum() ** 2 / max((weights**2).sum(), 1), 1)
    lower, upper = proportion_confint(share * n, n, method="wilson")
    return f"{share:.0%} ({lower:.0%} to {upper:.0%})"


def _observed(fit: JointFit, members: np.ndarray, category: str | None) -> str:
    """The outcome in a group, with a 95% interval that rests on no model."""
    response, known = fit.response, members[~np.isnan(fit.response.y[members])]
    if len(known) < 2:
        return "too few outcomes"
    group, y = fit.data.take(known), response.y[known]
    level = response.levels.index(category) if category else response.event
    if fit.data.followup is not None:
        horizon = (group.landmark or 0.0) + float(np.median(fit.data.followup[~np.isnan(response.y)]))
        causes = np.where(y == level, 1, 2 * (y > 0))
        events, weights = censoring_weights(replace(group, outcome=causes), horizon)
        return f"risk by {format_number(horizon)}: {_share(events, weights)}"
    if response.levels:
        what = f"share of {response.levels[level]}" if response.predicted_levels else "risk"
        return f"{what}: {_share(y == level, np.ones(len(y)))}"
    exposure = np.ones(len(y)) if group.exposure is None else group.exposure
    mean = y.sum() / exposure.sum()
    margin = special.stdtrit(len(y) - 1, 0.975) * (y - mean * exposure).std(ddof=1) * np.sqrt(len(y)) / exposure.sum()
    ends = pd.DataFrame([[mean, mean - margin, mean + margin]], columns=ENDS)
    return f"{'mean' if group.exposure is None else 'rate'}: {printed(ends)[0]}"


def _between(fit: JointFit, highest: np.ndarray, lowest: np.ndarray, predictor: int) -> str:
    """The average effect of one group's curves (subject, curve, function), against the other's."""
    draws = fit.functionals((highest.mean(axis=0) - lowest.mean(axis=0))[None, None])[:, :, predictor].ravel()
    if bends := fit.bends:
        high, low = (
            bend_basis(bends.standardised(each.reshape(len(each), -1))).mean(axis=0) for each in (highest, lowest)
        )
        draws = draws + np.tensordot(fit.units.bend_coefficients(fit.draws)[:, predictor], high - low)
    effect = as_measure(pd.DataFrame([summarise(draws, 0.95)], columns=ENDS), fit.response)
    return f"{measure(fit.response)} between the groups: {printed(effect)[0]}"


def plot_risk_groups(
    fit: JointFit,
    *,
    share: float = 0.2,
    curve: str | None = None,
    category: str | None = None,
    group: str | None = None,
    ax: Any = None,
) -> Any:
    """The median trajectories of the subjects whom the fit ranks highest and lowest, and how their outcomes differ.

    Each group is this `share` of the subjects, ranked by the curves' part in the linear predictor, without the
    covariates' own. Curves are estimated from the visits alone, and each subject is ranked as if their outcome had been
    left out of the fit. Shading holds the middle half of a group, and is no interval for its median.

    The trajectories lie apart even if they have no effect, since they are what ranks the subjects. So the title gives
    the fitted effect of their difference, and the legend each group's observed outcome, unadjusted for covariates.
    """
    check_type(fit, JointFit, "the result of JointModel().fit(data)")
    if fit.response.history:
        raise InputError(
            "A hazard that follows the curve ranks the subjects anew at every time. To compare two of them, use "
            "plot_survival(fit, their_visits, landmark=...)."
        )
    if check_probability("share", share) > 0.5:
        raise InputError("share must be at most 0.5, or the two groups would overlap.")
    if not fit.beta_draws.any():
        raise InputError("The curves were taken to have no effect, so they rank no one. Fit another shape.")
    fit.response.family.check_computable()
    check_risks(fit.data.schema)
    data, response, time = fit.data, fit.response, fine_times(fit)
    panels = effect_panels(fit, ax, curve=curve, category=category, group=group)
    curves, parts, weights = _expected(fit)
    for axes, key in panels:
        index, outcome = data.schema.curves.index(key["curve"]), panel_outcome(fit, key)
        label = key.get("category") or key.get("group")
        predictor = (response.categories or response.group_names).index(label) if label else 0
        among = np.flatnonzero(response.group_of(data) == predictor * ("group" in key))
        order = among[np.argsort(_standing(parts[:, among, predictor], weights[:, among]))]
        count, handles = max(round(share * len(among)), 1), []
        highest, lowest = order[-count:], order[:count]
        for look, name, members in ((1, "highest", highest), (0, "lowest", lowest)):
            values = curves[members, index] @ fit.basis(time).T + fit.units.remainder(time)[index]
            quartiles = data.on_users_scale(np.quantile(values, [0.5, 0.25, 0.75], axis=0), index)
            band = xr.DataArray(quartiles, {"end": ENDS, "time": time}).to_dataset("end")
            label = f"{name} {100 * share:g}%; observed {_observed(fit, members, key.get('category'))}"
            handles.append(draw_band(axes, band, look, label))
        label_values(axes, data, key["curve"])
        between = _between(fit, curves[highest], curves[lowest], predictor)
        axes.set_title(f"Ranked out of sample by the effect of the curves on {outcome}\n{between}", fontsize="medium")
        words = f"Median and middle half of {count:,} subjects each, and 95% intervals."
        add_legend(axes, handles, words)
    return panels.finish(fit.converged)
