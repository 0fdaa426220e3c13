"""How the noise's size changes over time.

A model with constant noise takes the excess for differences between subjects, which biases beta.
"""

from copy import deepcopy

import numpy as np

from misfit_bayes.numerics.basis import NaturalSpline, SplineBasis
from misfit_bayes.numerics.mixed import MixedModel
from misfit_bayes.numerics.series import Series

_KNOTS, _STEP_SD = 4, 0.5  # The log sd's prior is a random walk over the knots.
_EVIDENCE = 9.0  # A likelihood-ratio statistic that constant noise passes in 3% of data sets.
_LIMIT = 0.7  # On the log sd. Values that sit at a floor for a while would otherwise count as exact.
_MOST_VISITS = 30_000


def _errors(model: MixedModel) -> tuple[np.ndarray, np.ndarray, float]:
    """Each visit's residual from its subject's fitted curve over its noise sd, its leverage, and the deviance."""
    subject, _, basis, value = model.visits
    inverse_sd, covariance = np.sqrt(model.weights) / model.noise_sd[0], model.condition()[1]
    rows, residual = basis @ model.loadings * inverse_sd[:, None], (value - basis @ model.effects[0]) * inverse_sd
    pull = np.column_stack([np.bincount(subject, row * residual) for row in rows.T])
    gain = np.einsum("vij,vj->vi", covariance[subject], rows)
    error = residual - (gain * pull[subject]).sum(axis=1)
    deviance = residual @ error - np.linalg.slogdet(covariance)[1].sum() - 2 * np.log(inverse_sd).sum()
    return error, (gain * rows).sum(axis=1), float(deviance)


def fit_noise_shape(
    subject: np.ndarray, time: np.ndarray, residual: np.ndarray, domain: tuple[float, float]
) -> NaturalSpline:
    """The log of the noise sd over its root mean square, from one curve's values less their trend.

    It is shrunk by the weakness of the evidence for it, and is exactly zero unless the evidence is clear.
    """
    series = Series.of(subject, time, residual / residual.std(), domain).thinned(_MOST_VISITS)
    series = series.where(~series.gross(series.value))
    knots, heights = np.linspace(series.sites[0], series.sites[-1], _KNOTS), np.zeros(_KNOTS)
    splines = NaturalSpline(knots, np.eye(_KNOTS))(series.time)
    steps = np.diff(np.eye(_KNOTS), axis=0) / _STEP_SD
    penalty = steps.T @ steps + 1e-6 * np.eye(_KNOTS)

    constant = series.mixed_model(SplineBasis(size=8), 4, steps=6)
    changing = deepcopy(constant)
    for _ in range(12):  # Fisher scoring of the heights, between EM steps for the rest.
        error, leverage, _ = _errors(changing)
        score = splines.T @ (error**2 + leverage - 1) - penalty @ heights
        move = np.linalg.solve(2 * (splines.T * (1 - leverage) ** 2) @ splines + penalty, score)
        heights = np.clip(heights + np.clip(move - (splines @ move).mean(), -0.3, 0.3), -_LIMIT, _LIMIT)
        changing.reweight(np.exp(-2 * splines @ heights))
        changing.step()
        constant.step()

    error, leverage, deviance = _errors(changing)
    squares = error**2 / np.maximum(1 - leverage, 1e-9)
    statistic = (_errors(constant)[2] - deviance) / max(squares.var() / 2, 1.0)  # Heavy tails inflate the ratio.
    heights *= 1 - (_EVIDENCE / max(statistic, _EVIDENCE)) ** 2
    heights -= np.log(np.exp(2 * splines @ heights).mean()) / 2
    return NaturalSpline(domain[0] + np.ptp(domain) * knots, heights)
