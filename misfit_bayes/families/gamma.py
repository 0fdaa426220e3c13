"""A positive outcome with mean exp(eta). The canonical link needs eta > 0, which Gaussian curves can't promise."""

from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.coding import Coding, as_numbers, refuse
from misfit_bayes.families.log_link import LogLink
from misfit_bayes.families.records import NUMPY, Maths, OutcomeScaling, Terms
from misfit_bayes.kernel.codes import GAMMA
from misfit_bayes.numerics.rounding import snap_positive


class Gamma(LogLink):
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
