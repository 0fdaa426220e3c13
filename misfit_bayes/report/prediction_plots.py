"""Plots of predictions, and of how well the model reproduces the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.comparison.cross_validation import CrossValidation
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.history import OWN_LANDMARK
from misfit_bayes.display import format_number
from misfit_bayes.errors import InputError, check_choice, check_count, check_type
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.groups import replicate_data
from misfit_bayes.numerics.samples import summarise
from misfit_bayes.parallel import stream
from misfit_bayes.report.style import COLOURS, GUIDE, Panels, add_legend, draw_band, label_rows, style
from misfit_bayes.results.labels import level_label, outcome_label
from misfit_bayes.results.prediction import Predictor


def _binned_means(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """(replicate, bin) means of (replicate, item) values."""
    return pd.DataFrame(values.T).groupby(bins).mean().to_numpy().T


def _level_in_words(term: str, data: Curves) -> str:
    """As in "arm = placebo" for the column "arm[placebo]"."""
    levels = data.schema.levels
    return {f"{name}[{level}]": f"{name} = {level}" for name in levels for level in levels[name]}.get(term, term)


def _plot_hazard_check(fit: JointFit, ax: Any) -> Any:
    table, causes = fit.hazard_check(), fit.response.categories
    panels = Panels(ax, {"category": causes}, height=2.2 + 0.4 * len(table) / max(len(causes), 1))
    for axes, key in panels:
        rows = table[table["category"] == key["category"]] if causes else table
        y = np.arange(len(rows))
        look: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.4, "linewidth": 7, "label": "95% if it is constant"}
        bars = axes.hlines(y, rows["lower"], rows["upper"], **look)
        points = axes.plot(rows["statistic"], y, "o", color="black", markersize=4, label="observed")
        label_rows(axes, [_level_in_words(term, fit.data) for term in rows["term"]])
        axes.set(ylim=(len(y) - 0.5, -0.5), xlabel="trend of the effect over follow-up (z-score)")
        event = outcome_label(fit.data, fit.response, key.get("category"))
        axes.set_title(f"Proportional hazards of {event}", fontsize="medium")
        add_legend(axes, [*points, bars])
    return panels.finish(fit.converged)


def plot_predictive_check(fit: JointFit, kind: str = "visits", *, curve: str | None = None, ax: Any = None) -> Any:
    """The data against 200 posterior predictive replicates, as `add_groups` makes them.

    For "visits": the 10th, 50th and 90th percentiles of the values over time. For "outcome": its mean within groups
    of subjects with similar predictions (for categories, the share of the last). For "hazards", in a survival fit:
    the trend of each effect over follow-up, from `fit.hazard_check()`.
    """
    check_type(fit, JointFit, "the result of JointModel().fit(data)")
    check_choice("kind", kind, ("visits", "outcome", "hazards"))
    if kind == "hazards":
        return _plot_hazard_check(fit, ax)
    data, response = fit.data, fit.response
    if kind == "outcome":
        response.family.check_computable()
    conditional = kind == "outcome" or data.events_during_visits
    outcomes, visits = replicate_data(fit, fit.draws.thin(200), stream(0), given_visits=conditional)
    panels = Panels(ax, {"curve": data.schema.curves if kind == "visits" else ()}, curve=curve)
    for axes, key in panels:
        if kind == "visits":
            mine = data.visit_curve == data.schema.curves.index(key["curve"])
            time, values = data.time[mine], np.vstack([data.value, visits])[:, mine]
            bins = np.searchsorted(np.quantile(time, np.arange(1, 8) / 8), time)
            x = np.repeat(_binned_means(time[None], bins)[0], 3)
            points = np.hstack([np.quantile(values[:, bins == b], [0.1, 0.5, 0.9], axis=1).T for b in np.unique(bins)])
            points = data.on_users_scale(points, data.schema.curves.index(key["curve"]))
            axes.set(xlabel=data.schema.time, ylabel=f"{key['curve']}: percentiles 10, 50, 90")
        else:
            values, name = np.vstack([response.y[~np.isnan(response.y)], outcomes]), data.schema.outcome
            if response.levels:
                values = 1.0 * (values == response.event)
                name = f"share with {level_label(data, response, response.levels[response.event])}"
            # Subjects are grouped by one half of the replicates and compared with the other, so as not to select noise.
            half, n = len(values) // 2, values.shape[1]
            bins = values[half:].mean(axis=0).argsort().argsort() * min(8, max(n // 10, 1)) // n
            points = _binned_means(values[:half], bins)
            x = points[1:].mean(axis=0)
            axes.set(xlabel="prediction from the visits, by groups of subjects", ylabel=name)
        _, lower, upper = summarise(points[1:], 0.95).T
        bars = axes.vlines(x, lower, upper, color=COLOURS[0], alpha=0.4, linewidth=7, label="95% of replicates")
        add_legend(axes, [*axes.plot(x, points[0], "o", color="black", markersize=4, label="observed"), bars])
    return panels.finish(fit.converged)


def plot_risk(
    fit: Predictor, new_visits: Any, subjects: Any = None, *, most: int = 4, ax: Any = None, **options: Any
) -> Any:
    """How the first few new subjects' predictions change with each visit; the table is `fit.predict_by_visit()`.

    `options` are those of `predict`. There is a panel for each category, or for each of a list of horizons.
    """
    table, schema = fit.predict_by_visit(new_visits, subjects, **options), fit.data.schema
    labels = table.index.unique(0)[: check_count("most", most, 1, 1000)]
    split = "category" if fit.response.predicted_levels else "horizon"
    panels = Panels(ax, {split: list(table.index.unique(2))} if table.index.nlevels > 2 else {})
    for axes, key in panels:
        handles, rows = [], table.xs(key[split], level=2) if key else table
        for index, label in enumerate(labels):
            own = rows.xs(label, level=0)
            end = own.index[-1] if fit.response.history else fit.data.domain[1]  # Such a risk holds only at its visit.
            time, held = np.r_[own.index, end], own.iloc[[*range(len(own)), -1]]
            look: dict[str, Any] = {**style(index), "marker": "o", "markevery": list(range(len(own)))}
            axes.fill_between(time, held["lower"], held["upper"], step="post", color=look["color"], alpha=0.14, lw=0)
            handles += axes.step(time, held["estimate"], where="post", label=str(label), **look)
        ylabel = f"predicted {schema.outcome}"
        if fit.response.levels:
            level = key.get("category") or table.attrs.get("cause") or fit.response.levels[1]
            ylabel = f"{'relative odds' if schema.matched else 'risk'} of {level_label(fit.data, fit.response, level)}"
            by = "within" if table.attrs.get("within") is not None else "by"
            ylabel += f" {by} {format_number(float(key['horizon']), 6)}" if "horizon" in key else ""
        axes.set(xlabel=f"{schema.time} of the latest visit", ylabel=ylabel)
        axes.set_title(str(table.columns.name), fontsize="medium")
        everyone = len(table.index.unique(0))
        add_legend(axes, handles, schema.subject + f" ({most} of {everyone:,})" * (most < everyone), beside=True)
    return panels.finish(fit.converged)


def plot_survival(
    fit: Predictor,
    new_visits: Any,
    subjects: Any = None,
    *,
    most: int = 4,
    prob: float = 0.95,
    cause: str | None = None,
    landmark: float | str | None = None,
    ax: Any = None,
) -> Any:
    """The first few new subjects' survival curves; the table is `fit.predict_survival()`.

    With competing events, the cumulative incidence of the event or of `cause`, from `fit.predict_incidence()`.
    `landmark` is as in `predict`, for a hazard that follows the curve.
    """
    since: dict[str, Any] = {} if landmark is None else {"landmark": landmark}
    if since and not fit.response.history:
        raise InputError(OWN_LANDMARK)
    if fit.data.schema.competing or cause is not None:
        table = fit.predict_incidence(new_visits, subjects, prob=prob, cause=cause, **since)
        what = f"incidence of {level_label(fit.data, fit.response, table.attrs['cause'])}"
    else:
        table = fit.predict_survival(new_visits, subjects, prob=prob, **since)
        what = f"survival free of {outcome_label(fit.data, fit.response)}"
    table = table.isel(subject=slice(check_count("most", most, 1, 1000)))
    panels = Panels(ax, {})
    axes, schema = panels.axes[0], fit.data.schema
    labels = table["subject"].to_numpy()
    handles = [draw_band(axes, table.isel(subject=i), i, str(label)) for i, label in enumerate(labels)]
    axes.set(xlabel=schema.time, ylabel=f"{what}, with {100 * prob:g}% bands", ylim=(0, 1.02))
    add_legend(axes, handles, schema.subject, beside=True)
    return panels.finish(fit.converged)


def _calibration_points(rows: pd.DataFrame, groups: int) -> pd.DataFrame:
    """For groups of similar predictions: the mean of those, and the mean outcome with its standard error."""
    rows = rows.dropna(subset="observed").sort_values("estimate")
    points = []
    for _, own in rows.groupby(np.arange(len(rows)) * groups // len(rows)):
        weights = own["weight"].to_numpy() if "weight" in own else np.ones(len(own))
        predicted, observed = np.average(own[["estimate", "observed"]], axis=0, weights=weights)
        error = np.linalg.norm(weights * (own["observed"] - observed)) / weights.sum()
        points.append((predicted, observed, error))
    return pd.DataFrame(points, columns=["predicted", "observed", "error"])


def plot_calibration(
    result: CrossValidation,
    models: str | Sequence[str] | None = None,
    *,
    groups: int = 5,
    category: str | None = None,
    ax: Any = None,
) -> Any:
    """Observed against out-of-fold predicted outcomes, in groups of equal size; the table is `result.predictions`.

    `models` are rows of `result.table`; by default the joint model and the last value.
    """
    check_type(result, CrossValidation, "the result of cross_validate(fit)")
    table, names = result.predictions, result.table.index
    if models is None:
        models = [name for name in ("joint", "last value") if name in names]
    models = [check_choice("A model", name, names) for name in ([models] if isinstance(models, str) else models)]
    levels = list(table.index.unique("category")) if table.index.nlevels > 2 else []
    panels = Panels(ax, {"category": levels}, category=category)
    for axes, key in panels:
        rows, handles = table, []
        if levels:
            rows = table[table.index.get_level_values(2) == key["category"]]
            rows = rows.assign(observed=1.0 * (rows["observed"] == levels.index(key["category"])))
        for index, name in enumerate(models):
            points = _calibration_points(rows.loc[[name]], check_count("groups", groups, 2, 100))
            look: dict[str, Any] = {**style(index), "marker": "os^Dv"[index % 5], "markersize": 4, "label": name}
            handles.append(axes.errorbar(points["predicted"], points["observed"], 2 * points["error"], lw=1, **look))
        axes.axline((rows["estimate"].mean(),) * 2, slope=1, **GUIDE)
        what = "mean outcome" if "rmse" in result.table else "risk"
        if result.by_horizon is not None and "landmark" in result.by_horizon.index.names:
            what += f" from {format_number(result.by_horizon.index[0][0], 4)}"
        what += f" by {format_number(result.horizons[0], 4)}" if result.horizons else ""
        axes.set(xlabel=f"predicted {what}, out of fold", ylabel=f"observed {what}", title=key.get("category", ""))
        add_legend(axes, handles, "with two standard errors")
    return panels.finish(result.converged)
