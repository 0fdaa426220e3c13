"""Piles of equal values, as a limit of detection leaves them, or a stand-in for it such as zero or half the limit."""

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import figure

_FEWEST_VALUES, _MOST_PILES = 60, 5
_END_SHARE, _INNER_SHARE = 0.05, 0.02  # Of the values. Inside, only finely measured ones can show a pile.
_LEAST_GAP = 0.2  # Of the pile's value.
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


def _beyond_gap(inwards: np.ndarray) -> float | None:
    """Of distinct values from a pile at one end inwards: the next, if a gap shows the pile to be a stand-in."""
    steps = np.abs(np.diff(inwards[:22]))
    is_gap = len(steps) > 5 and steps[0] > max(_WIDER * steps[1:].mean(), _LEAST_GAP * abs(inwards[0]))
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
                f"biases the effects. Write those cells with the limit: '<{pile}' if it is the limit itself, or "
                f"'<{2 * distinct[at]:.8g}' if it is half of it. If it means a missing value, use the missing option."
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
    for side, declared in zip((-1, 1), data.schema.limits.get(name, (None, None)), strict=True):
        if declared is not None and np.mean(sides == side) > _END_SHARE:
            inside = distinct[side * distinct < side * declared][::-side]
            if (limit := _beyond_gap(np.r_[declared, inside])) is not None:
                found.append(
                    f"No value of {name!r} lies between its limit, {figure(declared)}, and {figure(limit)}. If the "
                    "first only stands in for the limit, as half of it often does, that biases the effects. Give "
                    f"{_limits_option(data, name, limit, side)}."
                )
    return found
