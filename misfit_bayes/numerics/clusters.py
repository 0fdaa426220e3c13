"""A regression with a normal effect for each cluster, by steps of penalised quasi-likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Effects(NamedTuple):
    """Each cluster's estimate and the variance of its error; and the variance between clusters."""

    mean: np.ndarray
    error: np.ndarray
    variance: float


class Step(NamedTuple):
    """`information` is the coefficients', with the effects integrated out. `freedom` is what the effects use up."""

    change: np.ndarray
    effects: Effects
    information: np.ndarray
    freedom: float


@dataclass(frozen=True, eq=False)
class Clusters:
    """`index` has each subject's cluster, among `count`."""

    index: np.ndarray
    count: int

    @cached_property
    def _adder(self) -> sparse.csr_array:
        places = self.index, np.arange(len(self.index))
        return sparse.csr_array((np.ones(len(self.index)), places), shape=(self.count, len(self.index)))

    def total(self, values: np.ndarray) -> np.ndarray:
        """From (subject, ...) to (cluster, ...)."""
        return self._adder @ values

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.index, minlength=self.count)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self.total(values).T / np.maximum(self.sizes, 1)).T

    def within(self, values: np.ndarray) -> np.ndarray:
        """Each subject's, less the cluster's mean."""
        return values - self.mean(values)[self.index]

    def shares(self, log_odds: np.ndarray) -> np.ndarray:
        """Each subject's share of the odds in that subject's cluster."""
        odds = np.exp(np.clip(self.within(log_odds), -300, 300))
        return odds / self.total(odds)[self.index]

    def first_guess(self, variance: float) -> Effects:
        return Effects(np.zeros(self.count), np.zeros(self.count), variance)

    def step(
        self, design: np.ndarray, slope: np.ndarray, weight: np.ndarray, now: Effects, penalty: np.ndarray,
        coefficients: np.ndarray,
    ) -> Step:  # fmt: skip
        """Newton's, from the log likelihood's slope in each subject's eta and minus its bend.

        The variance moves by the update of Fellner and Schall, which ends at its restricted maximum likelihood. An
        infinite one stays.
        """
        shared, own = self.total(design * weight[:, None]), self.total(weight) + 1 / now.variance + 1e-12
        pull, gain = self.total(slope) - now.mean / now.variance, shared / own[:, None]
        information = (design.T * weight) @ design - gain.T @ shared + penalty
        covariance = np.linalg.inv(information)
        change = covariance @ (design.T @ slope - penalty @ coefficients - gain.T @ pull)
        mean, variance = now.mean + pull / own - gain @ change, now.variance
        freedom = self.count - (1 / own + (gain @ covariance * gain).sum(axis=1)).sum() / variance
        if np.isfinite(variance):
            variance = max(mean @ mean / max(freedom, 1e-9), 1e-6 * self.count / weight.sum())
        return Step(change, Effects(mean, 1 / own, variance), information, freedom)
