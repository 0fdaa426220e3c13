"""Plots of a hazard that follows the curve, to which `effect_plots` hands over."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid

from misfit_bayes.errors import InputError
from misfit_bayes.report.style import COLOURS, GUIDE, Panels, add_legend, draw_band, label_rows, log_axis, select
from misfit_bayes.results.effects import CoefficientEstimate
from misfit_bayes.results.labels import in_group, outcome_label
from misfit_bayes.results.steps import in_steps, measure, row_curves
from misfit_bayes.results.summary import step_words


def plot_effects(estimates: Mapping[str, CoefficientEstimate], prob: float, ax: Any, **picked: str | None) -> Any:
    """Hazard ratios in the units of `summary`: a panel for each cause, a row for each effect, and a mark for each of
    the estimates."""
    first = next(iter(estimates.values()))
    data, response = first.data, first.response
    table = pd.concat({name: each.effects(prob) for name, each in estimates.items()}, names=["method"]).reset_index(0)
    table = table[table["sd"] > 0].reset_index(drop=True)
    for name in ("curve", "group"):
        table = table[table[name] == picked[name]] if picked[name] is not None and name in table else table
    if not len(table):
        raise InputError("There is no effect to plot. Check history, and any curve or group that you chose.")
    groups = [in_group(response, group) for group in table.get("group", [None] * len(table))]
    labels = row_curves(table, data) + " " + step_words(table, data) + groups
    rows, ratios = pd.Index(labels.unique()), in_steps(table, data, response)
    height = 1.6 + len(rows) * max(0.5, 0.2 * len(estimates))
    panels = Panels(ax, {"category": response.categories}, height, category=picked["category"])
    for axes, key in panels:
        handles = []
        for index, name in enumerate(estimates):
            own = (table["method"] == name) & (table["category"] == key["category"] if key else True)
            y = rows.get_indexer(pd.Index(labels[own])) + 0.7 * ((index + 0.5) / len(estimates) - 0.5)
            axes.hlines(y, ratios["lower"][own], ratios["upper"][own], color=COLOURS[index])
            handles += axes.plot(ratios["estimate"][own], y, "os^D"[index], color=COLOURS[index], label=name)
        log_axis(axes, "x")
        axes.axvline(1, **GUIDE)
        label_rows(axes, list(rows))
        axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"{measure(response)}, with its {100 * prob:g}% interval")
        axes.set_title(f"Effects on {outcome_label(data, response, key.get('category'))}", fontsize="medium")
        if len(estimates) > 1:
            add_legend(axes, handles, beside=True)
    return panels.finish(first.converged)


def plot_lag_weight(result: CoefficientEstimate, panels: Panels, prob: float, band: str) -> Any:
    """As far back as holds 90% of the area that the bands reach."""
    table = result.coefficient(prob=prob, band=band)
    heights = abs(table[["lower", "upper"]].to_dataarray()).to_numpy().reshape(-1, table.sizes["lag"]).max(axis=0)
    area = cumulative_trapezoid(heights, table["lag"], initial=0)
    shown = table.isel(lag=slice(2 + np.searchsorted(area, 0.9 * area[-1])))
    for axes, key in panels:
        line = draw_band(axes, select(shown, key).rename(lag="time"), 0, f"estimate, with its {100 * prob:g}% band")
        axes.set(xlabel=f"lag, in units of {result.data.schema.time}", ylabel="log hazard ratio per unit of lag")
        add_legend(axes, [line])
    return panels.finish(result.converged)
