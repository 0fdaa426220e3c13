"""What a look at the values shows before any fit: gross errors, skew, repeats, and a domain that is mostly empty."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from misfit_bayes.data.bursts import burst_cautions
from misfit_bayes.data.checks import exact_values, gaps, twin_curves
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.limits import censoring_cautions
from misfit_bayes.data.piles import pile_cautions, piles_of
from misfit_bayes.data.table import figure, from_to
from misfit_bayes.display import counted

_NEIGHBOURS, _FEWEST_VALUES = 41, 60
_GROSS_SDS = 6.0  # Beyond the 10th or 90th percentile of a visit's neighbours in time.
_TAIL_RATIO = 2.5  # Of the longer tail to the shorter. It is so for log-normal values whose log has an sd of 0.47.
_BODY_SKEW = 0.2  # The log of that ratio within the middle 70%, over that of the tails. Log-normal values have 0.53.
_LEAST_REACH = 1.0  # Half the range, in normal sds, that limits must leave for skew to be judged.
_CARRIED_SHARE = 0.25

type Place = Callable[[int], str]  # Names the file and row of a visit.


def _running(values: np.ndarray, percentile: float, mode: str = "reflect") -> np.ndarray:
    """Over neighbours in time, for values in order of time."""
    return ndimage.percentile_filter(values, percentile, min(_NEIGHBOURS, len(values) // 2 * 2 - 1), mode=mode)


def tail_ratio(values: np.ndarray, tail: float = 0.025) -> float:
    """The length of the upper tail over that of the lower."""
    low, middle, high = np.quantile(values, [tail, 0.5, 1 - tail])
    return float((high - middle) / (middle - low)) if low < middle < high else 1.0


def _uncut_ratio(residuals: np.ndarray, sides: np.ndarray) -> float:
    """`tail_ratio`, as the quantiles that no limit cuts suggest it. `sides` are in order of time."""
    shares = (ndimage.uniform_filter1d(1.0 * (sides == side), _NEIGHBOURS).max() for side in (-1, 1))
    lowest, highest = special.ndtri(np.clip(list(shares), 0.025, 1)) * [1, -1]
    if (reach := (highest - lowest) / 2) < _LEAST_REACH:
        return 1.0
    low, middle, high = np.quantile(residuals, special.ndtr(np.linspace(lowest, highest, 3)))
    return float(((high - middle) / (middle - low)) ** (special.ndtri(0.975) / reach)) if low < middle < high else 1.0


def _excess(values: np.ndarray) -> np.ndarray:
    """How far each value lies outside its neighbours' range, as a share of what counts as gross."""
    low, high = _running(values, 10), _running(values, 90)
    sd = max(np.median(high - low) / 2.56, np.quantile(np.abs(values - _running(values, 50)), 0.95) / 4)
    return np.maximum(low - values, values - high) / (np.maximum(_GROSS_SDS * sd, 2 * (high - low)) if sd else np.inf)


def _skew(data: Curves, name: str, values: np.ndarray, ratio: float) -> list[str]:
    if 1 / _TAIL_RATIO < ratio < _TAIL_RATIO:
        return []
    scale = data.schema.transforms.get(name)
    if ratio < 1:
        cure = "Leave out its transform, or use a milder one." if scale else "Consider a transform before reading."
    elif scale == "log" or values.min() < 0 or (scale and values.min() == 0):
        cure = "Consider noise='student_t', or a transform of your own before reading."
    else:
        cure = f"Set the transform option to {'log' if values.min() > 0 else 'sqrt'!r}."
    side = "right" if ratio > 1 else "left"
    return [
        f"{data.curve_label(name)!r} is skewed to the {side}: that tail is {max(ratio, 1 / ratio):.1f} times as long "
        f"as the other. The model takes curves to be Gaussian, and may be slow or misled. {cure}"
    ]


def _skew_and_gross(data: Curves, curve: int, place: Place, has_floor: bool) -> list[str]:
    """A floor or ceiling that was not declared would pass for skew."""
    visits, name = np.flatnonzero(data.visit_curve == curve), data.schema.curves[curve]
    visits = visits[np.argsort(data.time[visits], kind="stable")]
    values = data.value[visits]
    if len(values) < _FEWEST_VALUES / 3:
        return []
    residuals, excess = values - _running(values, 50, "nearest"), _excess(values)
    ratio = tail_ratio(residuals) if len(values) >= _FEWEST_VALUES else 1.0
    if (sides := data.sides[visits]).any():
        ratio = _uncut_ratio(residuals, sides) if len(values) >= _FEWEST_VALUES else 1.0
        if np.count_nonzero(sides == 0) < _FEWEST_VALUES / 3:
            return []
        visits, values, excess = visits[sides == 0], values[sides == 0], _excess(values[sides == 0])
    elif abs(np.log(ratio)) > np.log(_TAIL_RATIO) and np.log(tail_ratio(residuals, 0.15)) / np.log(ratio) < _BODY_SKEW:
        # The tail is long but the body is even, so the tail is a batch of errors.
        distances = np.abs(residuals) / (_GROSS_SDS * np.quantile(np.abs(residuals), 0.68) or np.inf)
        if distances.max() > 1:
            ratio, excess = 1.0, distances
    found = [] if has_floor else _skew(data, name, values, ratio)
    if ratio >= _TAIL_RATIO and values.min() >= 0:  # A long tail is no error.
        excess = np.minimum(excess, _excess(np.log(values + np.quantile(values, 0.05) + 1e-6 * values.max())))
    if (count := np.count_nonzero(excess > 1)) and ratio > 1 / _TAIL_RATIO:
        worst = excess.argmax()
        shown, usual = data.on_users_scale(np.array([values[worst], _running(values, 50)[worst]]), curve)
        found.append(
            f"{place(visits[worst])}: {name!r} is {figure(shown, 4)}, where about {figure(usual, 3)} is usual"
            + (f" ({counted(count - 1, 'more value is', 'more values are')} also far out)" if count > 1 else "")
            + ". Such values inflate the noise and bend the curves. Correct or blank any that are errors; for real "
            "ones, fit with noise='student_t'."
        )
    return found


def repeats(data: Curves, curve: int) -> list[str]:
    """Values that recur more often than measurements would."""
    mine, name = (data.visit_curve == curve) & (data.sides == 0), data.schema.curves[curve]
    subject, time, values = data.visit_subject[mine], data.time[mine], data.value[mine]
    distinct, later = np.unique(values), (np.diff(subject) == 0) & (np.diff(time) > 0)
    if len(values) < _FEWEST_VALUES or not later.any():
        return []
    if len(distinct) < 5:
        return [f"{name!r} has only {len(distinct)} different values, and the model takes it to be continuous."]
    piles = pile_cautions(data, curve)
    later &= ~np.isin(values[1:], distinct[piles_of(np.unique(values, return_counts=True)[1])])
    carried = np.mean(np.diff(values)[later] == 0) if later.any() else 0.0
    # Rounding alone makes steps of one unit about as common as steps of none.
    steps = np.abs(np.diff(np.searchsorted(distinct, values)))[later]
    if later.sum() >= 30 and carried > max(_CARRIED_SHARE, 1.5 * np.mean(steps == 1)):
        return [
            *piles,
            f"{carried:.0%} of the values of {name!r} equal the subject's previous one, as when values are carried "
            "forward or rows doubled. They make the noise look too small. Keep only the rows at which it was measured.",
        ]
    return piles


def _emptiness(data: Curves, curve: int) -> list[str]:
    name, length, planned = data.schema.curves[curve], np.ptp(data.domain), data.designs[curve].waves
    times = np.sort(data.time[data.visit_curve == curve])
    most = int(np.ceil(0.95 * len(times)))
    spans = times[most - 1 :] - times[: len(times) - most + 1]
    start, span = times[spans.argmin()], spans.min()
    if 0 < span < 0.4 * length:
        near = times[(times >= start - span / 4) & (times <= start + 1.25 * span)]
        return [
            f"{1 - np.ptp(near) / length:.0%} of the domain is all but empty: {len(near):,} of the {len(times):,} "
            f"visits of {name!r} lie from {from_to(near[0], near[-1])}. Effects are over the whole domain, and the "
            f"fit may crawl. Set the domain option to ({figure(near[0])}, {figure(near[-1])}), and outside to 'drop'."
        ]
    stretches = gaps(data, curve)
    if len(planned):
        stretches = [(a, b) for a, b in stretches if a < planned.min() or b > planned.max()]
    if not stretches:
        return []
    at_edge = stretches[0][0] < times[0] or stretches[-1][1] > times[-1]
    return [
        f"There is a gap in {name!r}: no visits from {', or from '.join(f'{from_to(a, b)}' for a, b in stretches)}, "
        f"which is {np.diff(stretches).sum() / length:.0%} of the domain. Results there rest on smoothness alone."
        + (" The domain option can leave an end out." if at_edge else "")
    ]


def _residuals(data: Curves, curve: int) -> np.ndarray:
    """From the running median, in the visits' own order."""
    mine = data.visit_curve == curve
    order = np.argsort(data.time[mine], kind="stable")
    return data.value[mine] - _running(data.value[mine][order], 50, "nearest")[np.argsort(order)]


def screen(data: Curves, place: Place) -> list[str]:
    """Warnings, each with its cure. Clean data give none."""
    found = exact_values(data)
    exact = bool(found)
    for curve in range(data.n_curves):
        found += [*_emptiness(data, curve), *censoring_cautions(data, curve)]
        found += _skew_and_gross(data, curve, place, has_floor=bool(pile_cautions(data, curve)))
        if not exact:
            found += [*repeats(data, curve), *burst_cautions(data, curve, _residuals(data, curve))]
    return found + twin_curves(data)
