"""The curves' effects in a sentence."""

import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import in_words
from misfit_bayes.results.steps import curve_steps, printed
from misfit_bayes.shapes import Form, Zero

_MOST_NAMED = 6


def _given(data: Curves, curve: str) -> str:
    others = [*(name for name in data.schema.curves if name != curve), *data.schema.covariates]
    if len(others) > _MOST_NAMED:
        others[_MOST_NAMED - 1 :] = [f"{len(others) - _MOST_NAMED + 1} other terms"]
    return f", given {in_words(others)}" if others else ""


def findings(summary: pd.DataFrame, data: Curves, forms: tuple[Form, ...]) -> list[str]:
    """A sentence for each predictor and curve, from the curves' rows of a summary."""
    sentences, steps = [], curve_steps(data)
    for (outcome, curve), rows in summary.groupby(["outcome", "term"], sort=False):
        if isinstance(forms[data.schema.curves.index(curve)], Zero):
            sentences.append(f"For {outcome}, {curve} is taken to have no effect.")
            continue
        (size, comparison), *later = zip(printed(rows, "95% interval "), rows["comparison"], strict=True)
        clauses = [f"the {rows['measure'].iloc[0]} is {size} when {curve} is {comparison}{_given(data, str(curve))}"]
        for size, comparison in later:
            is_rise = comparison == steps[str(curve)].steeper
            clauses.append(f"{size} when it {f'{comparison}, at the same average' if is_rise else f'is {comparison}'}")
        sentences.append(f"For {outcome}, {'; and '.join(clauses)}.")
    return sentences
