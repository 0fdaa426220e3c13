"""One of several levels, with a linear predictor for the log odds of each against the first."""

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import MAX_LEVELS
from misfit_bayes.families.base import Family
from misfit_bayes.families.binary import Binary
from misfit_bayes.families.coding import Coding, as_levels
from misfit_bayes.families.records import PredictorSamples
from misfit_bayes.kernel.codes import MULTINOMIAL
from misfit_bayes.numerics.samples import summarise


def category_probabilities(eta: np.ndarray) -> np.ndarray:
    """The probability of each level, from log odds against the first level in the last axis."""
    return special.softmax(np.concatenate([np.zeros_like(eta[..., :1]), eta], axis=-1), axis=-1)


class Categorical(Binary):
    """`terms` is that of one level against the first, which serves to start the sampler."""

    name = "categorical"
    kernel_code = MULTINOMIAL
    predictor_per_level = True
    predicts_levels = True
    prevalence_shift = Family.prevalence_shift

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        coding = as_levels(data, values, self.name, most=MAX_LEVELS)
        return coding._replace(meaning=f"Levels are compared with {coding.levels[0]!r}.")

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        """A row for each subject and level."""
        return summarise(category_probabilities(samples.eta), prob).reshape(-1, 3)
