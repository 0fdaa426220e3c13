"""The model of a curve that everyone has measured at the same two to four times.

The visits then fix the covariance S of the values at the waves, and nothing else. So the curve has a score for each
wave, and is taken to run nearly straight between them. Any noise variance below the least eigenvalue of S fits equally
well, and a prior on the curve's own covariance settles it.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.design import FEW_WAVES
from misfit_bayes.numerics.basis import SplineBasis

# The prior is worth this many subjects beyond the number of waves. Fewer widen the intervals towards large effects, and
# more cover too little where curves are straight lines.
SPARE_DF = 6
# How far a curve bows from a straight line through the first and last wave, in sds of the values. It shrinks with the
# square of the gap. No visit shows it, so it only widens the intervals, by what the straight lines would leave out.
_BOW = 0.2
_UNEQUAL = 0.7  # The prior sd of a wave's further noise variance, as a share of the most that it could have.


def wave_times(data: Curves, counts: Sequence[int | None]) -> tuple[np.ndarray, ...]:
    """Each curve's, on [0, 1]; none if it has no such waves, or was asked to have another number of components."""
    found = []
    for design, count in zip(data.designs, counts, strict=True):
        waves = (design.waves - data.domain[0]) / np.ptp(data.domain)
        suits = 0 < len(waves) <= FEW_WAVES and count in (None, len(waves))
        found.append(np.r_[waves[0, 0], waves[1:-1].mean(axis=1), waves[-1, 1]].round(8) if suits else np.zeros(0))
    return tuple(found)


def _correlation(times: np.ndarray) -> np.ndarray:
    """The centre of the prior: that of a process which drifts at random, with 0.29 between the first and last wave."""
    return np.exp(-1.25 * np.abs(times[:, None] - times) / np.ptp(times))


def _shapes(times: np.ndarray, n_basis: int) -> list[np.ndarray]:
    """Coefficients (function, shape) of three kinds: lines between the waves, for independent scores; a bow of height 1
    across each gap; and slopes before the first wave and after the last. Only the lines are seen at the waves."""
    basis = SplineBasis(size=n_basis)
    (time, weights), at_waves = basis.quadrature(), basis(times)
    lines = [np.interp(time, times, heights) for heights in np.linalg.cholesky(_correlation(times)).T]
    bows = [4 * np.maximum((time - start) * (end - time), 0) / (end - start) ** 2 for start, end in pairwise(times)]
    slopes = [np.maximum(distance, 0) / np.ptp(times) for distance in (times[0] - time, time - times[-1])]
    project, unseen = basis(time).T * weights, np.eye(n_basis) - np.linalg.pinv(at_waves) @ at_waves
    return [project @ np.transpose(lines), *(unseen @ project @ np.transpose(each) for each in (bows, slopes))]


def wave_span(times: np.ndarray, n_basis: int) -> np.ndarray:
    """A square matrix A, for which the curve's loadings are A T, and T has independent entries in its first rows."""
    if not len(times):
        return np.eye(n_basis)
    lines, bows, slopes = _shapes(times, n_basis)
    heights = _BOW * (np.diff(times) / np.ptp(times)) ** 2
    return np.hstack([lines, bows * heights, slopes, np.zeros((n_basis, n_basis))])[:, :n_basis]


def unequal_noise(times: np.ndarray, loadings: np.ndarray, noise_sd: float) -> np.ndarray:
    """For each wave, the matrix (function, function) by which a curve might be misread, if that wave had more noise.

    What the other waves can't predict of a wave may all be noise. Where that variance exceeds the least such, the curve
    nearby follows the wave's surprise less than the lines say, or else more. The change vanishes at the waves, so no
    visit objects to it, and it widens the intervals about as a noise sd for each wave would.
    """
    at_waves = SplineBasis(size=len(loadings))(times)
    precision = np.linalg.inv(at_waves @ loadings @ loadings.T @ at_waves.T + noise_sd**2 * np.eye(len(times)))
    bows = 0.75 * _shapes(times, len(loadings))[1]  # With the area of a line that falls from 1 to 0 across the gap.
    nearby, own = np.pad(bows, ((0, 0), (1, 0))) + np.pad(bows, ((0, 0), (0, 1))), 1 / np.diag(precision)
    return np.einsum("w,fw,wg->wfg", _UNEQUAL * (own - own.min()), nearby, precision @ at_waves)


def most_noise(times: np.ndarray, loadings: np.ndarray, noise_sd: np.ndarray) -> np.ndarray:
    """The largest noise sd that gives the same S as these loadings (..., function, score) and this noise sd (...)."""
    at_waves = SplineBasis(size=loadings.shape[-2])(times) @ loadings
    return np.sqrt(np.linalg.eigvalsh(at_waves @ at_waves.mT)[..., 0] + noise_sd**2)


def likeliest_noise(times: np.ndarray, loadings: np.ndarray, noise_sd: float) -> float:
    """Of the noise sds that fit as well as this one, that which the prior favours."""
    at_waves, df = SplineBasis(size=len(loadings))(times) @ loadings, len(times) + SPARE_DF
    variances = np.linspace(0.1, 0.95, 18) * most_noise(times, loadings, np.array(noise_sd)) ** 2
    own = at_waves @ at_waves.T + (noise_sd**2 - variances)[:, None, None] * np.eye(len(times))
    traces = np.trace(np.linalg.solve(_correlation(times), own), axis1=1, axis2=2)
    return float(np.sqrt(variances[((SPARE_DF - 2) * np.linalg.slogdet(own)[1] - df * traces).argmax()]))
