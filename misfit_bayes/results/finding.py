"""The curves' effects in a sentence."""

import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import in_words
from misfit_bayes.families.response import Response
from misfit_bayes.results.labels import in_group
from misfit_bayes.results.steps import curve_steps, printed
from misfit_bayes.results.summary import NO_EFFECT

_MOST_NAMED = 6


def _given(data: Curves, curve: str, idle: list[str]) -> str:
    others = [name for name in (*data.schema.curves, *data.schema.covariates) if name not in (curve, *idle)]
    if len(others) > _MOST_NAMED:
        others[_MOST_NAMED - 1 :] = [f"{len(others) - _MOST_NAMED + 1} other terms"]
    return f", given {in_words(others)}" if others else ""


def findings(summary: pd.DataFrame, data: Curves, response: Response) -> list[str]:
    """A sentence for each predictor or group, and each curve, from the curves' rows of a summary."""
    sentences, steps = [], curve_steps(data)
    idle = summary.loc[summary["comparison"].str.endswith(NO_EFFECT), "term"].tolist()
    subjects = summary["outcome"] + [in_group(response, group) for group in summary.get("group", [None] * len(summary))]
    for (outcome, curve), rows in summary.groupby([subjects, "term"], sort=False):
        if curve in idle:
            sentences.append(f"For {outcome}, {curve} is taken to have no effect.")
            continue
        (size, comparison), *later = zip(printed(rows, "95% interval "), rows["comparison"], strict=True)
        given = _given(data, str(curve), [*idle, *([response.groups.variable.name] if response.groups else [])])
        clauses = [f"the {rows['measure'].iloc[0]} is {size} when {curve} is {comparison}{given}"]
        for size, comparison in later:
            is_rise = comparison == steps[str(curve)].steeper
            clauses.append(f"{size} when it {f'{comparison}, at the same average' if is_rise else f'is {comparison}'}")
        sentences.append(f"For {outcome}, {'; and '.join(clauses)}.")
    return sentences
