"""How each curve was measured: in waves or not, with replicates, and with rows that merely copy others."""

from typing import NamedTuple

import numpy as np

from misfit_bayes.numerics.rounding import same

_MOST_WAVES, BETWEEN_WAVES = 12, 0.05  # The second is a share of the domain.
FEWEST_TO_JUDGE = 10
FEW_WAVES = 4  # More waves than a curve has components show the noise.


def are_copies(subject: np.ndarray, curve: np.ndarray, time: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Which of these sorted visits repeat the one before: exactly, or, if most at a shared time do so, as rounded."""
    tied = np.flatnonzero((np.diff(subject) == 0) & (np.diff(curve) == 0) & (np.diff(time) == 0))
    pairs, found = np.array([value[tied], value[tied + 1]]), np.zeros(len(value), dtype=bool)
    copied = same(pairs[0], pairs[1])
    for digits in range(5) if len(tied) >= FEWEST_TO_JUDGE else []:
        if (rounded := (pairs.round(digits) == pairs[::-1]).any(axis=0)).mean() > 0.95:
            copied |= rounded
    found[tied[copied] + 1] = True
    return found


def _waves(subject: np.ndarray, time: np.ndarray, length: float) -> np.ndarray:
    times = np.unique(time)
    apart = np.diff(times) > (0 if len(times) <= _MOST_WAVES else BETWEEN_WAVES * length)
    spans = np.column_stack([times[np.r_[True, apart]], times[np.r_[apart, True]]])
    wave = np.searchsorted(spans[:, 1], time)
    counts, again = np.bincount(wave), (np.diff(subject) == 0) & (np.diff(wave) == 0)
    once_each = apart.all() or again.mean() < 0.05
    usual = counts >= min(0.2 * counts.max(), FEWEST_TO_JUDGE)  # Others are unscheduled visits.
    planned = 1 < usual.sum() <= _MOST_WAVES and counts.max() >= FEWEST_TO_JUDGE and usual[wave].mean() >= 0.95
    return spans[usual] if planned and once_each else spans[:0]


class Design(NamedTuple):
    """`waves` has each one's first and last time, (wave, 2), if everyone is measured at or around the same few times.

    Of the `n_visits`, `n_tied` share their subject and time with the one before, and `n_copies` its value too.
    """

    waves: np.ndarray
    n_visits: int
    n_tied: int
    n_copies: int

    @classmethod
    def of(cls, subject: np.ndarray, time: np.ndarray, value: np.ndarray, length: float) -> "Design":
        """From one curve's sorted visits, and the length of the domain."""
        tied, copies = (np.diff(subject) == 0) & (np.diff(time) == 0), are_copies(subject, 0 * subject, time, value)
        waves = _waves(subject, time, length) if len(time) else np.zeros((0, 2))
        return cls(waves, len(time), int(tied.sum()), int(copies.sum()))

    @property
    def blind_waves(self) -> int:
        """The number of waves; or 0 if different values at one time show the noise directly."""
        return 0 if self.n_tied - self.n_copies >= FEWEST_TO_JUDGE else len(self.waves)
