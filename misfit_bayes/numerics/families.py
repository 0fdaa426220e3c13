"""Outcome families: the distribution of an outcome given its linear predictor eta."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.kernel.codes import BINARY, GAMMA, GAUSSIAN, GROUPED_TIME, NEGATIVE_BINOMIAL, POISSON

type Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


class Family(ABC):
    """A family with a log link, unless it says otherwise. Each log density is concave in eta."""

    code: int
    dispersion_name: str | None = None

    @abstractmethod
    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        """The part of log p(y | eta) that holds eta, and its first two derivatives."""

    @abstractmethod
    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        """What the quadrature leaves out of log p(y | eta)."""

    @abstractmethod
    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """The outcome's quantile function."""

    def link(self, mean: Any) -> Any:
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, 600))


class Gaussian(Family):
    code, dispersion_name = GAUSSIAN, "outcome_sd"

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        slope = (y - eta) / dispersion**2
        return -0.5 * slope * (y - eta), slope, -np.ones_like(slope) / dispersion**2

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        return -0.5 * np.log(2 * np.pi)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        return mean + dispersion * special.ndtri(level)

    def link(self, mean: Any) -> Any:
        return mean

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta


class Binary(Family):
    code = BINARY

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        small = np.exp(-np.abs(eta))
        risk = np.where(eta > 0, 1, small) / (1 + small)
        return y * eta - np.maximum(eta, 0) - np.log1p(small), y - risk, -small / (1 + small) ** 2

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        return 0.0

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        return (level > 1 - mean).astype(float)

    def link(self, mean: Any) -> Any:
        return special.logit(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)


class Poisson(Family):
    code = POISSON

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        rate = self.mean(eta)
        return y * eta - rate, y - rate, -rate

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        return -special.gammaln(y + 1)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        from scipy.stats import poisson

        return poisson.ppf(level, np.minimum(mean, 1e9))


class Gamma(Family):
    """With a log link: the canonical inverse link needs eta > 0, which Gaussian curves can't promise."""

    code, dispersion_name = GAMMA, "outcome_shape"

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        ratio = y * self.mean(-eta)
        return -dispersion * (eta + ratio), dispersion * (ratio - 1), -dispersion * ratio

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        return dispersion * np.log(dispersion) + (dispersion - 1) * np.log(y) - special.gammaln(dispersion)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        return special.gammaincinv(dispersion, level) * mean / dispersion


class NegativeBinomial(Family):
    """Its variance is mean + mean^2 / shape."""

    code, dispersion_name = NEGATIVE_BINOMIAL, "outcome_shape"

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        rate = self.mean(eta)
        share, count = rate / (rate + dispersion), y + dispersion
        return y * eta - count * np.log(rate + dispersion), y - count * share, -count * share * (1 - share)

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        gammas = special.gammaln(y + dispersion) - special.gammaln(dispersion) - special.gammaln(y + 1)
        return gammas + dispersion * np.log(dispersion)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        from scipy.stats import nbinom

        return nbinom.ppf(level, dispersion, dispersion / (dispersion + np.minimum(mean, 1e9)))


class GroupedTime(Family):
    """A time that is censored, or an event known to lie in the interval that ends at its recorded time.

    exp(eta) is the subject's cumulative hazard at that time. y is the interval's share of it, and 0 if censored.
    With short intervals this is the usual likelihood of exact times, and with long ones that of tied times.
    """

    code = GROUPED_TIME

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        total = self.mean(eta)
        before, within = (1 - y) * total, np.clip(y * total, 1e-300, 600)
        odds = (y > 0) * within / np.expm1(within)
        return (y > 0) * np.log(-np.expm1(-within)) - before, odds - before, odds * (1 - odds - within) - before

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        return 0.0

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """Whether the event has come by the time at which the cumulative hazard is `mean`."""
        return (level > np.exp(-mean)).astype(float)


# The categorical family has several linear predictors; one against the rest, each is binary.
BY_NAME: dict[str, Family] = {
    "gaussian": Gaussian(),
    "binary": Binary(),
    "poisson": Poisson(),
    "gamma": Gamma(),
    "negative_binomial": NegativeBinomial(),
    "survival": GroupedTime(),
    "categorical": Binary(),
}
LOG_LINK = ("poisson", "negative_binomial", "gamma")


def category_probabilities(eta: np.ndarray) -> np.ndarray:
    """The probability of each level, from log odds against the first level in the last axis."""
    return special.softmax(np.concatenate([np.zeros_like(eta[..., :1]), eta], axis=-1), axis=-1)


def draw_predictor(
    family: Family,
    y: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    dispersion: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw (eta - mean) / sd exactly, given y, where eta is N(mean, sd^2) before y is seen.

    The density is log-concave, so any two tangents of its log bound it. Rejection from those on either side
    of the mode accepts about three proposals in four. All arguments are flat arrays of one length.
    """

    def log_density(z: np.ndarray, at: Any = slice(None)) -> Terms:
        value, slope, bend = family.terms(y[at], mean[at] + sd[at] * z, dispersion[at])
        return value - z * z / 2, sd[at] * slope - z, 1 - sd[at] ** 2 * bend

    mode, width = np.zeros(len(y)), np.ones(len(y))
    pending = np.arange(len(y))
    limit = np.full(len(y), np.inf) if family.code == GAUSSIAN else 1 / (sd + 1e-12)
    for _ in range(2000):
        _, slope, curvature = log_density(mode[pending], pending)
        width[pending] = curvature**-0.5
        mode[pending] += np.clip(slope / curvature, -limit[pending], limit[pending])
        pending = pending[slope**2 > 0.05 * curvature]
        if not len(pending):
            break
    (left, rise, _), (right, fall, _) = log_density(mode - width), log_density(mode + width)
    if not (np.all(rise > 0) and np.all(fall < 0)):
        raise FloatingPointError("The outcome's likelihood overflowed; check the fit's convergence.")
    apex = mode + (right - left - (rise + fall) * width) / (rise - fall)
    top = left + rise * (apex - mode + width)
    result = np.empty(len(y))
    pending = np.arange(len(y))
    while len(pending):
        up, down = rise[pending], fall[pending]
        drop, threshold = rng.standard_exponential((2, len(pending)))
        z = apex[pending] - drop / np.where(rng.random(len(pending)) < down / (down - up), up, down)
        result[pending] = z
        pending = pending[~(log_density(z, pending)[0] - (top[pending] - drop) > -threshold)]
    return result
