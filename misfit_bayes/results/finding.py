"""The level and rise effects in a sentence, as ratios where the family has them."""

from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import format_number
from misfit_bayes.families.response import Response
from misfit_bayes.results.labels import outcome_label
from misfit_bayes.shapes import Form


def _step(data: Curves, curve: int) -> tuple[float, str, str]:
    """A difference between subjects that is neither trifling nor unheard of, and its words for a level and a rise."""
    transform, mine = data.schema.transforms.get(data.schema.curves[curve]), data.visit_curve == curve
    value, time = pd.Series(data.value[mine]), data.time[mine]
    spread = (value - value.groupby(pd.qcut(time, 10, labels=False, duplicates="drop")).transform("mean")).std()
    if transform == "log":
        ratio = next((each for each in (2.0, 1.1) if np.log(each) < 2 * spread), 1.01)
        high, large = ("twice as high", "twice as large") if ratio == 2 else (f"{ratio - 1:.0%} higher",) * 2
        return float(np.log(ratio)), high, f"its ratio of last to first value is {large}"
    size = float(10 ** np.floor(np.log10(2 * spread))) if spread > 0 else 1.0
    scale = " in its square root" if transform else ""
    return size, f"{size:g} higher{scale}", f"it rises by {size:g} more{scale} from start to end"


def _size(row: Any, step: float, is_ratio: bool) -> str:
    numbers = step * np.array([row["estimate"], row["lower"], row["upper"]], dtype=float)
    estimate, lower, upper = map(format_number, np.exp(np.minimum(numbers, 700)) if is_ratio else numbers)
    return f"{estimate} (95% interval {lower} to {upper})"


def findings(
    effects: pd.DataFrame, periods: dict[int, pd.DataFrame], data: Curves, response: Response, forms: tuple[Form, ...]
) -> list[str]:
    """A sentence for each predictor and curve, from the table of their level and rise effects.

    `periods` has a table for each curve whose beta is constant within periods. Their total could hide opposite effects.
    """
    scale, sentences = response.family.effect_scale, []
    is_ratio, measure = scale.startswith("log "), scale.removeprefix("log ")
    for position in range(len(effects) // 2):
        predictor, curve = divmod(position, data.n_curves)
        level, rise, form = effects.iloc[2 * position], effects.iloc[2 * position + 1], forms[curve]
        step, higher, steeper = _step(data, curve)
        outcome = outcome_label(data, response, response.categories[predictor] if response.categories else None)
        has_one_event = len(response.levels) > 1 and not (response.categories or response.predicted_levels)
        if has_one_event and response.levels[1] != "1":
            outcome += f" = {response.levels[1]}"
        others = [*data.schema.covariates[:4], *(["other covariates"] if data.schema.covariates[4:] else [])]
        others += ["the other curves"] if data.n_curves > 1 else []
        cases = [(level, form.when(data.schema.time))]
        if curve in periods:
            count = periods[curve]["period"].nunique()
            rows = periods[curve].iloc[position * count : (position + 1) * count]
            cases = [(row, f"from {data.schema.time} {row['period']}") for _, row in rows.iterrows()]
        (first, when), *later = cases
        sentence = (
            f"For {outcome}, the {measure} is {_size(first, step, is_ratio)} when {data.schema.curves[curve]} is "
            f"{higher} {when}{f', given {" and ".join(others)}' if others else ''}"
        )
        sentence += "".join(f"; and {_size(row, step, is_ratio)} when it is so {when}" for row, when in later)
        if form.has_rise:
            sentence += f"; and {_size(rise, step, is_ratio)} when {steeper}, at the same average"
        sentences.append(f"{sentence}.")
    return sentences
