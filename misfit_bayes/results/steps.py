"""The one unit in which sentences, printed tables and plots give an effect: a step, and a ratio if the family has one.

The data frames of `effects` and `periods` stay on the scale of the linear predictor, for one unit of what is modelled.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import format_number
from misfit_bayes.families.response import Response
from misfit_bayes.results.wording import wording

ENDS = ["estimate", "lower", "upper"]


class Step(NamedTuple):
    """A difference between two subjects' curves, in modelled units, and its words for a level and for a rise."""

    size: float
    higher: str
    steeper: str


def round_step(spread: float) -> float:
    """A power of ten that is neither trifling nor unheard of, between values with this sd."""
    return float(10 ** np.floor(np.log10(2 * spread))) if spread > 0 else 1.0


def _step(data: Curves, curve: int) -> Step:
    transform, mine = data.schema.transforms.get(data.schema.curves[curve]), data.visit_curve == curve
    value, time = pd.Series(data.value[mine]), data.time[mine]
    spread = (value - value.groupby(pd.qcut(time, 10, labels=False, duplicates="drop")).transform("mean")).std()
    if transform == "log":
        ratio = next((each for each in (2.0, 1.1) if np.log(each) < 2 * spread), 1.01)
        high, large = ("twice as high", "twice as large") if ratio == 2 else (f"{ratio - 1:.0%} higher",) * 2
        return Step(float(np.log(ratio)), high, f"has a ratio of last to first value {large}")
    size, scale = round_step(spread), " in its square root" if transform else ""
    amount = format_number(size)
    return Step(size, f"{amount} higher{scale}", f"rises by {amount} more{scale} from start to end")


def curve_steps(data: Curves) -> dict[str, Step]:
    return {name: _step(data, curve) for curve, name in enumerate(data.schema.curves)}


def effect_steps(data: Curves) -> dict[tuple[str, str], tuple[float, str]]:
    """By curve and by effect, as `effects` names them: the size of a step, and its words."""
    found = dict[tuple[str, str], tuple[float, str]]()
    for name, (size, higher, steeper) in curve_steps(data).items():
        pace, scale = round_step(size / np.ptp(data.domain) * 2), data.schema.transforms.get(name)
        faster = f"rising faster, by {format_number(pace)}{f' in its {scale}' if scale else ''} for each unit of"
        steps = {
            "level": (size, f"{higher} throughout"),
            "rise": (size, steeper),
            "value": (size, f"{higher} at the time"),
            "slope": (pace, f"{faster} {data.schema.time}"),
            "average": (size, f"{higher} in its past average"),
            "weighted": (size, f"{higher} in its weighted past"),
        }
        found |= {(name, f"{effect} +1"): step for effect, step in steps.items()}
    return found


def row_steps(table: pd.DataFrame, data: Curves) -> list[tuple[float, str]]:
    """Those of a table of `effects`. Any other row is of a level."""
    steps, effects = effect_steps(data), table.get("effect", [""] * len(table))
    return [steps.get(row, steps[row[0], "level +1"]) for row in zip(row_curves(table, data), effects, strict=True)]


def measure(response: Response) -> str:
    """As in "odds ratio" or "difference in means"."""
    return wording(response.family).effect.removeprefix("log ")


def has_ratios(response: Response) -> bool:
    return measure(response) != wording(response.family).effect


def as_measure(effects: pd.DataFrame, response: Response) -> pd.DataFrame:
    """From effects on the linear predictor."""
    return effects.clip(upper=700).apply(np.exp) if has_ratios(response) else effects


def row_curves(table: pd.DataFrame, data: Curves) -> pd.Series:
    return table["curve"] if "curve" in table else pd.Series(data.schema.curves[0], table.index)


def in_steps(table: pd.DataFrame, data: Curves, response: Response) -> pd.DataFrame:
    """The estimates and intervals in a table of `effects` or `periods`, for a step of each row's curve."""
    return as_measure(table[ENDS].mul([size for size, _ in row_steps(table, data)], axis=0), response)


def printed(table: pd.DataFrame, before: str = "") -> list[str]:
    """Each row's estimate and interval, as in "1.50 (1.21 to 1.86)"."""
    numbers = ([format_number(value, zeros=True) for value in row] for row in table[ENDS].to_numpy(float))
    return [f"{estimate} ({before}{lower} to {upper})" for estimate, lower, upper in numbers]
