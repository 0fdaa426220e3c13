"""A count whose mean is its exposure times exp(eta)."""

from typing import Any

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.coding import Coding, as_numbers, refuse
from misfit_bayes.families.log_link import LogLink
from misfit_bayes.families.records import NUMPY, Maths, OutcomeScaling, Terms
from misfit_bayes.kernel.codes import POISSON
from misfit_bayes.numerics.rounding import snap


class Counts(LogLink):
    takes_exposure = True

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
