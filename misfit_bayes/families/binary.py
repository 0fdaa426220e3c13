"""An event or none, with log odds eta."""

from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.base import Family
from misfit_bayes.families.coding import Coding, as_levels
from misfit_bayes.families.records import OutcomeScaling, PredictorSamples, Terms
from misfit_bayes.kernel.codes import BINARY
from misfit_bayes.numerics.rounding import snap
from misfit_bayes.numerics.samples import summarise


class Binary(Family):
    name = "binary"
    kernel_code = BINARY
    predicts_risk = True

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        return as_levels(data, values, self.name, most=2)

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        counts = np.bincount(y[~np.isnan(y)].astype(int))
        return OutcomeScaling(snap(np.log(counts[1:] / counts[0])))

    def prevalence_shift(self, y: np.ndarray, prevalence: float) -> float:
        return float(special.logit(prevalence) - special.logit(np.nanmean(y)))

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        small = np.exp(-np.abs(eta))
        risk = np.where(eta > 0, 1, small) / (1 + small)
        return y * eta - np.maximum(eta, 0) - np.log1p(small), y - risk, -small / (1 + small) ** 2

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        return (level > 1 - mean).astype(float)

    def link(self, mean: Any) -> Any:
        return special.logit(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        eta, weights = samples.eta[..., 0], None
        if shift:  # In the population, cases and controls each look as they do in the sample, in other proportions.
            weights = np.exp(np.logaddexp(0, eta + shift) - np.logaddexp(0, eta))
        return summarise(self.mean(eta + shift), prob, weights)
