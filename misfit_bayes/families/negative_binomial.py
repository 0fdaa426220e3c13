"""A count whose mean is its exposure times exp(eta), and whose variance is mean + mean^2 / shape."""

from typing import Any

import numpy as np
from scipy import optimize, special

from misfit_bayes.families.log_link import LogLinearRegression, WithShape
from misfit_bayes.families.poisson import Counts
from misfit_bayes.families.records import Array, Terms
from misfit_bayes.families.regression import Maximum
from misfit_bayes.kernel.codes import NEGATIVE_BINOMIAL


class NegativeBinomialRegression(LogLinearRegression):
    def maximise(self, basis: np.ndarray) -> Maximum:
        """The shape and the coefficients in turn; they are nearly orthogonal."""
        found = super().maximise(basis)
        for _ in range(4):
            found = self.newton(basis, found.coefficients, self._shape(basis @ found.coefficients[0] + self.offset))
        return found

    def _shape(self, eta: np.ndarray) -> float:
        def loss(log_shape: float) -> float:
            shape = np.exp(log_shape)
            return -(self.likelihood.terms(self.y, eta, shape)[0] + self.likelihood.constant(self.y, shape)).sum()

        return float(np.exp(optimize.minimize_scalar(loss, bounds=(-7, 12), method="bounded").x))


class NegativeBinomial(Counts, WithShape):
    name = graph_name = "negative_binomial"
    model_description = "a negative binomial regression with a log link"
    kernel_code = NEGATIVE_BINOMIAL
    regression = NegativeBinomialRegression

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

    def graph_constant(self, inputs: Any, y: Array, dispersion: Array) -> Array:
        import pytensor.tensor as pt

        return dispersion * pt.log(dispersion) - pt.gammaln(dispersion) + pt.gammaln(y + dispersion) - pt.gammaln(y + 1)
