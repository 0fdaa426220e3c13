"""One case in each matched set, with a chance in proportion to exp(eta): the conditional logit."""

from typing import Any

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.families.binary import Binary
from misfit_bayes.families.log_link import Poisson
from misfit_bayes.families.records import OutcomeScaling, Terms
from misfit_bayes.kernel.codes import POISSON


class Matched(Binary):
    """Its `terms` are those of Poisson counts. With a flat prior on each set's intercept, they integrate to that."""

    kernel_code = POISSON

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        return OutcomeScaling(np.zeros(1))

    def prevalence_shift(self, y: np.ndarray, prevalence: float) -> float:
        raise InputError("Matched sets give odds ratios and no risks, so prevalence has no use. Leave it out.")

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        return Poisson().terms(y, eta, dispersion)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """The odds of being a case, over those of a subject with the mean curves and covariates."""
        return Poisson().mean(eta)
