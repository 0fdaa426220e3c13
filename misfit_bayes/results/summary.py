"""The table for a paper: the effects of the curves and the covariates, each for a stated comparison."""

import numpy as np
import pandas as pd

from misfit_bayes.data.covariates import variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.display import Block, format_number
from misfit_bayes.families.response import Response
from misfit_bayes.results.labels import outcome_label
from misfit_bayes.results.steps import ENDS, as_measure, curve_steps, measure, printed, round_step
from misfit_bayes.shapes import Form, Steps, Zero, period_names

SUMMARY_KEY = "A rise is at the same average, and each effect is with the other terms held equal."
_PLAIN_SPREADS = (0.25, 50.0)  # A covariate whose sd lies between these is reported for one unit, as is usual.


def curve_rows(data: Curves, forms: tuple[Form, ...], effects: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Each row's term and comparison, and its weights (row, curve, function).

    `effects` are those of the level and the rise, (curve, 2, curve, function). A beta that is constant within periods
    has a row for each of them instead, since their total could hide opposite effects.
    """
    labels, weights, clock = [], [], data.schema.time
    for curve, ((name, step), form) in enumerate(zip(curve_steps(data).items(), forms, strict=True)):
        if isinstance(form, Steps):
            comparisons = [f"{step.higher} from {clock} {period}" for period in period_names(form.edges)]
            rows = np.eye(data.n_curves)[curve, :, None] * form.over(form.edges)[:, None]
        else:
            comparisons = [f"{step.higher} {form.when(clock)}", *[step.steeper] * form.has_rise]
            rows = effects[curve, : len(comparisons)]
        assumed = " (taken to have no effect)" * isinstance(form, Zero)
        labels += [(name, comparison + assumed) for comparison in comparisons]
        weights.append(step.size * rows)
    return pd.DataFrame(labels, columns=["term", "comparison"]), np.concatenate(weights)


def covariate_rows(data: Curves) -> tuple[pd.DataFrame, np.ndarray]:
    """Each encoded covariate's term and comparison, and the size of that difference."""
    labels, sizes = [], []
    for each in variables(data):
        if each.name in data.schema.levels:
            coded = [data.covariate_names[column][len(each.name) + 1 : -1] for column in each.columns]
            reference = next(level for level in data.schema.levels[each.name] if level not in coded)
            own = [(f"{level} against {reference}", 1.0) for level in coded]
        elif len(each.options) == 2:
            low, high = each.options[:, 0]
            own = [(f"{format_number(high, 6)} against {format_number(low, 6)}", high - low)]
        else:
            spread = np.nanstd(data.covariates[:, each.columns])
            size = 1.0 if _PLAIN_SPREADS[0] <= spread < _PLAIN_SPREADS[1] else round_step(spread)
            own = [(f"{format_number(size)} higher", size)]
        labels += [(each.name, comparison) for comparison, _ in own]
        sizes += [size for _, size in own]
    return pd.DataFrame(labels, columns=["term", "comparison"]), np.array(sizes)


def summary_table(labels: pd.DataFrame, values: np.ndarray, data: Curves, response: Response) -> pd.DataFrame:
    """From the rows' labels, and their estimates and intervals on the linear predictors, (predictor, row, 3)."""
    parts = []
    for category, own in zip(response.categories or [None], values, strict=True):
        part = labels.assign(measure=measure(response)).join(as_measure(pd.DataFrame(own, columns=ENDS), response))
        part.insert(0, "outcome", outcome_label(data, response, category))
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def summary_blocks(table: pd.DataFrame) -> list[Block]:
    """A `summary`, for print."""
    shown = table[["outcome"] * (table["outcome"].nunique() > 1) + ["term", "comparison"]].copy()
    shown[f"{table['measure'].iloc[0]} (95% interval)"] = printed(table)
    return [shown, SUMMARY_KEY]
