"""A rhythm that all subjects share, such as the seasons of many years.

A spline would spend four knots or more on each repeat, and take that much noise and signal from the visits. A few
harmonics describe all repeats at once.
"""

from typing import NamedTuple

import numpy as np

_FEWEST_REPEATS, _MOST_REPEATS = 5, 100  # In the domain, of any harmonic. A trend's fixed knots follow slower ones.
_LEAST_PEAK = 15.0  # Over the mean power. Noise gets there less than once in a thousand data sets.
_BINS, _PADDING = 4096, 16
_KNOTS_PER_REPEAT = 10


class Cycle(NamedTuple):
    """`frequency` counts repeats on [0, 1]. With no harmonics there is no cycle."""

    frequency: float = 0.0
    harmonics: int = 0

    @property
    def size(self) -> int:
        return 2 * self.harmonics

    def __call__(self, time: np.ndarray) -> np.ndarray:
        """The sines and cosines, (time, function)."""
        angles = 2 * np.pi * self.frequency * np.outer(time, np.arange(1, self.harmonics + 1))
        return np.hstack([np.sin(angles), np.cos(angles)])

    def faster(self, change: float) -> "Cycle":
        return self._replace(frequency=self.frequency + change)

    def with_knots(self, knots: np.ndarray) -> np.ndarray:
        """These, and enough others for a spline to copy it; more at the ends, where a natural spline is straight."""
        count = int(_KNOTS_PER_REPEAT * self.frequency * self.harmonics)
        near_end = np.array([0.05, 0.2, 0.5]) / count
        more = knots[0] + np.ptp(knots) * np.r_[np.arange(1, count) / count, near_end, 1 - near_end]
        return np.union1d(knots, more[np.abs(more[:, None] - knots).min(axis=1) > 0.01 / count])


def fastest(n_sites: int) -> float:
    """The highest frequency that this many distinct times can tell from a lower one."""
    return min(_MOST_REPEATS, n_sites / 2.2)


def clearest_frequency(time: np.ndarray, residual: np.ndarray, n_sites: int) -> float | None:
    """The peak of the periodogram, to within 1/16 of a repeat, if it stands out from the noise."""
    sums = np.bincount(np.round(time * _BINS).astype(int), residual)
    power = np.abs(np.fft.rfft(sums, _BINS * _PADDING)) ** 2
    first, last = _FEWEST_REPEATS * _PADDING, int(fastest(n_sites) * _PADDING)
    if first >= last or power[first:last].max() <= _LEAST_PEAK * (residual @ residual):
        return None
    return float(first + power[first:last].argmax()) / _PADDING
