"""The families whose mean is exp(eta), times any exposure."""

from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.base import Family
from misfit_bayes.families.coding import Coding, as_numbers, refuse
from misfit_bayes.families.records import NUMPY, Maths, OutcomeScaling, Own, Terms
from misfit_bayes.kernel.codes import GAMMA, NEGATIVE_BINOMIAL, POISSON
from misfit_bayes.numerics.rounding import snap, snap_positive


def excess_variation(y: np.ndarray, mean: np.ndarray) -> float:
    """About the c for which the variance of counts is mean + c mean^2."""
    return max(float(((y - mean) ** 2 - mean) @ (1 + mean) ** -2.0 / ((mean / (1 + mean)) ** 2).sum()), 0.0)


class LogLink(Family):
    def residual_shift(self, own: Own) -> Any:
        return own.residual_variance / 2 + np.log1p(-own.extra.sum(axis=-1))

    def imputation_terms(self, data: Curves, y: np.ndarray) -> np.ndarray:
        """A covariate is about linear in the log of a large outcome."""
        logs = [np.log(y + np.nanmean(y) / 5)]
        return np.column_stack(logs if data.exposure is None else [*logs, np.log(data.exposure)])


class Counts(LogLink):
    """Draws that have a residual are those of a negative binomial, and their `extra` is any share of extra zeros."""

    takes_exposure = True

    def outcomes(self, level: np.ndarray, mean: np.ndarray, draws: Own) -> np.ndarray:
        family, zeros = NegativeBinomial() if draws.residual_sd.size else self, draws.extra.sum(axis=1, keepdims=True)
        return family.quantile(np.maximum((level - zeros) / (1 - zeros), 1e-300), mean, draws.dispersion[:, None])

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        coding = as_numbers(data, values)
        refuse(data, (coding.y < 0) | (coding.y % 1 > 0), self.name, "counts")
        return coding

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        seen = ~np.isnan(y)
        exposure_scale = 1.0 if data.exposure is None else float(data.exposure[seen].mean())
        return OutcomeScaling(snap(np.log([y[seen].mean()])), exposure_scale=exposure_scale)


class Poisson(Counts):
    name = "poisson"
    kernel_code = POISSON

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        rate = self.mean(eta)
        return y * eta - rate, y - rate, -rate

    def constant(self, y: Any, dispersion: Any, maths: Maths = NUMPY) -> Any:
        return -maths.gammaln(y + 1)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        from scipy.stats import poisson

        return poisson.ppf(level, np.minimum(mean, 1e9))


class NegativeBinomial(Counts):
    """Its variance is mean + mean^2 / shape."""

    name = "negative_binomial"
    kernel_code = NEGATIVE_BINOMIAL
    dispersion_name = "outcome_shape"

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        rate = self.mean(eta)
        share, count = rate / (rate + dispersion), y + dispersion
        return y * eta - count * np.log(rate + dispersion), y - count * share, -count * share * (1 - share)

    def constant(self, y: Any, dispersion: Any, maths: Maths = NUMPY) -> Any:
        gammas = maths.gammaln(y + dispersion) - maths.gammaln(dispersion) - maths.gammaln(y + 1)
        return gammas + dispersion * maths.log(dispersion)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        from scipy.stats import nbinom

        return nbinom.ppf(level, dispersion, dispersion / (dispersion + np.minimum(mean, 1e9)))


class Gamma(LogLink):
    """The canonical link needs eta > 0, which Gaussian curves can't promise."""

    name = "gamma"
    kernel_code = GAMMA
    dispersion_name = "outcome_shape"
    discrete = False

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        coding = as_numbers(data, values)
        refuse(data, coding.y <= 0, self.name, "positive numbers")
        return coding

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        mean = float(y[~np.isnan(y)].mean())
        return OutcomeScaling(np.zeros(1), scale=mean, eta_centre=float(np.log(mean)))

    def standardise(self, y: np.ndarray, scaling: OutcomeScaling) -> np.ndarray:
        return snap_positive(y / scaling.scale)

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        ratio = y * self.mean(-eta)
        return -dispersion * (eta + ratio), dispersion * (ratio - 1), -dispersion * ratio

    def constant(self, y: Any, dispersion: Any, maths: Maths = NUMPY) -> Any:
        return dispersion * maths.log(dispersion) + (dispersion - 1) * maths.log(y) - maths.gammaln(dispersion)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        return special.gammaincinv(dispersion, level) * mean / dispersion
