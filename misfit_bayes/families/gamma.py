"""A positive outcome with mean exp(eta). The canonical link needs eta > 0, which Gaussian curves can't promise."""

from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.coding import Coding, as_numbers, refuse
from misfit_bayes.families.log_link import LogLinearRegression, WithShape
from misfit_bayes.families.records import Array, OutcomeScaling, Terms
from misfit_bayes.families.regression import Maximum
from misfit_bayes.kernel.codes import GAMMA
from misfit_bayes.numerics.rounding import snap_positive


class GammaRegression(LogLinearRegression):
    def maximise(self, basis: np.ndarray) -> Maximum:
        """With Pearson's dispersion and the expected information, as in R."""
        (n, p), found = basis.shape, super().maximise(basis)
        shape = (n - p) / ((self.y / self.likelihood.mean(basis @ found.coefficients[0]) - 1) ** 2).sum()
        return found._replace(information=shape * n * np.eye(p), dispersion=shape)


class Gamma(WithShape):
    name = graph_name = "gamma"
    effect_scale = "log ratio of means"
    model_description = "a gamma regression with a log link"
    kernel_code = GAMMA
    regression = GammaRegression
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

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        return dispersion * np.log(dispersion) + (dispersion - 1) * np.log(y) - special.gammaln(dispersion)

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        return special.gammaincinv(dispersion, level) * mean / dispersion

    def graph_constant(self, inputs: Any, y: Array, dispersion: Array) -> Array:
        import pytensor.tensor as pt

        return dispersion * pt.log(dispersion) - pt.gammaln(dispersion) + (dispersion - 1) * pt.log(y)
