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
    survival = exp(0.0 - within)
    risk = if_less(within, 1e-4, within * (1.0 - within * (0.5 - within * (1 / 6))), 1.0 - survival)
    odds = if_less(0.0, y, within * survival / risk, 0.0)
    return (
        if_less(0.0, y, log(risk), 0.0) - before,
        odds - before,
        odds * (1.0 - odds - within) - before,
        total + odds / if_less(0.0, y, y, 1.0),
    )


@inline
def _terms(likelihood: int, y: Any, eta: Any, dispersion: float) -> Any:
    """log p(y | eta), its first two derivatives in eta, and its derivative in the dispersion."""
    rate = exp(0.0 - eta if likelihood == GAMMA else eta)
    if likelihood == POISSON:
        return y * eta - rate, y - rate, 0.0 - rate, spread(0.0)
    if likelihood == GROUPED_TIME:
        return _grouped_time(y, rate)
    if likelihood == GAMMA:
        unit = 0.0 - eta - y * rate
        return unit * dispersion, (y * rate - 1.0) * dispersion, y * rate * -dispersion, unit
    inverse, log_sum, count = 1.0 / (rate + dispersion), log(rate + dispersion), y + dispersion
    expected = count * rate * inverse
    return y * eta - count * log_sum, y - expected, expected * inverse * -dispersion, 0.0 - log_sum - count * inverse


@inline
def _log_link(likelihood: int, y: Any, mean: Any, variance: Any, dispersion: float) -> Any:
    sd = sqrt(variance)
    mode, curvature, peak = spread(0.0), spread(1.0), spread(0.0)
    for iteration in range(100):
        value, slope, bend, _ = _terms(likelihood, y, mean + sd * mode, dispersion)
        curvature, peak = 1.0 - variance * bend, value - 0.5 * mode * mode
        move = (sd * slope - mode) / curvature
        if not largest(move * move * curvature) > 0.25 or iteration == 99:
            break
        mode += clip(move * (sd + 1e-12), -1.0, 1.0) / (sd + 1e-12)
    step = 1.0 / sqrt(1.3 * curvature + 4.0 * variance)
    mass = by_mean = by_variance = by_dispersion = spread(0.0)
    for direction in range(2):
        for node in range(direction, 2000):
            z = mode + step * (node * (1 - 2 * direction))
            value, slope, bend, by_shape = _terms(likelihood, y, mean + sd * z, dispersion)
            height = value - 0.5 * z * z - peak
            term = if_less(-60.0, height, exp(height), 0.0)
            slope = if_less(-60.0, height, slope, 0.0)
            mass += term
            by_mean += term * slope
            by_variance += term * (bend + slope * slope)
            by_dispersion += term * by_shape
            if not largest(height) > -16.0:
                break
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
