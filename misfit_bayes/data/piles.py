"""Piles of equal values, as a limit of detection leaves them, or a stand-in for it such as zero or half the limit."""

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import figure, from_to
from misfit_bayes.numerics.rounding import same

_FEWEST_VALUES, _MOST_PILES = 60, 5
_END_SHARE, _INNER_SHARE = 0.05, 0.02  # Of the values. Inside, only finely measured ones can show a pile.
_LEAST_GAP = 0.15  # Of the pile's value; or, as for logs, of the values' interquartile range.
_PERIODS, _FEWEST_CENSORED = 6, 20
_TALLER, _WIDER = 3, 5  # Than any other value's count; than the usual step between the values beside a pile.


def piles_of(counts: np.ndarray) -> np.ndarray:
    """The positions of the few distinct values that are far commoner than all the others."""
    tallest = np.argsort(-counts)
    most = _MOST_PILES if len(counts) >= _FEWEST_VALUES / 2 else 1
    sizes = [
        size
        for size in range(1, min(most + 1, len(counts)))
        if counts[tallest[size - 1]] > _TALLER * counts[tallest[size]]
    ]
    found = np.sort(tallest[: max(sizes, default=0)])
    at_end = (found == 0) | (found == len(counts) - 1)
    least = np.where(at_end, _END_SHARE * counts.sum(), max(_INNER_SHARE * counts.sum(), 10) if most > 1 else np.inf)
    return found[counts[found] > least]


def _beyond_gap(inwards: np.ndarray, wider: float = _WIDER) -> float | None:
    """Of distinct values from a pile at one end inwards: the next, if a gap shows the pile to be a stand-in."""
    steps = np.abs(np.diff(inwards[:22]))
    if len(steps) <= 5:
        return None
    size = min(abs(inwards[0]) or np.inf, np.ptp(np.quantile(inwards, [0.25, 0.75])))
    is_gap = steps[0] > max(wider * steps[1:].mean(), _LEAST_GAP * size)
    return float(inwards[1]) if is_gap else None


def _limits_option(data: Curves, name: str, limit: float, side: int) -> str:
    pair = f"({limit:.8g}, None)" if side < 0 else f"(None, {limit:.8g})"
    return f"limits={f'{{{name!r}: {pair}}}' if data.n_curves > 1 else pair} (--limits)"


def pile_cautions(data: Curves, curve: int) -> list[str]:
    mine, name, found = data.visit_curve == curve, data.schema.curves[curve], []
    values, sides = data.on_users_scale(data.value[mine], curve), data.sides[mine]
    distinct, counts = np.unique(values[sides == 0], return_counts=True)
    if counts.sum() < _FEWEST_VALUES:
        return []
    for at in piles_of(counts):
        pile, start = f"{distinct[at]:.8g}", f"{counts[at] / counts.sum():.0%} of the values of {name!r} are"
        if 0 < at < len(counts) - 1:
            found.append(
                f"{start} exactly {pile}. If that stands for values beyond a limit that held at those visits, it "
                f"biases the effects. Write those cells with the true limit, as in '<400', even where half of it "
                "was recorded. If it means a missing value, use the missing option."
            )
            continue
        side = -1 if at == 0 else 1
        limit = _beyond_gap(distinct[::-side])
        option = _limits_option(data, name, distinct[at] if limit is None else limit, side)
        what = "a floor or a limit of detection"
        if limit is not None:
            what += f", and none lies between it and {figure(limit)}, as when zero or half the limit is recorded"
        found.append(
            f"{start} its {'least' if side < 0 else 'largest'}, {pile}, as at {what}. Taken as measured, they bias the "
            f"effects. Read them as censored, by {option}; or if that is a code for a missing value, use the missing "
            "option."
        )
    return found + _gaps_beside_limits(data, curve)


def _gaps_beside_limits(data: Curves, curve: int) -> list[str]:
    """Over all visits, a gap says that the declared limit is a stand-in. In one period, that the limit changed."""
    mine, name, found = data.visit_curve == curve, data.schema.curves[curve], []
    time, values, sides = data.time[mine], data.on_users_scale(data.value[mine], curve), data.sides[mine]
    for side, declared in zip((-1, 1), data.schema.limits.get(name, (None, None)), strict=True):
        at_limit = (sides == side) & same(values, np.nan if declared is None else declared)
        if declared is None or at_limit.sum() < _FEWEST_CENSORED:
            continue
        inside = (sides == 0) & (side * values < side * declared)
        if (limit := _beyond_gap(np.r_[declared, np.unique(values[inside])[::-side]])) is not None:
            found.append(
                f"No value of {name!r} lies between its limit, {figure(declared)}, and {figure(limit)}. If the first "
                "only stands in for the limit, as half of it often does, that biases the effects. Give "
                f"{_limits_option(data, name, limit, side)}."
            )
            continue
        for period in np.array_split(np.sort(time[at_limit]), min(_PERIODS, at_limit.sum() // _FEWEST_CENSORED)):
            own = np.unique(values[inside & (time >= period[0]) & (time <= period[-1])])
            if (limit := _beyond_gap(np.r_[declared, own[::-side]], 2 * _WIDER)) is not None:
                found.append(
                    f"At {data.schema.time} {from_to(period[0], period[-1])}, no value of {name!r} lies between its "
                    f"limit, {figure(declared)}, and {figure(limit)}. If another limit held then, that biases the "
                    "effects. Write each censored cell with its own limit, as in '<400'."
                )
                break
    return found
