"""What every family must say, and the defaults: one linear predictor eta, and a log link."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.families.coding import Coding
from misfit_bayes.families.records import NUMPY, Maths, OutcomeScaling, Own, PredictorSamples, Terms
from misfit_bayes.numerics.rounding import snap
from misfit_bayes.numerics.samples import even_normals, summarise


class Family(ABC):
    """The distribution of an outcome given its linear predictor. docs/architecture.md says how to add one.

    The defaults suit a likelihood that the kernel knows, and whose log is concave in eta.
    """

    name: str
    kernel_code: int  # The likelihood that the kernel integrates.
    dispersion_name: str | None = None

    takes_exposure = False
    takes_followup = False
    predictor_per_level = False
    predicts_levels = False  # Predictions have a row for each level.
    discrete = True
    built_in = True  # A user's function has no complete-data regression.
    can_compute = True  # False for a function that a saved fit was loaded without.
    predicts_risk = False

    # The data.

    @abstractmethod
    def code(self, data: Curves, values: np.ndarray) -> Coding:
        """Check and code the outcome, whose distinct values are given."""

    def cautions(self, data: Curves) -> list[str]:
        """What a fit should warn of."""
        return []

    @abstractmethod
    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        """`y` is coded, and NaN where missing."""

    def standardise(self, y: np.ndarray, scaling: OutcomeScaling) -> np.ndarray:
        return snap((y - scaling.centre) / scaling.scale)

    def scaling_notes(self, scaling: OutcomeScaling) -> list[str]:
        return []

    def imputation_terms(self, data: Curves, y: np.ndarray) -> np.ndarray:
        """(subject, term): what joins the outcome itself in a regression that imputes a covariate."""
        return np.zeros((len(y), 0))

    def prevalence_shift(self, y: np.ndarray, prevalence: float) -> float:
        raise InputError(f"prevalence corrects a binary outcome, but the family is {self.name}. Leave it out.")

    # The distribution.

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        """The part of log p(y | eta) that holds eta, and its first two derivatives."""
        raise NotImplementedError

    def constant(self, y: Any, dispersion: Any, maths: Maths = NUMPY) -> Any:
        """What the kernel leaves out of log p(y | eta)."""
        return 0.0

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """The outcome's quantile function."""
        raise NotImplementedError

    def example(self, level: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Outcomes for a simulated design, from uniform numbers `level`."""
        return self.quantile(level, mean, 3.0)

    def link(self, mean: Any) -> Any:
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, 600))

    def residual_shift(self, own: Own) -> Any:
        """What a residual, or extra zeros, add to the link of the mean. Intercepts and predictions include it."""
        return 0 * own.residual_variance

    def outcomes(self, level: np.ndarray, mean: np.ndarray, draws: Own) -> np.ndarray:
        """`quantile`, (draw, subject), under a fit's draws."""
        return self.quantile(level, mean, draws.by_subject)

    def check_computable(self) -> None:
        if not self.can_compute:
            raise InputError(
                "This needs the outcome's likelihood, and files hold no code. Load the fit with "
                "mb.load(path, family=function), giving the function that it was fitted with."
            )

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        """Rows of estimate, lower and upper. `shift` is `prevalence_shift`, and `interval` "mean" or "outcome"."""
        mean = self.mean(samples.eta[..., 0])
        if interval == "mean":
            return summarise(mean, prob)
        own = self.mean(samples.eta[..., 0] + samples.residual - self.residual_shift(samples.own)[:, None])
        result = summarise(self.outcomes(special.ndtr(even_normals(1)), own, samples.own), prob)
        result[:, 0] = mean.mean(axis=0)
        return result
