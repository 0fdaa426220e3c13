"""Proportional hazards with a free baseline: Cox's model, or for heavily tied times its grouped form.

Pooling fits hundreds of these, so the sums over risk sets are vectorised. The tests hold both to statsmodels.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from misfit_bayes.errors import InputError
from misfit_bayes.numerics.hazard import LifeTable


class Cox:
    """The partial likelihood of these times, with Breslow's rule for light ties.

    Heavy ties would bias that towards zero. They get the likelihood of Prentice and Gloeckler (1978) instead, with a
    hazard for each interval, which is profiled out. A subject with a `rival` event there is exposed for half of it.
    Each is at risk after any `entry`.
    """

    def __init__(
        self, time: np.ndarray, event: np.ndarray, rival: np.ndarray | None = None, entry: np.ndarray | None = None
    ) -> None:
        self.table, self.event = LifeTable.of(time, event, entry), event
        self.grouped = self.table.heavily_tied
        self.reached = np.searchsorted(self.table.times, time, side="right")  # Event times at which each is at risk.
        # A grouped event is no survivor of its own interval. If none survives the last, it says nothing of beta.
        self.exposed = self.reached - event * self.grouped
        halved = (False if rival is None else rival) & self.grouped & np.isin(time, self.table.times)
        self.surely_exposed = self.exposed - halved
        self.n_times = int(self.exposed.max())
        self.missed = 0 * self.reached if entry is None else np.searchsorted(self.table.times, entry, side="right")
        self.missed = np.minimum(self.missed, self.surely_exposed)
        if not self.n_times:
            raise InputError(
                "Everyone still followed has the event at one and the same time, so the times say nothing of who is at "
                "risk. Check the follow-up column, or fit the event as a binary outcome."
            )
        self.dying = np.flatnonzero(event & (self.reached <= self.n_times))

    @cached_property
    def _adders(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Matrices that sum subjects by the last time to which they are exposed, and events by their time."""
        late, early, missed, events = (
            sparse.csr_array((np.ones(len(at)), (at, np.arange(len(at)))), shape=(self.n_times + 1, len(at)))[1:]
            for at in (self.exposed, self.surely_exposed, self.missed, self.reached[self.dying])
        )
        return (late + early) / 2 - missed, events

    def _over_exposed(self, values: np.ndarray) -> np.ndarray:
        return np.cumsum((self._adders[0] @ values)[::-1], axis=0)[::-1]

    def _hazards(self, rate: np.ndarray) -> np.ndarray:
        """The baseline hazard of each time that is most likely given these relative rates."""
        exposure, events = np.maximum(self._over_exposed(rate), 1e-12 * rate.min()), self.table.events[: self.n_times]
        if not self.grouped:
            return events / exposure
        add, rate = self._adders[1], rate[self.dying]
        hazard = events / (exposure + add @ rate)
        for _ in range(50):  # Newton's method; the score is convex and falling, so it rises to the root.
            odds = 1 / np.expm1(np.minimum(hazard[self.reached[self.dying] - 1] * rate, 300))
            step = (add @ (rate * odds) - exposure) / (add @ (rate**2 * odds * (1 + odds)))
            hazard += step
            if np.abs(step / hazard).max(initial=0) < 1e-12:
                break
        return hazard

    def _terms(self, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Rates, hazards, subjects' cumulative hazards, and the events' terms with two derivatives in eta."""
        rate = np.exp(np.clip(eta, -100, 100))
        hazard = self._hazards(rate)
        totals = np.r_[0, np.cumsum(hazard)]
        cumulative = rate * ((totals[self.exposed] + totals[self.surely_exposed]) / 2 - totals[self.missed])
        own = np.minimum(hazard[self.reached[self.dying] - 1] * rate[self.dying], 300)
        if not self.grouped:
            return rate, hazard, cumulative, np.log(own), np.ones(len(own)), np.zeros(len(own))
        odds = own / np.expm1(own)
        return rate, hazard, cumulative, np.log(-np.expm1(-own)), odds, odds * (1 - odds - own)

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        """The log likelihood's slope in each subject's eta: martingale residuals."""
        _, _, cumulative, _, slope, _ = self._terms(eta)
        return np.bincount(self.dying, slope, len(eta)) - cumulative

    def weights(self, eta: np.ndarray) -> np.ndarray:
        """Minus its bend in each subject's eta, with the baseline held."""
        _, _, cumulative, _, _, bend = self._terms(eta)
        return cumulative - np.bincount(self.dying, bend, len(eta))

    def derivatives(self, design: np.ndarray, coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood up to a constant, the score and the information, with the hazards profiled out."""
        rate, hazard, cumulative, value, slope, bend = self._terms(design @ coefficients)
        own, add = design[self.dying], self._adders[1]
        # The information of each log hazard, and what it shares with the coefficients.
        alone = hazard * self._over_exposed(rate) - add @ bend
        shared = hazard[:, None] * self._over_exposed(rate[:, None] * design) - add @ (bend[:, None] * own)
        information = (design.T * cumulative) @ design - (own.T * bend) @ own - (shared.T / alone) @ shared
        return value.sum() - cumulative.sum(), own.T @ slope - design.T @ cumulative, information

    def baseline(self, eta: np.ndarray) -> np.ndarray:
        """At each distinct event time: the time, the cumulative baseline hazard and its variance given eta."""
        rate, hazard, _, _, _, bend = self._terms(eta)
        variance = hazard**2 / (hazard * self._over_exposed(rate) - self._adders[1] @ bend)
        if self.n_times < len(self.table.times):  # Everyone left has the event: allow for half a survivor.
            last = rate[self.reached > self.n_times]
            hazard = np.r_[hazard, np.log1p(2 * len(last)) / np.quantile(last, 0.1)]
            variance = np.r_[variance, hazard[-1] ** 2 / 4]
        return np.stack([self.table.times, np.cumsum(hazard), np.cumsum(variance)])
