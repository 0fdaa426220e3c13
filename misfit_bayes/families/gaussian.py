"""A normal outcome, whose mean is eta."""

from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.base import Family
from misfit_bayes.families.coding import Coding, as_numbers
from misfit_bayes.families.records import NUMPY, Maths, OutcomeScaling, Terms
from misfit_bayes.kernel.codes import GAUSSIAN


class Gaussian(Family):
    name = "gaussian"
    kernel_code = GAUSSIAN
    dispersion_name = "outcome_sd"
    discrete = False

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        return as_numbers(data, values)

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        known = y[~np.isnan(y)]
        centre, scale = float(known.mean()), float(known.std())
        return OutcomeScaling(np.zeros(1), centre, scale, eta_centre=centre, eta_scale=scale)

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        slope = (y - eta) / dispersion**2
        return -0.5 * slope * (y - eta), slope, -np.ones_like(slope) / dispersion**2

    def constant(self, y: Any, dispersion: Any, maths: Maths = NUMPY) -> Any:
        return -0.5 * np.log(2 * np.pi)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        return mean + dispersion * special.ndtri(level)

    def example(self, level: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self.quantile(level, mean, 1.0)

    def link(self, mean: Any) -> Any:
        return mean

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta
