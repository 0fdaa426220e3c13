"""A count whose mean is its exposure times exp(eta), and whose variance is mean + mean^2 / shape."""

from typing import Any

import numpy as np

from misfit_bayes.families.poisson import Counts
from misfit_bayes.families.records import NUMPY, Maths, Terms
from misfit_bayes.kernel.codes import NEGATIVE_BINOMIAL


class NegativeBinomial(Counts):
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
