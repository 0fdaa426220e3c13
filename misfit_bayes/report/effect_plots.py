"""Plots of the coefficient function, and of how it depends on the method.

Each takes `ax` (an array of axes, for several curves, categories or groups) and returns the axes that it drew on.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from misfit_bayes.comparison.result import Comparison
from misfit_bayes.comparison.side_by_side import compare
from misfit_bayes.display import format_number
from misfit_bayes.errors import InputError, check_type
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.report.history_plots import plot_effects, plot_lag_weight
from misfit_bayes.report.style import COLOURS, GREY, GUIDE, Panels, add_legend, draw_band, label_rows, log_axis, select
from misfit_bayes.results.effects import CoefficientEstimate
from misfit_bayes.results.labels import effect_labels, in_group, outcome_label
from misfit_bayes.results.steps import ENDS, as_measure, curve_steps, has_ratios, in_steps, measure
from misfit_bayes.sensitivity.analysis import LARGE_SHIFT, Sensitivity


def effect_panels(result: CoefficientEstimate, ax: Any, **picked: str | None) -> Panels:
    """One for each linear predictor or group, and each curve."""
    check_type(result, CoefficientEstimate, "a joint, pooled or two-stage fit")
    response = result.response
    labels = {"category": response.categories, "group": response.group_names, "curve": result.data.schema.curves}
    return Panels(ax, labels, 3.6, **picked)


def panel_outcome(result: CoefficientEstimate, key: dict[str, str]) -> str:
    return outcome_label(result.data, result.response, key.get("category")) + in_group(
        result.response, key.get("group")
    )


def _panels(result: CoefficientEstimate, ax: Any, **picked: str | None) -> Panels:
    panels = effect_panels(result, ax, **picked)
    for axes, key in panels:
        outcome = panel_outcome(result, key)
        axes.set(xlabel=result.data.schema.time, ylabel="\u03b2(t)")
        axes.set_title(f"Coefficient of {result.data.curve_label(key['curve'])} for {outcome}", fontsize="medium")
        axes.axhline(0, **GUIDE)
    return panels


def _rows_of(table: pd.DataFrame, key: dict[str, str]) -> pd.DataFrame:
    return table[table.filter(list(key)).eq(pd.Series(key).filter(table.columns)).all(axis=1)]


def plot_coefficient(
    result: CoefficientEstimate,
    *,
    prob: float = 0.95,
    band: str = "pointwise",
    curve: str | None = None,
    category: str | None = None,
    group: str | None = None,
    ax: Any = None,
) -> Any:
    """beta(t) with its band, from a joint, pooled or two-stage fit; the table is `result.coefficient()`.

    Where the hazard follows the curve: a joint fit's learnt weight on lag, or else the hazard ratios.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> plot_coefficient(mb.TwoStage().fit(mb.datasets.pbc())).get_title()
    'Coefficient of value for outcome'
    """
    check_type(result, CoefficientEstimate, "a joint, pooled or two-stage fit")
    picked = {"curve": curve, "category": category, "group": group}
    if history := result.response.history:
        if history.is_learnt and isinstance(result, JointFit):
            return plot_lag_weight(result, _panels(result, ax, **picked), prob, band)
        return plot_effects({"estimate": result}, prob, ax, **picked)
    panels, table = _panels(result, ax, **picked), result.coefficient(prob=prob, band=band)
    for axes, key in panels:
        add_legend(axes, [draw_band(axes, select(table, key), 0, f"estimate, with its {100 * prob:g}% {band} band")])
    return panels.finish(result.converged, result.slope_caution)


def plot_level_velocity(
    result: CoefficientEstimate,
    *,
    prob: float = 0.95,
    curve: str | None = None,
    category: str | None = None,
    group: str | None = None,
    ax: Any = None,
) -> Any:
    """beta(t) split into its average and the rest; the table is `result.level_velocity()`."""
    panels, table = _panels(result, ax, curve=curve, category=category, group=group), result.level_velocity(prob=prob)
    for axes, key in panels:
        bands = select(table, key)
        velocity = draw_band(axes, bands.sel(part="velocity"), 0, "velocity: \u03b2(t) less its average")
        level = draw_band(axes, bands.sel(part="level"), 1, "level: the average")
        add_legend(axes, [velocity, level], f"with {100 * prob:g}% bands")
    return panels.finish(result.converged, result.slope_caution)


def plot_periods(
    result: CoefficientEstimate,
    edges: ArrayLike | None = None,
    *,
    prob: float = 0.95,
    curve: str | None = None,
    category: str | None = None,
    group: str | None = None,
    ax: Any = None,
) -> Any:
    """The effect of being higher during each period: `result.periods(edges)`, in the units of `result.summary()`.

    A marker is hollow where the interval owes most of its width to the prior.
    """
    panels, table = effect_panels(result, ax, curve=curve, category=category, group=group), result.periods(edges, prob)
    data, response = result.data, result.response
    table[ENDS], steps = in_steps(table, data, response), curve_steps(data)
    for axes, key in panels:
        rows = _rows_of(table, key)
        middle, hollow = (rows["start"] + rows["end"]) / 2, rows.get("mostly_prior", np.zeros(len(rows), bool))
        axes.hlines(rows["estimate"], rows["start"], rows["end"], color=COLOURS[0], linewidth=0.7)
        axes.vlines(middle, rows["lower"], rows["upper"], color=COLOURS[0], linewidth=2)
        kinds = [(~hollow, COLOURS[0], "estimate"), (hollow, "white", "estimate whose interval is mostly the prior's")]
        handles = [
            axes.plot(middle[chosen], rows["estimate"][chosen], "o", color=COLOURS[0], mfc=face, ms=8, label=label)[0]
            for chosen, face, label in kinds
            if chosen.any()
        ]
        for x, top, chance in zip(middle, rows["upper"], rows["p_largest"], strict=True):
            label = f"{chance:.0%}" if rows["sd"].any() else "fixed"
            axes.annotate(label, (x, top), (0, 3), textcoords="offset points", ha="center", size="small")
        if has_ratios(response):
            log_axis(axes)
        axes.axhline(int(has_ratios(response)), **GUIDE)
        axes.set(xlabel=data.schema.time, ylabel=f"{measure(response)}\nif {steps[key['curve']].higher} in the period")
        outcome = panel_outcome(result, key)
        axes.set_title(f"Effect of {key['curve']} on {outcome}", fontsize="medium")
        axes.margins(y=0.12)
        side = "highest" if rows["direction"].iloc[0] > 0 else "lowest"
        key_words = f"{100 * prob:g}% intervals; on top, the chance of the {side} effect per unit of time"
        add_legend(axes, handles, key_words)
    return panels.finish(result.converged, table.attrs.get("caution", ""))


def plot_dose_response(
    result: CoefficientEstimate,
    *,
    prob: float = 0.95,
    curve: str | None = None,
    group: str | None = None,
    ax: Any = None,
) -> Any:
    """The effect of each level or rise against the median subject's, in the units of `result.summary()`.

    The table is `result.dose_response()`. Ticks along the foot mark every fifth percentile of the subjects.
    """
    check_type(result, CoefficientEstimate, "a joint, pooled or two-stage fit")
    table, data, response = result.dose_response(prob=prob, curve=curve), result.data, result.response
    kinds = {data.schema.curves[each.curve]: each.kind for each in response.bent}
    panels = Panels(ax, {"group": response.group_names, "curve": list(kinds)}, 3.6, curve=curve, group=group)
    for axes, key in panels:
        rows, name = _rows_of(table, key), key["curve"]
        band = as_measure(rows[ENDS], response).set_axis(pd.Index(rows["value"], name="time")).to_xarray()
        line = draw_band(axes, band, 0, f"against {format_number(rows['reference'].iloc[0])}, the median")
        ticks = result.dose_percentiles(list(range(5, 100, 5)), name)
        axes.plot(ticks, np.full(len(ticks), 0.02), "|", color=GREY, transform=axes.get_xaxis_transform())
        if has_ratios(response):
            log_axis(axes)
        if kinds[name] == "level" and data.schema.transforms.get(name) == "log":
            log_axis(axes, "x")
        axes.axhline(int(has_ratios(response)), **GUIDE)
        span = f"over {data.schema.time} {format_number(data.domain[0])} to {format_number(data.domain[1])}"
        what = f"average {name}" if kinds[name] == "level" else f"rise of {data.curve_label(name)}"
        axes.set(xlabel=f"{what} {span}", ylabel=measure(response))
        axes.set_title(f"Effect of {name} on {panel_outcome(result, key)}", fontsize="medium")
        add_legend(axes, [line], f"with its {100 * prob:g}% band")
    return panels.finish(result.converged, result.caution)


def plot_comparison(
    comparison: Comparison | JointFit,
    *,
    prob: float = 0.95,
    projected: bool = False,
    curve: str | None = None,
    category: str | None = None,
    group: str | None = None,
    ax: Any = None,
) -> Any:
    """The posterior, pooled and two-stage beta(t); the table is `comparison.coefficient()`.

    With `projected`, the posterior is that of the projection which the other two estimate. Where the hazard
    follows the curve, it shows each method's hazard ratios.
    """
    comparison = comparison if isinstance(comparison, Comparison) else compare(comparison)
    if comparison.fit.response.history:
        return plot_effects(comparison.estimates, prob, ax, curve=curve, category=category, group=group)
    panels, table = (
        _panels(comparison.fit, ax, curve=curve, category=category, group=group),
        comparison.coefficient(prob=prob),
    )
    on = f"{comparison.pooled.n_components} components"
    labels = {
        "projected posterior" if projected else "posterior": "joint posterior" + (f", {on}" if projected else ""),
        "pooled": f"its imputations pooled, {on}",
        "two-stage": f"{comparison.two_stage.imputations.source}, {on}",
    }
    for axes, key in panels:
        bands = select(table, key)
        handles = [
            draw_band(axes, bands.sel(estimator=method), i, label, shaded=i == 0)
            for i, (method, label) in enumerate(labels.items())
        ]
        add_legend(axes, handles, f"with {100 * prob:g}% pointwise bands")
    return panels.finish(comparison.fit.converged, comparison.two_stage.slope_caution)


def plot_sensitivity(result: Sensitivity, *, ax: Axes | None = None) -> Any:
    """Each scenario's shift of each effect, with two Monte Carlo errors; the table is `result.table`."""
    check_type(result, Sensitivity, "the result of sensitivity_analysis(fit)")
    table = result.scenario_rows
    if not len(table):
        raise InputError("No scenario was run, so there is nothing to plot.")
    scenarios, effects = table["scenario"].unique(), table.groupby(effect_labels(table), sort=False)
    row = max(0.25, 0.06 * len(effects), 0.13 * -(-max(map(len, scenarios)) // 30))  # In inches.
    panels = Panels(ax, {}, height=1.4 + row * len(scenarios) + 0.1 * len(effects))
    axes, handles = panels.axes[0], []
    axes.axvspan(-LARGE_SHIFT, LARGE_SHIFT, color=GREY, alpha=0.13, linewidth=0)
    axes.axvline(0, **GUIDE)
    for i, (label, rows) in enumerate(effects):
        offset = 0.5 * ((i + 0.5) / len(effects) - 0.5)
        y = pd.Index(scenarios).get_indexer(pd.Index(rows["scenario"])) + offset
        colour = COLOURS[(i // 2 if len(effects) > 2 else i) % len(COLOURS)]
        look: dict[str, Any] = {"fmt": "os"[i % 2], "color": colour, "markersize": 4, "linewidth": 1}
        handles.append(axes.errorbar(rows["shift"], y, xerr=2 * rows["shift_mcse"], label=label, **look))
    marks = table.groupby("scenario", sort=False).agg(flag=("flag", "any"), converged=("converged", "all"))
    names = [
        f"{name}{(' (flagged)' if row.flag else '')}{(' (not converged)' if not row.converged else '')}"
        for name, row in marks.iterrows()
    ]
    label_rows(axes, names)
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="shift from the base, in its standard deviations")
    add_legend(axes, handles)
    return panels.finish(result.converged)
