"""The imputation model: Gaussian curves whose mean is linear in what is known of the subject."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np

from misfit_bayes.curves.trends import Trends
from misfit_bayes.data.curves import Curves
from misfit_bayes.numerics.basis import Basis, SplineBasis, scaled_root
from misfit_bayes.numerics.mixed import MixedModel, Visits
from misfit_bayes.parallel import stream

N_BASIS = 10
_PARAMETERS = ("effects", "covariance", "noise_sd")
_RESAMPLES, _RESAMPLE_SIZE = 12, 2000


@dataclass(frozen=True, eq=False)
class CurveModel:
    """A subject with design row d has curve coefficients N(d effects, covariance), in the user's units.

    The curves also have the part of `trends` that is too sharp for the basis.
    """

    basis: Basis
    effects: np.ndarray
    covariance: np.ndarray
    noise_sd: np.ndarray
    trends: Trends | None = None

    @cached_property
    def root(self) -> np.ndarray:
        return scaled_root(self.covariance)

    def without(self, design: np.ndarray, n_kept: int) -> "CurveModel":
        """The model given only the first columns of the design, matched in mean and covariance."""
        slopes = np.linalg.lstsq(design[:, :n_kept], design[:, n_kept:])[0]
        spread = (design[:, n_kept:] - design[:, :n_kept] @ slopes) @ self.effects[n_kept:]
        effects = self.effects[:n_kept] + slopes @ self.effects[n_kept:]
        return replace(self, effects=effects, covariance=self.covariance + spread.T @ spread / (len(design) - 1))


def estimate(data: Curves, design: np.ndarray, rank: int = 6, trends: Trends | None = None) -> CurveModel:
    """Fit the paper's X = f0 + f1 Y + b, with a function f for each column of the design after the first.

    f0 is the trend plus a smooth correction. By default the trends are fitted to these data, blind to the outcome.
    """
    trends = trends or Trends.of(data)
    basis, length = SplineBasis(data.domain, N_BASIS), np.ptp(data.domain)
    residuals = data.value - trends.at_visits(data)
    squares = np.bincount(data.visit_curve, residuals**2, data.n_curves)  # A resample may lack a curve.
    scale = np.sqrt(np.where(squares > 0, squares, 1) / np.maximum(data.visit_counts.sum(axis=0), 1))
    standard = residuals / scale[data.visit_curve]
    visits = Visits(data.visit_subject, data.visit_curve, basis(data.time) * np.sqrt(length), standard)
    spread = design[:, 1:].std(axis=0)
    change = np.diag(np.r_[1.0, 1 / np.where(spread > 0, spread, 1)])
    change[0, 1:] = -design[:, 1:].mean(axis=0) * np.diag(change)[1:]
    rank = min(rank + 4 * (data.n_curves - 1), N_BASIS * data.n_curves)
    loading_sd = np.arange(1.0, N_BASIS + 1) ** -1.5 / np.sqrt(rank)
    fit = MixedModel(visits, design @ change, data.n_curves, rank, loading_sd)
    # Stop once a step is small beside the sampling error, which is of order 1 / sqrt(n).
    for _ in range(60):
        if fit.step() < 0.02 / np.sqrt(data.n_subjects):
            break
    units = np.repeat(scale, N_BASIS) * np.sqrt(length)
    effects = change @ fit.effects * units
    effects[0] += trends.coefficients(basis).ravel()
    # The loadings' own sampling variance keeps the covariance of full rank, however sparse the visits.
    covariance = fit.loadings @ fit.loadings.T + np.diag(fit.loading_variance)
    return CurveModel(basis, effects, covariance * np.outer(units, units), fit.noise_sd * scale, trends)


def average(models: list[CurveModel]) -> CurveModel:
    effects, covariance, noise_sd = (np.mean([getattr(each, name) for each in models], axis=0) for name in _PARAMETERS)
    return replace(models[0], effects=effects, covariance=covariance, noise_sd=noise_sd)


def resampled(model: CurveModel, data: Curves, design: np.ndarray) -> Iterator[CurveModel]:
    """A few bootstrap estimates of the model, enough to gauge its sampling error.

    A large sample is resampled at a smaller size, and each estimate then drawn towards the model by the root of the
    ratio. Subjects are picked by their data, so that labels make no difference.
    """
    rng, size = stream(0), min(data.n_subjects, _RESAMPLE_SIZE)
    levels = (Conditional(model, data, design).mean - design @ model.effects)[:, 0]
    order, share = np.argsort(np.abs(levels)), np.sqrt(size / data.n_subjects)
    counts = data.visit_counts[order]
    rare = counts[:, np.count_nonzero(counts, axis=0).argmin()] > 0  # Each resample has its share of the rarest curve.
    groups = order[rare], order[~rare]
    for _ in range(_RESAMPLES):
        chosen = np.concatenate([rng.choice(group, ceil(len(group) * share**2)) for group in groups])
        other = estimate(data.take(chosen), design[chosen], trends=model.trends)
        drawn = {name: share * getattr(other, name) + (1 - share) * getattr(model, name) for name in _PARAMETERS}
        yield replace(model, **drawn)


class Conditional:
    """Subjects' curves given their visits, under a `CurveModel`.

    The coefficients are prior mean + root z. Subjects with equally many visits are handled together, in whichever
    is smaller, the space of their visits or that of z.
    """

    def __init__(self, model: CurveModel, data: Curves, design: np.ndarray) -> None:
        self.root, prior = model.root, design @ model.effects
        values, size, rank = model.basis(data.time), model.basis.size, self.root.shape[1]
        rows, fitted = np.empty((data.n_visits, rank)), np.empty(data.n_visits)
        for curve, sd in enumerate(model.noise_sd):
            mine, own = data.visit_curve == curve, slice(curve * size, (curve + 1) * size)
            rows[mine] = values[mine] @ self.root[own] / sd
            fitted[mine] = np.einsum("vk,vk->v", values[mine], prior[data.visit_subject[mine], own])
        if model.trends:
            fitted += model.trends.at_visits(data)
            fitted -= np.einsum("vk,vk->v", values, model.trends.coefficients(model.basis)[data.visit_curve])
        residual = (data.value - fitted) / model.noise_sd[data.visit_curve]
        counts = data.visit_counts.sum(axis=1)
        first, shifts = np.cumsum(counts) - counts, np.zeros((data.n_subjects, rank))
        self.groups = []
        for count in np.unique(counts[counts > 0]):
            who = np.flatnonzero(counts == count)
            visits = first[who, None] + np.arange(count)
            own_rows, turned = rows[visits], rows[visits].transpose(0, 2, 1)
            if count < rank:
                gain = np.linalg.inv(own_rows @ turned + np.eye(count)) @ own_rows
            else:
                gain = own_rows @ np.linalg.inv(turned @ own_rows + np.eye(rank))
            shifts[who] = np.einsum("nv,nvr->nr", residual[visits], gain)
            self.groups.append((who, own_rows, gain))
        self.mean = prior + shifts @ self.root.T

    def covariance(self, projection: np.ndarray) -> np.ndarray:
        """Of the projected coefficients, (subject, score, score)."""
        loadings = self.root.T @ projection
        result = np.tile(loadings.T @ loadings, (len(self.mean), 1, 1))
        for who, rows, gain in self.groups:
            result[who] -= (gain @ loadings).transpose(0, 2, 1) @ (rows @ loadings)
        return result

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Whole curves: a draw from the prior, less what simulated visits of it would reveal."""
        z = rng.standard_normal((len(self.mean), self.root.shape[1]))
        for who, rows, gain in self.groups:
            simulated = np.einsum("nvr,nr->nv", rows, z[who]) + rng.standard_normal(rows.shape[:2])
            z[who] -= np.einsum("nv,nvr->nr", simulated, gain)
        return self.mean + z @ self.root.T
