"""Plots of the data, and of the curves behind them.

Each takes `ax` (an array of axes, for several curves) and returns the axes that it drew on.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.display import format_number
from misfit_bayes.errors import MAX_COMPONENTS, InputError, check_count, check_probability, check_type
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.numerics.samples import summarise
from misfit_bayes.pooling.imputations import Imputations
from misfit_bayes.report.style import COLOURS, GREY, GUIDE, Panels, add_legend, draw_band, label_values, select, style
from misfit_bayes.results.labels import time_grid
from misfit_bayes.results.steps import ENDS


def _data(source: Any) -> Curves:
    data = getattr(source, "data", source)
    check_type(data, Curves, "the result of read_curves, or a fit")
    return data


def _draw_visits(axes: Any, visits: Curves, marker: str, **look: Any) -> list[Any]:
    """A censored value is a hollow triangle, which points to where the true one lies. Returns each kind's handle."""
    handles = []
    for side, shape, label in ((0, marker, "visits"), (-1, "v", "censored below"), (1, "^", "censored above")):
        if (which := visits.sides == side).any():
            hollow = {"markerfacecolor": "none", "markersize": look["markersize"] + 2} if side else {}
            handles += axes.plot(visits.time[which], visits.measured[which], shape, label=label, **look | hollow)
    return handles


def _censored(handles: list[Any]) -> list[Any]:
    return list({each.get_label(): each for each in handles if each.get_label() != "visits"}.values())


def plot_visit_counts(data: Curves, *, curve: str | None = None, ax: Any = None) -> Any:
    """How many subjects have each number of visits; the table is `data.visit_counts`.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> plot_visit_counts(mb.datasets.pbc()).get_ylabel()
    'subjects'
    """
    data = _data(data)
    panels = Panels(ax, {"curve": data.schema.curves}, curve=curve)
    for axes, key in panels:
        counts = data.visit_counts[:, data.schema.curves.index(key["curve"])]
        axes.bar(*np.unique(counts, return_counts=True), color=COLOURS[0])
        axes.set(xlabel=f"measurements of {key['curve']}", ylabel="subjects")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return panels.finish()


def _outcome_groups(data: Curves) -> dict[str, np.ndarray]:
    y = data.outcome
    values = np.unique(y[~np.isnan(y)])
    if data.outcome_levels or len(values) <= 2:
        groups = {data.outcome_levels[int(v)] if data.outcome_levels else f"{v:g}": y == v for v in values}
    else:
        middle = min(np.nanmedian(y), values[-2])
        groups = {f"up to {format_number(middle)}": y <= middle, f"above {format_number(middle)}": y > middle}
    return groups | ({"missing": np.isnan(y)} if np.isnan(y).any() else {})


def plot_trajectories(data: Curves, *, most: int = 60, curve: str | None = None, ax: Any = None) -> Any:
    """Subjects' visits joined by lines, by outcome, for at most `most` subjects of each group.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> plot_trajectories(mb.datasets.pbc()).get_xlabel()
    'time'
    """
    data, most = _data(data), check_count("most", most, 1, 100_000)
    panels = Panels(ax, {"curve": data.schema.curves}, curve=curve)
    for axes, key in panels:
        handles, points = [], []
        for index, (name, members) in enumerate(_outcome_groups(data).items()):
            shown = data.take(np.random.default_rng(0).permutation(np.flatnonzero(members))[:most])
            shown = shown.keep_visits(shown.visit_curve == data.schema.curves.index(key["curve"]))
            starts = np.flatnonzero(np.diff(shown.visit_subject)) + 1
            lines = np.split(np.column_stack([shown.time, shown.measured]), starts)
            axes.add_collection(LineCollection(lines, linewidth=0.7, alpha=0.55, **style(index)))
            points += _draw_visits(axes, shown, ".", markersize=3, alpha=0.6, color=style(index)["color"])
            handles += axes.plot([], [], label=f"{name} ({shown.n_subjects:,} of {members.sum():,})", **style(index))
        label_values(axes, data, key["curve"])
        add_legend(axes, handles + _censored(points), data.schema.outcome)
    return panels.finish()


def _posterior_band(draws: xr.DataArray, prob: float) -> xr.Dataset:
    values = summarise(np.concatenate(draws.to_numpy()), check_probability("prob", prob))
    return xr.DataArray(values, {"time": draws["time"].to_numpy(), "end": ENDS}).to_dataset("end")


def fine_times(fit: JointFit) -> np.ndarray:
    """The usual grid; or a finer one if a mean has a cycle, in which that one would draw false beats."""
    has_cycle = any(trend.tied_knots for trend in fit.scaling.trends.by_curve)
    return np.linspace(*fit.data.domain, 1001) if has_cycle else time_grid(fit.data)


def _mean_band(fit: JointFit, key: dict[str, str], prob: float) -> xr.Dataset:
    index = fit.data.schema.curves.index(key["curve"])
    band = _posterior_band(select(fit.idata["posterior"].to_dataset()["mean"], key), prob)
    if (trend := fit.scaling.trends.by_curve[index]).tied_knots:
        band = (band - trend.shown(band["time"].to_numpy())).interp(time=fine_times(fit))
        band += trend.shown(band["time"].to_numpy())
    return fit.data.on_users_scale(band, index)


def plot_mean(
    fit: JointFit, *, prob: float = 0.95, curve: str | None = None, by: str | None = None, ax: Any = None
) -> Any:
    """The mean curve with its band, over the visits; the table is `fit.idata["posterior"]["mean"]`.

    `by` names a covariate, for a curve at each of its levels; the table is then `fit.mean_curves(by)`. Any transform
    is undone, which makes a mean a median.
    """
    check_type(fit, JointFit, "the result of JointModel().fit(data)")
    data, groups = fit.data, None if by is None else fit.mean_curves(by, prob)
    panels = Panels(ax, {"curve": data.schema.curves}, curve=curve)
    for axes, key in panels:
        index = data.schema.curves.index(key["curve"])
        visits = np.flatnonzero(data.visit_curve == index)
        visits = visits[:: -(-len(visits) // 2000)]
        points = _draw_visits(axes, data.keep_visits(visits), ".", color=GREY, markersize=2, alpha=0.35)
        name = "typical value" if key["curve"] in data.schema.transforms else "mean"
        label, title = f"{name}, with its {100 * prob:g}% band", None
        if groups is None:
            lines = [draw_band(axes, _mean_band(fit, key, prob), 0, label)]
        else:
            bands, title = select(groups, key), f"{label}, by {groups.attrs['covariate']}"
            lines = [draw_band(axes, bands.isel(group=i), i, str(each)) for i, each in enumerate(bands["group"].values)]
        label_values(axes, data, key["curve"])
        add_legend(axes, [*lines, *_censored(points)], title)
    return panels.finish(fit.converged)


def plot_components(
    fit: JointFit, *, n_components: int = 2, prob: float = 0.95, curve: str | None = None, ax: Any = None
) -> Any:
    """The first eigenfunctions with their bands and shares of variance, from `fit.idata["posterior"]`."""
    check_type(fit, JointFit, "the result of JointModel().fit(data)")
    panels = Panels(ax, {"curve": fit.data.schema.curves}, curve=curve)
    for axes, key in panels:
        posterior, handles = select(fit.idata["posterior"].to_dataset(), key), []
        variances = posterior["eigenvalues"]
        shares = (variances / variances.sum("component")).mean(("chain", "draw")).to_numpy()
        for j, share in enumerate(shares[: check_count("n_components", n_components, 1, MAX_COMPONENTS)]):
            band = _posterior_band(posterior["eigenfunctions"].isel(component=j), prob)
            handles.append(draw_band(axes, band, j, f"{j + 1} ({share:.0%} of variance)"))
        axes.axhline(0, **GUIDE)
        add_legend(axes, handles, f"component, with {100 * prob:g}% band")
        axes.set(xlabel=fit.data.schema.time, ylabel=f"eigenfunction of {fit.data.curve_label(key['curve'])}")
    return panels.finish(fit.converged)


def plot_imputations(
    imputations: Imputations, subject: Any, *, most: int = 30, curve: str | None = None, ax: Any = None
) -> Any:
    """One subject's visits and imputed curves; the table is `imputations.curves()`.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> plot_imputations(mb.TwoStage().impute(mb.datasets.pbc()), subject=2).get_title()
    'subject 2'
    """
    check_type(imputations, Imputations, "the result of fit.impute()")
    data, time = imputations.data, time_grid(imputations.data)
    found = np.flatnonzero(data.subjects.astype(str) == str(subject))
    if not len(found):
        raise InputError(f"There is no subject {subject!r}. The labels are {listing(data.subjects)}.")
    count = min(imputations.n, check_count("most", most, 1, 100_000))
    chosen = np.linspace(0, imputations.n - 1, count).astype(int)
    curves = np.array([imputations.draw(int(m))[found[0]] for m in chosen]) @ imputations.basis(time).T
    curves += imputations.remainder(time)
    panels, own = Panels(ax, {"curve": data.schema.curves}, curve=curve), data.take(found[:1])
    for axes, key in panels:
        index = data.schema.curves.index(key["curve"])
        shown = data.on_users_scale(curves[:, index], index)
        lines = axes.plot(time, shown.T, color=COLOURS[0], linewidth=0.8, alpha=0.45, label="imputed curves")
        points = _draw_visits(axes, own.keep_visits(own.visit_curve == index), "o", color="black", markersize=6)
        add_legend(axes, [lines[0], *points])
        axes.set(xlabel=data.schema.time, ylabel=key["curve"], title=f"{data.schema.subject} {subject}")
    return panels.finish(imputations.converged)
