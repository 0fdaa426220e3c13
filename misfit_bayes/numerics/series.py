"""One curve's visits, for the quick fits that come before either estimator."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.numerics.mixed import MixedModel, Visits
from misfit_bayes.numerics.rounding import snap

_RESOLUTION = 2.0**-13  # Times closer than about this share of the domain count as one site.


class Series(NamedTuple):
    """Each visit's subject, its time on [0, 1] and its value."""

    subject: np.ndarray
    time: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, time: np.ndarray, value: np.ndarray, domain: tuple[float, float]) -> "Series":
        """Times are rounded to 2^-26, so that they have the same bits in any units."""
        return cls(subject, snap((time - domain[0]) / np.ptp(domain)), value)

    def where(self, keep: np.ndarray) -> "Series":
        return Series(self.subject[keep], self.time[keep], self.value[keep])

    def thinned(self, most: int) -> "Series":
        """About this many visits, of whole subjects who are chosen without regard to their labels."""
        stride = -(-len(self.time) // most)
        signature = np.bincount(self.subject, np.sin(1e3 * self.time) + 1e-6 * np.cos(self.value))
        rank = np.argsort(np.argsort(np.sin(1e3 * signature)))
        return self.where(rank[self.subject] % stride == 0)

    @property
    def sites(self) -> np.ndarray:
        """The distinct times; at least two."""
        inner = np.unique(np.round(self.time / _RESOLUTION))[1:-1] * _RESOLUTION
        return np.r_[self.time.min(), inner, max(self.time.max(), self.time.min() + _RESOLUTION)]

    @property
    def gaps(self) -> np.ndarray:
        """The stretches of over 2% of the domain between one visit and the next, (gap, start and stop)."""
        times = np.unique(self.time)
        return np.column_stack([times[:-1], times[1:]])[np.diff(times) > 0.02]

    def gross(self, residual: np.ndarray) -> np.ndarray:
        """Visits far from their neighbours in time. A running median keeps slopes and steps, but not lone spikes."""
        _, site, counts = np.unique(np.round(self.time / _RESOLUTION), return_inverse=True, return_counts=True)
        ordered, first = residual[np.lexsort((residual, site))], np.cumsum(counts) - counts
        medians = (ordered[first + counts // 2] + ordered[first + (counts - 1) // 2]) / 2
        centre, leeway = medians.copy(), np.zeros(len(counts))
        if len(counts) > 1:  # A site with under three visits can't outvote an error, and needs its neighbours.
            lone, running = counts < 3, ndimage.median_filter(medians, 5, mode="mirror")
            centre[lone] = running[lone]
            leeway[lone] = 8 * ndimage.maximum_filter(np.abs(np.gradient(running)), 5)[lone]
        distance = np.abs(residual - centre[site])
        return distance > np.maximum(2.5 * np.quantile(distance, 0.9), leeway[site])

    def mixed_model(self, basis: SplineBasis, rank: int, steps: int) -> MixedModel:
        """A rough model of how subjects differ, for values scaled to unit variance."""
        subject, value = np.unique(self.subject, return_inverse=True)[1], self.value / (self.value.std() or 1.0)
        visits = Visits(subject, np.zeros_like(subject), basis(self.time), value)
        model = MixedModel(visits, np.ones((subject.max() + 1, 1)), 1, rank, np.arange(1.0, basis.size + 1) ** -1.5)
        for _ in range(steps):
            model.step()
        return model
