"""Bursts: visits so close together that they share an error, as those of one stay in hospital do."""

from dataclasses import replace

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.design import FEW_WAVES
from misfit_bayes.data.exclusions import left_out
from misfit_bayes.data.table import figure
from misfit_bayes.display import counted
from misfit_bayes.numerics.rounding import at_most

_CLOSE, _NEAR = 0.01, 0.25  # Shares of the domain.
_FEWEST_PAIRS, _FEWEST_CLOSE = 30, 0.2  # Of either kind; and the close ones' share of all visits.


def _steps(data: Curves) -> np.ndarray:
    """The time from each visit to the subject's next of that curve, but for the last visit of all."""
    same = (np.diff(data.visit_subject) == 0) & (np.diff(data.visit_curve) == 0)
    return np.where(same, np.diff(data.time), np.inf)


def merged(data: Curves, within: float, size: float = 0.0) -> tuple[Curves, np.ndarray, list[str]]:
    """With each run of visits, each within this time of the one before, as its average; which visits are the
    runs' first; and any warning. `size` is the clock's."""
    first = np.r_[True, ~at_most(_steps(data), within, np.abs(data.time[1:]) + size)][: data.n_visits]
    if first.all():
        return data, first, []
    run = np.cumsum(first) - 1
    longest = (data.time - data.time[first][run]).max()
    note = left_out(int((~first).sum()), "visit", f"averaged with a neighbour within {figure(within)}")
    data = data.keep_visits(first).averaged(np.column_stack([run, data.time, data.value, data.sides]))
    caution = (
        f"merge_within={figure(within)} joins runs of visits that last up to {figure(longest, 3)}, so it averages away "
        "changes of the curve. Give a shorter time."
    )
    return replace(data, notes=(*data.notes, note)), first, [caution] * bool(longest > _NEAR * np.ptp(data.domain))


def _replicate_cautions(own: Curves, curve: int, steps: np.ndarray) -> list[str]:
    """Waves give no other pairs by which to judge the close ones. In a few waves, even one pair settles the noise."""
    length = np.ptp(own.domain)
    n_waves = len(merged(own, _CLOSE * length)[0].designs[curve].waves)
    if not n_waves or (n_waves > FEW_WAVES and len(steps) < _FEWEST_CLOSE * own.n_visits):
        return []
    return [
        f"The noise of {own.schema.curves[curve]!r} will rest on {counted(len(steps), 'repeat')} of a measurement "
        "within a wave. If repeats share an error, as those of one day or one sample do, that is too small, and "
        f"shrinks the effects. Average them by merge_within={_CLOSE * length if steps.any() else 0:.2g} "
        "(--merge-within), unless their errors are independent."
    ]


def burst_cautions(data: Curves, curve: int, residuals: np.ndarray) -> list[str]:
    """`residuals` are those of this curve's visits from its running median.

    Half the squared change between two visits is, on average, the noise variance plus what the curve adds in that
    time. Extended back to no time at all, it should meet that of the closest pairs.
    """
    own = data.keep_visits(data.visit_curve == curve)
    steps, halves = _steps(own) / np.ptp(data.domain), np.diff(residuals) ** 2 / 2
    measured = (own.sides[1:] == 0) & (own.sides[:-1] == 0)
    close, near = measured & (steps <= _CLOSE), measured & (steps > _CLOSE) & (steps <= _NEAR)
    if close.any() and (at_waves := _replicate_cautions(own, curve, steps[close])):
        return at_waves
    if close.sum() < max(_FEWEST_PAIRS, _FEWEST_CLOSE * own.n_visits) or near.sum() < _FEWEST_PAIRS:
        return []
    design = np.column_stack([np.ones(near.sum()), steps[near]])
    weights = np.linalg.pinv(design)
    nugget, errors = weights[0] @ halves[near], halves[near] - design @ (weights @ halves[near])
    if np.ptp(steps[near]) < _CLOSE or nugget - 2 * np.linalg.norm(weights[0] * errors) < 1.5 * halves[close].mean():
        return []
    within = f"{_CLOSE * np.ptp(data.domain):.2g}"
    return [
        f"The visits of {data.schema.curves[curve]!r} come in bursts that share an error: those under {within} apart "
        f"show a noise sd of {figure(np.sqrt(halves[close].mean()), 2)}, and others one of "
        f"{figure(np.sqrt(nugget), 2)}. The fit would take the smaller, and shrink the effects. Average each burst by "
        f"merge_within={within} (--merge-within)."
    ]
