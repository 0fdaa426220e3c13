"""The outcome's likelihood given the visits: the integral of p(y | eta) N(eta; mean, variance).

Each rule works on a block of subjects, and returns the log of the integral and its derivatives in the
mean, the variance and the dispersion (for a grouped time, y). Terms of p(y | eta) free of eta are left to the caller.

The rules are trapezoidal. For an integrand analytic within a distance d of the real line, the error with
step h falls like exp(-2 pi d / h), so a step that shrinks with the spread of eta bounds it everywhere.
A Gauss-Hermite rule of fixed size has no such bound.
"""

import math
from typing import Any

from misfit_bayes.engine.lanes import clip, exp, if_less, inline, largest, log, spread, sqrt
from misfit_bayes.kernel.codes import BINARY, GAMMA, GAUSSIAN, GROUPED_TIME, POISSON

# Past this standard deviation of the log odds the geometric series below would overflow.
MAX_SPREAD = 30.0
_SMALL_RISK = 0.01


@inline
def _gaussian(y: Any, mean: Any, variance: Any, sd: float) -> Any:
    precision = 1.0 / (variance + sd * sd)
    slope = (y - mean) * precision
    by_variance = 0.5 * (slope * slope - precision)
    return 0.5 * (log(precision) - slope * (y - mean)), slope, by_variance, by_variance * (2 * sd)


@inline
def _logistic(y: Any, mean: Any, variance: Any) -> Any:
    # E expit(m + sZ) = exp(m + v/2) E expit(-m - v + sZ) turns a tiny probability into a moderate one,
    # so the error is small relative to the result, however rare the event.
    sign = 2.0 * y - 1.0
    tilt = sign * mean + 0.5 * variance
    centre = if_less(tilt, 0.0, 0.0 - tilt, tilt) - 0.5 * variance
    widest = largest(variance)
    if not widest < MAX_SPREAD**2:
        return spread(math.nan), mean, mean, mean
    step = 1.1 / math.sqrt(1.0 + widest)  # The poles lie at a distance of pi / s.
    below, above = int(5.7 / step), int(math.sqrt(32.5 + widest / 4) / step)
    # On equally spaced nodes, exp(-eta) and the normal density follow from recurrences.
    sd = sqrt(variance)
    odds, ratio = exp(sd * (below * step) - centre), exp(sd * -step)
    weight = math.exp(-0.5 * (below * step) ** 2) * step / math.sqrt(2 * math.pi)
    growth, damping = math.exp((below - 0.5) * step**2), math.exp(-(step**2))
    first = second = third = spread(0.0)
    for _ in range(below + above + 1):
        risk = 1.0 / (1.0 + odds)
        term = risk * weight
        first += term
        second += term * risk
        third += term * risk * risk
        odds *= ratio
        weight *= growth
        growth *= damping
    inverse = 1.0 / first
    slope, bend = 1.0 - second * inverse, 0.5 - (1.5 * second - third) * inverse
    return (
        log(first) + if_less(tilt, 0.0, tilt, 0.0),
        sign * if_less(tilt, 0.0, 1.0 - slope, slope),
        if_less(tilt, 0.0, 0.5 - slope + bend, bend),
        spread(0.0),
    )


@inline
def _grouped_time(y: Any, total: Any) -> Any:
    before, within = (1.0 - y) * total, clip(y * total, 1e-300, 600.0)
    # These series serve where few times are tied.
    risk = within * (1.0 - within * (1 / 2 - within * (1 / 6 - within * (1 / 24 - within * (1 / 120)))))
    odds = 1.0 - within * (1 / 2 - within * (1 / 12 - within * within * (1 / 720)))
    if largest(within) >= _SMALL_RISK:
        survival = exp(0.0 - within)
        risk = if_less(within, _SMALL_RISK, risk, 1.0 - survival)
        odds = within * survival / risk
    odds = if_less(0.0, y, odds, 0.0)
    by_share = total + odds * (1.0 / if_less(0.0, y, y, 1.0))
    return 0.0 - before, if_less(0.0, y, risk, 1.0), odds - before, odds * (1.0 - odds - within) - before, by_share


@inline
def _terms(likelihood: int, y: Any, eta: Any, rate: Any, dispersion: float) -> Any:
    """p(y | eta) as the exponential of one number times a second. Then the first two derivatives of its log in eta,
    and that in the dispersion. `rate` is exp(eta), or for a gamma outcome exp(-eta)."""
    one = spread(1.0)
    if likelihood == POISSON:
        return y * eta - rate, one, y - rate, 0.0 - rate, spread(0.0)
    if likelihood == GROUPED_TIME:
        return _grouped_time(y, rate)
    if likelihood == GAMMA:
        unit = 0.0 - eta - y * rate
        return unit * dispersion, one, (y * rate - 1.0) * dispersion, y * rate * -dispersion, unit
    inverse, log_sum, count = 1.0 / (rate + dispersion), log(rate + dispersion), y + dispersion
    expected, by_shape = count * rate * inverse, 0.0 - log_sum - count * inverse
    return y * eta - count * log_sum, one, y - expected, expected * inverse * -dispersion, by_shape


@inline
def _log_link(likelihood: int, y: Any, mean: Any, variance: Any, dispersion: float) -> Any:
    sd, sign = sqrt(variance), -1.0 if likelihood == GAMMA else 1.0
    mode, curvature, peak, factor, middle = spread(0.0), spread(1.0), spread(0.0), spread(1.0), spread(1.0)
    for iteration in range(100):
        middle = exp(sign * (mean + sd * mode))
        value, factor, slope, bend, _ = _terms(likelihood, y, mean + sd * mode, middle, dispersion)
        curvature, peak = 1.0 - variance * bend, value - 0.5 * mode * mode
        move = (sd * slope - mode) / curvature
        if not largest(move * move * curvature) > 0.25 or iteration == 99:
            break
        mode += clip(move * (sd + 1e-12), -1.0, 1.0) / (sd + 1e-12)
    step, peak = 1.0 / sqrt(1.3 * curvature + 4.0 * variance), peak + log(factor)
    mass = by_mean = by_variance = by_dispersion = spread(0.0)
    for direction in range(2):
        ratio = exp(sd * step * (sign * (1 - 2 * direction)))
        rate = middle * ratio if direction else middle
        for node in range(direction, 2000):
            z = mode + step * (node * (1 - 2 * direction))
            value, factor, slope, bend, by_shape = _terms(likelihood, y, mean + sd * z, rate, dispersion)
            term = exp(value - 0.5 * z * z - peak) * factor
            term, slope = if_less(1e-26, term, term, 0.0), if_less(1e-26, term, slope, 0.0)
            mass += term
            by_mean += term * slope
            by_variance += term * (bend + slope * slope)
            by_dispersion += term * by_shape
            if not largest(term) > 1e-7:
                break
            rate = clip(rate * ratio, 0.0, 1e300)
    inverse = 1.0 / mass
    value = peak + log(mass * step * (1 / math.sqrt(2 * math.pi)))
    return value, by_mean * inverse, 0.5 * by_variance * inverse, by_dispersion * inverse


@inline
def integrate_block(likelihood: int, y: Any, mean: Any, variance: Any, dispersion: float) -> Any:
    """A subject whose outcome is NaN contributes zero."""
    seen = if_less(y, math.inf, 1.0, 0.0)
    y, mean, variance = if_less(y, math.inf, y, 1.0), mean * seen, clip(variance, 0.0, math.inf) * seen
    if likelihood == GAUSSIAN:
        result = _gaussian(y, mean, variance, dispersion)
    elif likelihood == BINARY:
        result = _logistic(y, mean, variance)
    else:
        result = _log_link(likelihood, y, mean, variance, dispersion)
    return result[0] * seen, result[1] * seen, result[2] * seen, result[3] * seen
