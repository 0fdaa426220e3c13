"""The table for a paper: the effects of the curves and the covariates, each for a stated comparison."""

from dataclasses import replace

import numpy as np
import pandas as pd

from misfit_bayes.data.bends import Bent
from misfit_bayes.data.covariates import columns_of, variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.history import History
from misfit_bayes.display import Block
from misfit_bayes.families.response import Response
from misfit_bayes.results.comparisons import comparisons, derived_steps, has_effect, mean_design, settings
from misfit_bayes.results.labels import in_group, outcome_label
from misfit_bayes.results.steps import (
    ENDS,
    as_measure,
    curve_steps,
    effect_steps,
    has_ratios,
    in_steps,
    measure,
    printed,
    row_steps,
)
from misfit_bayes.shapes import Form, Steps, Zero, period_names

NO_EFFECT = " (taken to have no effect)"
_DIRECT = "A covariate's is its direct effect, without what it does through the curves"


def summary_key(response: Response) -> str:
    start = "Each" if response.history else "A rise is at the same average, and each"
    return f"{start} effect is with the other terms held equal."


def _history_rows(
    data: Curves, effects: np.ndarray, names: list[str], history: History
) -> tuple[pd.DataFrame, np.ndarray]:
    labels, weights, steps = [], [], effect_steps(data)
    for curve, used, own in zip(data.schema.curves, history.used, effects, strict=True):
        for kind in np.flatnonzero(used) if used.any() else [0]:
            size, words = steps[curve, names[kind]]
            labels.append((curve, words + NO_EFFECT * (not used.any())))
            weights.append(size * own[kind])
    return pd.DataFrame(labels, columns=["term", "comparison"]), np.array(weights)


def curve_rows(
    data: Curves, forms: tuple[Form, ...], effects: np.ndarray, names: list[str], history: History | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """Each row's term and comparison, and its weights (row, curve, function).

    `effects` are those of the level and the rise, (curve, 2, curve, function). A beta that is constant within periods
    has a row for each of them instead, since their total could hide opposite effects.
    """
    if history:
        return _history_rows(data, effects, names, history)
    labels, weights, clock = [], [], data.schema.time
    for curve, ((name, step), form) in enumerate(zip(curve_steps(data).items(), forms, strict=True)):
        if isinstance(form, Steps):
            words = [f"{step.higher} from {clock} {period}" for period in period_names(form.edges)]
            rows = np.eye(data.n_curves)[curve, :, None] * form.over(form.edges)[:, None]
        else:
            words = [f"{step.higher} {form.when(clock)}", *[step.steeper] * form.has_rise]
            rows = effects[curve, : len(words)]
        assumed = NO_EFFECT * isinstance(form, Zero)
        labels += [(name, comparison + assumed) for comparison in words]
        weights.append(step.size * rows)
    return pd.DataFrame(labels, columns=["term", "comparison"]), np.concatenate(weights)


def with_dose_rows(
    labels: pd.DataFrame, values: np.ndarray, data: Curves, bent: Bent, words: list[str], doses: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """With these rows in place of the one slope of an effect that bends. `values` and `doses` are (group, row, 3)."""
    name = data.schema.curves[bent.curve]
    step, own = curve_steps(data)[name], np.flatnonzero(labels["term"] == name)
    slope = labels["comparison"].iloc[own] == (f"{step.higher} throughout" if bent.kind == "level" else step.steeper)
    first, stop = (own[slope][0], own[slope][0] + 1) if slope.any() else (own[-1] + 1,) * 2
    rows = pd.concat([labels[:first], pd.DataFrame({"term": name, "comparison": words}), labels[stop:]])
    return rows.reset_index(drop=True), np.hstack([values[:, :first], doses, values[:, stop:]])


def covariate_rows(data: Curves) -> tuple[pd.DataFrame, np.ndarray]:
    """Each row's term and comparison, and its weights (row, encoded covariate).

    Where a formula has interactions, a comparison is averaged over the subjects' other covariates, and then given for
    each value of those that it interacts with.
    """
    labels, weights, derived = [], [], derived_steps(data)
    given = f", given the curve{'s' * (data.n_curves > 1)}"
    for each in variables(data):
        if not has_effect(data, each) or set(columns_of(data, each)) <= set(derived):
            continue
        reference, others = comparisons(data, each)
        for where, setting in [("", data), *settings(data, each)]:
            base = mean_design(setting, each, reference)
            for words, value in others.items():
                if (change := mean_design(setting, each, value) - base).any():
                    labels.append((each.name, words + where + given))
                    weights.append(change)
    for column, (words, size) in derived.items():
        labels.append((data.covariate_names[column], words + given))
        weights.append(size * np.eye(len(data.covariate_names))[column])
    return pd.DataFrame(labels, columns=["term", "comparison"]), np.array(weights)


def summary_table(labels: pd.DataFrame, values: np.ndarray, data: Curves, response: Response) -> pd.DataFrame:
    """From the rows' labels, and their estimates and intervals on the linear predictors, (beta, row, 3)."""
    parts = []
    for label, own in zip(response.categories or response.group_names or [None], values, strict=True):
        part = labels.assign(measure=measure(response)).join(as_measure(pd.DataFrame(own, columns=ENDS), response))
        if response.groups:
            part.insert(0, "group", label)
        part.insert(0, "outcome", outcome_label(data, response, None if response.groups else label))
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def with_covariate_rows(
    table: pd.DataFrame, labels: pd.DataFrame, values: np.ndarray, data: Curves, response: Response
) -> pd.DataFrame:
    """After each outcome's curves. Groups share them, but differ in beta, so theirs is at the mean curve."""
    more = summary_table(labels, values, data, replace(response, groups=None))
    if response.groups:
        own = more["term"] == response.groups.variable.name
        more.loc[own, "comparison"] = more.loc[own, "comparison"].str.replace("given the", "given the mean")
    both = pd.concat([table, more.assign(group="all") if response.groups else more])
    return both.iloc[np.argsort(pd.factorize(both["outcome"])[0], kind="stable")].reset_index(drop=True)


def step_words(table: pd.DataFrame, data: Curves) -> list[str]:
    """The comparison behind each row of a table of `effects`."""
    return [words for _, words in row_steps(table, data)]


def difference_blocks(table: pd.DataFrame, data: Curves, response: Response) -> list[Block]:
    """`differences`, for print."""
    shown = table.filter(["group", "curve"]).assign(comparison=step_words(table, data)).rename_axis(columns=None)
    shown["estimate (95% interval)"] = printed(in_steps(table, data, response))
    against = f"{'over' if has_ratios(response) else 'less'} that{in_group(response, table.attrs['reference'])}"
    title = f"Do the groups differ? Each one's {measure(response)}, {against}:"
    return [title, shown[(table["sd"] > 0).to_numpy()]]


def summary_blocks(table: pd.DataFrame, response: Response) -> list[Block]:
    """A `summary`, for print."""
    shown = table.filter(["outcome"] * (table["outcome"].nunique() > 1) + ["group", "term", "comparison"])
    shown[f"{table['measure'].iloc[0]} (95% interval)"] = printed(table)
    has_covariates = table["comparison"].str.contains(", given the ").any()
    direct = f"{_DIRECT}{'' if response.history else '; mediation adds that'}."
    return [shown, " ".join([summary_key(response), *[direct] * bool(has_covariates)])]
