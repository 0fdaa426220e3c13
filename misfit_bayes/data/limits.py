"""Values that are known only to lie at or beyond a limit, as lab results below a limit of detection are.

A visit's *side* is -1 if its true value is at most the recorded one, 1 if it is at least that, and otherwise 0.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data import cells
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.schema import Limits
from misfit_bayes.data.table import Table, figure, from_to, listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.rounding import same

_SIDES = {"<": -1, "\u2264": -1, ">": 1, "\u2265": 1}
_SIGNS = "".join(_SIDES)
# As in "<0.5", "Detected, <50" or "< 50 copies/mL". A unit such as "log10" or "x10^3" would change the number.
_UNIT = "[a-z\u00b5\u03bc]{0,6}/[a-z\u00b5\u03bc]+|%"
_SIGNED = rf"^[a-z ,;:]*([{_SIGNS}])=?\s*([-+]?[\d.,' ]*\d(?:e[-+]?\d+)?)\s*(?:{_UNIT})?$"
_BELOW = (
    r"(target )?(not|non|none|un)[ -]?(detect|quantif|measurable|reactive)\w*|tnd|neg(ative)?|b[dq]l|bl+o?[dq]"
    r"|(<|below )? ?l?lo[dq]|below (the )?(detection|quantif\w+|limit).*"
)
_ABOVE = r"(>|above )? ?uloq|al[o]?q|aql|tntc|above (the )?(quantif\w+|limit).*"
_BIAS = "Blanks in place of just the extreme values would bias the fit."
UNREADABLE = (
    "If it says that the value was beyond a limit of detection, write it as in '<0.5'. Otherwise correct it; or if "
    "nothing was measured, add it to the missing option."
)
_LONG_RUN = 30  # Even if four fifths are censored, so many in a row are rare.


def take_limits(table: Table, column: str, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's side, from cells such as "<0.5", which lose their signs in the table; and the value of each cell such
    as "Not detected", which is then blank there. `limits` (row, 2) are the user's, or NaN."""
    sides, values = pd.Series(0, table.frame.index), pd.Series(np.nan, table.frame.index)
    if pd.api.types.is_numeric_dtype(table.frame[column]):
        return sides.to_numpy(), values.to_numpy()
    text = cells.number_text(table, column)
    text = text[text.str.contains(f"[a-df-zA-DF-Z{_SIGNS}]")].str.lower()
    if not len(text):
        return sides.to_numpy(), values.to_numpy()
    signed = text.str.extract(_SIGNED).dropna()
    sides[signed.index] = signed[0].map(_SIDES).astype(int)
    for side, words, declared in zip((-1, 1), (_BELOW, _ABOVE), limits.T, strict=True):
        rows = text.index[text.str.fullmatch(words)]
        sides[rows], values[rows] = side, pd.Series(declared, table.frame.index)[rows]
        pair, cell = ("(0.5, None)", "<0.5") if side < 0 else ("(None, 750)", ">750")
        advice = f"has no limit. Give it, as in limits={pair}, or write the cell as in '{cell}'. {_BIAS}"
        table.refuse(column, values[rows].isna(), advice)
    table.frame[column] = table.frame[column].astype(object).mask(values.notna())
    table.frame.loc[signed.index, column] = signed[1]
    return sides.to_numpy(), values.to_numpy()


def _pair(limits: Any) -> Limits:
    try:
        pairs = zip(limits, (-np.inf, np.inf), strict=True)
        low, high = (None if end is None or end == absent else float(end) for end, absent in pairs)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (-np.inf if low is None else low) < (np.inf if high is None else high):
        raise InputError(
            "limits must be the lower and the upper limit, with None for one that is absent, as in (0.5, None); or a "
            f"dict of these by curve. Got {limits!r}."
        )
    return low, high


def limits_by_curve(limits: Any, curves: tuple[str, ...]) -> dict[str, Limits]:
    """From the user's `limits`, those of each curve that has any."""
    if not isinstance(limits, Mapping):
        return {} if limits is None else dict.fromkeys(curves, _pair(limits))
    names = {name.casefold(): name for name in curves}
    if stray := [name for name in limits if str(name).casefold() not in names]:
        raise InputError(f"limits names {stray[0]!r}, but the curves are {listing(curves, 10)}.")
    return {names[str(name).casefold()]: _pair(pair) for name, pair in limits.items() if pair is not None}


def apply_limits(
    limits: Mapping[str, Limits], names: tuple[str, ...], curve: np.ndarray, value: np.ndarray, side: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The values and sides once any value at or beyond a limit is that limit; and notes. A cell's own limit stands."""
    value, side, notes = value.copy(), side.copy(), []
    for name, pair in limits.items():
        for direction, limit in zip((-1, 1), pair, strict=True):
            if limit is None:
                continue
            at = (curve == names.index(name)) & (side == 0) & same(value, limit)
            beyond = (curve == names.index(name)) & (side == 0) & ~at & (direction * (value - limit) > 0)
            if count := beyond.sum():
                notes.append(
                    f"{counted(count, 'value')} of {name!r} beyond the limit {figure(limit)}, as far as "
                    f"{figure(direction * (direction * value[beyond]).max())}, now count as at it."
                )
            value[at | beyond], side[at | beyond] = limit, direction
    return value, side, notes


def censoring_notes(data: Curves) -> list[str]:
    notes, values = [], data.measured
    for curve, name in enumerate(data.schema.curves):
        mine = data.visit_curve == curve
        for direction, words in ((-1, "at most"), (1, "at least")):
            if len(own := values[mine & (data.sides == direction)]):
                limit = figure(own.min()) + (f" to {figure(own.max())}" if np.ptp(own) else "")
                notes.append(
                    f"{len(own):,} of the {mine.sum():,} values of {name!r} are censored: known only to be {words} "
                    f"{limit}."
                )
    return notes


def as_recorded(data: Curves, values: np.ndarray) -> np.ndarray:
    """Simulated values (..., visit) of these visits, cut off at the limits.

    A visit that was not censored takes its curve's commonest limit, unless its own value lies beyond that.
    """
    for direction, cut in ((-1, np.maximum), (1, np.minimum)):
        censored, limits = data.sides == direction, np.full(data.n_visits, direction * np.inf)
        for curve in np.unique(data.visit_curve[censored]):
            mine = data.visit_curve == curve
            commonest = pd.Series(data.value[mine & censored]).mode()[0]
            limits[mine & (direction * (commonest - data.value) >= 0)] = commonest
        values = cut(values, np.where(censored, data.value, limits))
    return values


def censoring_cautions(data: Curves, curve: int) -> list[str]:
    """Of a period in which nothing but censored values was seen."""
    mine, name = data.visit_curve == curve, data.schema.curves[curve]
    time, censored = data.time[mine], data.sides[mine] != 0
    measured = np.unique(time[~censored])
    blind = time[censored & ~np.isin(time, measured)]
    stretch = np.searchsorted(measured, blind)
    counts = np.bincount(stretch, minlength=1)
    if counts.max() < max(_LONG_RUN, 0.05 * len(time)):
        return []
    ends = blind[stretch == counts.argmax()]
    return [
        f"All {counts.max():,} values of {name!r} at {data.schema.time} {from_to(ends.min(), ends.max())} are "
        "censored. The curves there are a guess, and the fit may not converge. Leave that period out, by domain."
    ]
