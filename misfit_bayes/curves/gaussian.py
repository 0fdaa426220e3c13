"""The imputation model: Gaussian curves whose mean is linear in what is known of the subject."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from misfit_bayes.curves.trends import Trends
from misfit_bayes.data.curves import Curves
from misfit_bayes.numerics.basis import Basis, SplineBasis, scaled_root
from misfit_bayes.numerics.mixed import MixedModel, Visits
from misfit_bayes.numerics.multiplier import bootstrap

N_BASIS = 10
N_ERRORS = 24  # Bootstrapped models that are enough to gauge a variance.
_PARAMETERS = ("effects", "covariance", "noise_sd")


class OnBasis(NamedTuple):
    """Visits, with the basis and the trends' sharp part at their times. A fit's bootstrapped models share these."""

    data: Curves
    functions: np.ndarray
    sharp: np.ndarray

    def values(self, curves: np.ndarray) -> np.ndarray:
        """At the visits, of curves with these coefficients (subject, curve * function)."""
        data, own = self.data, curves.reshape(-1, self.functions.shape[1])
        own = own.take(data.visit_subject * data.n_curves + data.visit_curve, axis=0)
        return np.einsum("vk,vk->v", self.functions, own) + self.sharp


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

    def on_basis(self, data: Curves) -> "OnBasis":
        functions, sharp = self.basis(data.time), np.zeros(data.n_visits)
        if self.trends:
            smooth = np.einsum("vk,vk->v", functions, self.trends.coefficients(self.basis)[data.visit_curve])
            sharp = self.trends.at_visits(data) - smooth
        return OnBasis(data, functions, sharp)

    def without(self, design: np.ndarray, n_kept: int) -> "CurveModel":
        """The model given only the first columns of the design, matched in mean and covariance."""
        slopes = np.linalg.lstsq(design[:, :n_kept], design[:, n_kept:])[0]
        spread = (design[:, n_kept:] - design[:, :n_kept] @ slopes) @ self.effects[n_kept:]
        effects = self.effects[:n_kept] + slopes @ self.effects[n_kept:]
        return replace(self, effects=effects, covariance=self.covariance + spread.T @ spread / (len(design) - 1))


def _settle(fit: MixedModel) -> None:
    """Stop once a step is small beside the sampling error, which is of order 1 / sqrt(n)."""
    for _ in range(60):
        if fit.step() < 0.02 / np.sqrt(len(fit.design)):
            break


class CurveFit:
    """The paper's X = f0 + f1 Y + b, fitted with a function f for each column of the design after the first.

    f0 is the trend plus a smooth correction. By default the trends are fitted to these data, blind to the outcome.
    From a first fit, `held_noise` may settle each curve's standardised noise sd, or leave it free by NaN.
    """

    def __init__(
        self,
        data: Curves,
        design: np.ndarray,
        rank: int = 6,
        trends: Trends | None = None,
        held_noise: Callable[[MixedModel], np.ndarray] | None = None,
    ) -> None:
        self._trends = trends or Trends.of(data)
        self._basis, length = SplineBasis(data.domain, N_BASIS), np.ptp(data.domain)
        residuals = data.value - self._trends.at_visits(data)
        squares = np.bincount(data.visit_curve, residuals**2, data.n_curves)  # A group may lack a curve.
        self._scale = np.sqrt(np.where(squares > 0, squares, 1) / np.maximum(data.visit_counts.sum(axis=0), 1))
        standard = residuals / self._scale[data.visit_curve]
        visits = Visits(data.visit_subject, data.visit_curve, self._basis(data.time) * np.sqrt(length), standard)
        spread = design[:, 1:].std(axis=0)
        self._change = np.diag(np.r_[1.0, 1 / np.where(spread > 0, spread, 1)])
        self._change[0, 1:] = -design[:, 1:].mean(axis=0) * np.diag(self._change)[1:]
        rank = min(rank + 4 * (data.n_curves - 1), N_BASIS * data.n_curves)
        loading_sd = np.arange(1.0, N_BASIS + 1) ** -1.5 / np.sqrt(rank)
        self._fit = fit = MixedModel(visits, design @ self._change, data.n_curves, rank, loading_sd)
        _settle(fit)
        if held_noise and np.isfinite(held := held_noise(fit)).any():
            fit.held_noise = held
            _settle(fit)
        self._trend = self._trends.coefficients(self._basis).ravel()
        self.model = self._in_users_units(fit.effects, fit.covariance, fit.noise_sd)

    def _in_users_units(self, effects: np.ndarray, covariance: np.ndarray, noise_sd: np.ndarray) -> CurveModel:
        units = np.repeat(self._scale, N_BASIS) * np.sqrt(np.ptp(self._basis.domain))
        effects = self._change @ effects * units
        effects[0] += self._trend
        covariance = covariance * np.outer(units, units)
        return CurveModel(self._basis, effects, covariance, noise_sd * self._scale, self._trends)

    def bootstrapped(self, count: int, rng: np.random.Generator) -> list[CurveModel]:
        """Estimates that other samples might have given."""
        return [self._in_users_units(*each) for each in zip(*bootstrap(self._fit, count, rng), strict=True)]


def estimate(data: Curves, design: np.ndarray, rank: int = 6, trends: Trends | None = None) -> CurveModel:
    """The model of a `CurveFit`."""
    return CurveFit(data, design, rank, trends).model


def average(models: Sequence[CurveModel]) -> CurveModel:
    effects, covariance, noise_sd = (np.mean([getattr(each, name) for each in models], axis=0) for name in _PARAMETERS)
    return replace(models[0], effects=effects, covariance=covariance, noise_sd=noise_sd)


class Conditional:
    """Subjects' curves given their visits, under a `CurveModel`.

    The coefficients are prior mean + root z. Subjects with equally many visits are handled together, in whichever
    is smaller, the space of their visits or that of z.
    """

    def __init__(self, model: CurveModel, data: Curves | OnBasis, design: np.ndarray) -> None:
        seen = data if isinstance(data, OnBasis) else model.on_basis(data)
        self.root, prior, data, rank = model.root, design @ model.effects, seen.data, model.root.shape[1]
        rows, roots = np.empty((data.n_visits, rank)), self.root.reshape(data.n_curves, -1, rank)
        for curve, sd in enumerate(model.noise_sd):
            mine = data.visit_curve == curve if data.n_curves > 1 else slice(None)
            rows[mine] = seen.functions[mine] @ (roots[curve] / sd)
        residual = (data.value - seen.values(prior)) / model.noise_sd[data.visit_curve]
        counts = data.visit_counts.sum(axis=1)
        first, shifts = np.cumsum(counts) - counts, np.zeros((data.n_subjects, rank))
        self.groups = []
        for count in np.unique(counts[counts > 0]):
            who = np.flatnonzero(counts == count)
            visits = first[who, None] + np.arange(count)
            own_rows = rows.take(visits, axis=0)
            turned = np.ascontiguousarray(own_rows.mT)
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
