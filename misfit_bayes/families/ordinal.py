"""Ordered levels under proportional odds: the log odds of a level above the k-th are eta - cutpoint k."""

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import MAX_LEVELS
from misfit_bayes.families.base import Family
from misfit_bayes.families.binary import Binary
from misfit_bayes.families.coding import Coding, as_levels, order_cautions
from misfit_bayes.families.records import OutcomeScaling, PredictorSamples, Terms
from misfit_bayes.numerics.rounding import snap
from misfit_bayes.numerics.samples import summarise

FAR = 300.0  # Stands for the infinite cutpoints beyond the lowest and highest levels.


def crude_cutpoints(y: np.ndarray) -> np.ndarray:
    counts = np.bincount(y[~np.isnan(y)].astype(int))
    return special.logit(np.cumsum(counts)[:-1] / counts.sum())


def bounds(cutpoints: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cutpoints below and above each outcome. Both arguments have the same axes before their last."""
    far = np.full((*cutpoints.shape[:-1], 1), FAR)
    edges, level = np.concatenate([-far, cutpoints, far], axis=-1), np.nan_to_num(y).astype(int)
    return np.take_along_axis(edges, level, axis=-1), np.take_along_axis(edges, level + 1, axis=-1)


def level_terms(lower: np.ndarray, upper: np.ndarray, eta: np.ndarray) -> Terms:
    """expit(upper - eta) - expit(lower - eta) is expit(upper - eta) expit(eta - lower) (1 - exp(lower - upper))."""
    over, under = special.expit(eta - upper), special.expit(lower - eta)
    value = special.log_expit(upper - eta) + special.log_expit(eta - lower) + np.log(-np.expm1(lower - upper))
    return value, under - over, -over * (1 - over) - under * (1 - under)


class Ordinal(Binary):
    """`extra` holds the cutpoints. `terms` and the kernel's likelihood are those of one split of the levels."""

    name = "ordinal"
    predicts_levels = True
    prevalence_shift = Family.prevalence_shift

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        coding = as_levels(data, values, self.name, most=MAX_LEVELS)
        return coding._replace(meaning=f"The levels are {' < '.join(map(repr, coding.levels))}.")

    def cautions(self, data: Curves) -> list[str]:
        return order_cautions(data)

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        return OutcomeScaling(snap(-crude_cutpoints(y)[:1]))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def example(self, level: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.searchsorted([-1.5, 0.0, 1.0], mean + special.logit(level)).astype(float)

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        """A row for each subject and level."""
        at_most = special.expit(samples.own.extra[:, None] - samples.eta)
        return summarise(np.diff(at_most, axis=2, prepend=0, append=1), prob).reshape(-1, 3)
