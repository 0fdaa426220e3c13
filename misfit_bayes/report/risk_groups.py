"""The trajectories behind high and low risks."""

from typing import Any

import numpy as np
import xarray as xr

from misfit_bayes.errors import InputError, check_probability, check_type
from misfit_bayes.joint.result.fit import JointFit
from misfit_bayes.parallel import stream
from misfit_bayes.report.data_plots import fine_times
from misfit_bayes.report.style import Panels, add_legend, curve_labels, draw_band, label_values
from misfit_bayes.results.labels import outcome_label

_DRAWS = 60


def _expected(fit: JointFit) -> tuple[np.ndarray, np.ndarray]:
    """Given the visits alone: each subject's curves (subject, curve, function), and their part in each predictor."""
    rng, draws, n = stream(0), fit.draws.thin(_DRAWS), fit.data.n_subjects
    rows, parts = np.zeros((n, draws.mean.shape[1])), np.zeros((n, draws.beta.shape[1]))
    for chunk in draws.chunks(fit.data.n_visits):
        scores = fit.scores(chunk)
        curves = scores.curves(scores.draw(rng, with_outcome=False))
        rows += curves.sum(axis=0) / len(draws)
        parts += ((curves - chunk.mean[:, None]) @ chunk.beta.mT).sum(axis=0) / len(draws)
    return fit.units.curves(rows), parts


def plot_risk_groups(
    fit: JointFit, *, share: float = 0.2, curve: str | None = None, category: str | None = None, ax: Any = None
) -> Any:
    """The median trajectories of the subjects whose curves put them at the highest and the lowest risk.

    Each group is this `share` of the subjects, ranked by the curves' part in the linear predictor, without the
    covariates' own. Curves are estimated from the visits alone. Shading holds the middle half of a group, and is no
    interval for its median.
    """
    check_type(fit, JointFit, "the result of JointModel().fit(data)")
    if check_probability("share", share) > 0.5:
        raise InputError("share must be at most 0.5, or the two groups would overlap.")
    data, response, time = fit.data, fit.response, fine_times(fit)
    labels = {**({"category": response.categories} if response.categories else {}), **curve_labels(data)}
    panels, (curves, parts) = Panels(ax, labels, curve=curve, category=category), _expected(fit)
    count, what = max(round(share * data.n_subjects), 1), "risk of" if response.family.predicts_risk else "expected"
    for axes, key in panels:
        index, outcome = data.schema.curves.index(key["curve"]), outcome_label(data, response, key.get("category"))
        predictor = response.categories.index(key["category"]) if response.categories else 0
        order, handles = np.argsort(parts[:, predictor]), []
        for look, name, members in ((1, "highest", order[-count:]), (0, "lowest", order[:count])):
            values = curves[members, index] @ fit.basis(time).T + fit.units.remainder(time)[index]
            quartiles = data.on_users_scale(np.quantile(values, [0.5, 0.25, 0.75], axis=0), index)
            band = xr.DataArray(quartiles, {"end": ["estimate", "lower", "upper"], "time": time}).to_dataset("end")
            handles.append(draw_band(axes, band, look, f"{name} {100 * share:g}% ({count:,} subjects)"))
        label_values(axes, data, key["curve"])
        axes.set_title(f"Trajectories by {what} {outcome}", fontsize="medium")
        add_legend(axes, handles, "median, and the middle half of the group")
    return panels.finish(fit.converged)
