"""Draws in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from misfit_bayes.data.bends import Bends, measures
from misfit_bayes.data.curves import Curves
from misfit_bayes.families.records import Own
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import SplineBasis, covariance_root, principal_components
from misfit_bayes.numerics.bends import N_BENDS
from misfit_bayes.numerics.history import mean_lag
from misfit_bayes.numerics.rounding import snap_positive
from misfit_bayes.numerics.straighten import needless_bend
from misfit_bayes.parallel import stream
from misfit_bayes.priors import Priors
from misfit_bayes.results.labels import time_grid, with_betas, with_categories, with_curves
from misfit_bayes.shapes import BetaPrior, Form, forms
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.scaling import Scaling
from misfit_bayes.standard.settings import Settings
from misfit_bayes.standard.waves import most_noise
from misfit_bayes.terms.base import Reported
from misfit_bayes.terms.registry import term_of


@dataclass(frozen=True, eq=False)
class Units:
    """Turns standardised coefficients into ones on `basis`, which is orthonormal in the user's time.

    `counts` has each curve's number of scores, unless the curves share them.
    """

    data: Curves
    response: Response
    scaling: Scaling
    settings: Settings
    counts: tuple[int, ...] | None = None

    @property
    def priors(self) -> Priors:
        return self.settings.priors

    @cached_property
    def basis(self) -> SplineBasis:
        return SplineBasis(self.data.domain, self.settings.n_basis)

    @cached_property
    def forms(self) -> tuple[Form, ...]:
        return forms(self.settings.shape, self.basis, self.data)

    @cached_property
    def beta_prior(self) -> BetaPrior:
        return BetaPrior.of(self.priors, self.forms)

    @cached_property
    def size(self) -> np.ndarray:
        """The factor for each row of curve coefficients."""
        return np.repeat(self.scaling.value_scale, self.basis.size) * np.sqrt(np.ptp(self.data.domain))

    @cached_property
    def noise_unit(self) -> np.ndarray:
        """The factor for each curve's noise sd."""
        trends, counts = self.scaling.trends.by_curve, self.data.visit_counts.sum(axis=0)
        return self.scaling.value_scale * [trend.noise_correction(n) for trend, n in zip(trends, counts, strict=True)]

    @property
    def known_noise(self) -> np.ndarray:
        """Each curve's standardised noise sd if it was given, and otherwise NaN."""
        return snap_positive(self.settings.known_noise(self.data) / self.noise_unit)

    @property
    def blind(self) -> np.ndarray:
        """Whether each curve has the model for waves, and nothing but the prior to settle its noise."""
        pairs = zip(self.scaling.waves, self.data.designs, strict=True)
        return np.array([len(times) > 0 and each.blind_waves > 0 for times, each in pairs]) & np.isnan(self.known_noise)

    def most_noise(self, draws: Draws) -> np.ndarray:
        """The largest noise sd that each curve's waves allow; NaN unless they are modelled as such, and blind to it."""
        loadings, found = np.split(draws.loadings, self.data.n_curves, axis=1), np.full(self.data.n_curves, np.nan)
        for curve, times in enumerate(self.scaling.waves):
            if len(times) and self.data.designs[curve].blind_waves:
                found[curve] = most_noise(times, loadings[curve], draws.noise_sd[:, curve]).mean()
        return found * self.noise_unit

    def _by_curve(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(*rows.shape[:-1], self.data.n_curves, self.basis.size)

    @cached_property
    def _trend_coefficients(self) -> np.ndarray:
        return self.scaling.trends.coefficients(self.basis)

    def curves(self, rows: np.ndarray) -> np.ndarray:
        """(..., row) to (..., curve, function). A whole curve also has the trend's `remainder`."""
        return self._by_curve(rows * self.size) + self._trend_coefficients

    @cached_property
    def bends(self) -> Bends | None:
        if not (bent := self.response.bent):
            return None
        rows = measures(bent, self.basis, self.data.n_curves)
        sd = self.scaling.bend_scale * self.scaling.value_scale[[each.curve for each in bent]]
        return Bends(rows, rows @ self._trend_coefficients.ravel(), sd)

    def bend_coefficients(self, draws: Draws) -> np.ndarray:
        """(draw, group, effect, function)."""
        return self.slope * draws.bend_coefficients.reshape(len(draws), self.response.n_betas, -1, N_BENDS)

    def remainder(self, time: np.ndarray) -> np.ndarray:
        """The part of the trend that is too sharp for the basis, (curve, time)."""
        return self.scaling.trends.remainder(self.basis, time)

    def _mean(self, draws: Draws, time: np.ndarray, is_prior: bool) -> np.ndarray:
        """Draws (draw, curve, time) of the mean curve: the trend, the model's correction to it, and an error.

        The correction carries the smooth part of the trend's error. The rest is all but independent of every parameter.
        The bends that were taken out of the trend may be real, so they count as error too.
        """
        sds, means = self._by_curve(self.size * self.scaling.mean_sd(self.priors, self.basis)), []
        rows = draws.mean
        if draws.cluster_shifts.size:  # From the fitted clusters' mean to that of all such clusters.
            shifts = draws.cluster_shifts.reshape(len(draws), -1, draws.loadings.shape[2])
            rows = rows - np.einsum("srj,sj->sr", draws.loadings, shifts.mean(axis=1))
        corrections = self._by_curve(rows * self.size) @ self.basis(time).T
        for curve, trend in enumerate(self.scaling.trends.by_curve):
            shapes = trend.error_beyond(self.basis(trend.smooth.knots) * sds[curve])(time)
            errors = stream(0, curve).standard_normal((len(draws), shapes.shape[1])) @ shapes.T
            doubt = np.outer(stream(1, curve).standard_normal(len(draws)), trend.smooth(time) - trend.shown(time))
            change = corrections[:, curve] + errors + doubt
            means.append(trend.shown(time) + change - (0 if is_prior else needless_bend(change)))
        return np.stack(means, axis=1)

    @property
    def slope(self) -> float:
        return self.scaling.outcome.eta_scale

    def beta(self, draws: Draws) -> np.ndarray:
        """(draw, predictor, curve, function); with a history, (draw, predictor, curve, kind)."""
        return (draws.beta * self.slope / self.beta_size).reshape(*draws.beta.shape[:2], self.data.n_curves, -1)

    @cached_property
    def beta_size(self) -> np.ndarray:
        """The factor for each quantity that beta multiplies."""
        if not (history := self.response.history):
            return self.size
        per_time = [1 / np.ptp(self.data.domain) if kind == "slope" else 1 for kind in history.kinds]
        return np.outer(self.scaling.value_scale, per_time).ravel()

    def _beta_variables(self, draws: Draws, time: np.ndarray) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """A learnt weight's `memory` is its mean lag."""
        beta, history = self.beta(draws), self.response.history
        if not history:
            on_grid = [beta[:, :, curve] @ form.values(time).T for curve, form in enumerate(self.forms)]
            return {"beta": (("category", "curve", "time"), np.stack(on_grid, axis=2))}
        found: dict[str, tuple[tuple[str, ...], np.ndarray]] = {"beta": (("category", "curve", "history"), beta)}
        if history.is_learnt:
            lag = mean_lag(draws.memory).reshape(beta.shape[:3]) * history.used[:, -1]
            found["memory"] = (("category", "curve"), lag * history.window * np.ptp(self.data.domain))
        return found

    def predictor(self, eta: np.ndarray, draws: Draws) -> np.ndarray:
        """From (draw, ...), with the shift that makes up for any residual."""
        shift = self.response.family.residual_shift(self.own(draws))
        return self.scaling.outcome.eta_centre + (self.slope * eta.T + shift).T

    def own(self, draws: Draws) -> Own:
        return Own(draws.dispersion * self.slope, draws.extra, draws.residual_sd * self.slope)

    def covariance_root(self, draws: Draws) -> np.ndarray:
        """R (draw, row, component), where R R' is the curves' covariance over all subjects."""
        loadings = draws.loadings * self.size[:, None]
        if not self.data.covariate_names and not self.data.schema.cluster:
            return loadings
        correlation, identity = (
            pd.DataFrame(self.data.covariates).corr().fillna(0).to_numpy(),
            np.eye(loadings.shape[2]),
        )
        explained = draws.shift.transpose(0, 2, 1) @ correlation @ draws.shift
        if self.data.schema.cluster:
            explained += identity * draws.cluster_shift_scale[:, None] ** 2
        return loadings @ covariance_root(identity + explained)

    def mean_covariance(self, draws: Draws) -> np.ndarray:
        root = self.covariance_root(draws)
        return np.tensordot(root, root, ([0, 2], [0, 2])) / len(draws)

    def common_components(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Those of the posterior mean covariance: as many as the model has, or as the basis allows."""
        eigenvalues, components = principal_components(self.mean_covariance(draws), self.basis)
        return eigenvalues, components[..., : max(self.counts or draws.loadings.shape[2:])]

    def own_components(self, draws: Draws) -> np.ndarray:
        """Each draw's, largest first, (draw, curve, function, component)."""
        root = self.covariance_root(draws).reshape(len(draws), self.data.n_curves, self.basis.size, -1)
        return np.linalg.svd(root, full_matrices=False)[0]

    def _aligned_components(self, draws: Draws, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's components, in the order and with the signs that best match the common ones."""
        (vectors, sizes, _), common = np.linalg.svd(root, full_matrices=False), self.common_components(draws)[1]
        vectors, sizes = vectors[..., : common.shape[2]], sizes[..., : common.shape[2]]
        overlap = common.transpose(0, 2, 1) @ vectors
        flat = np.abs(overlap).reshape(-1, *overlap.shape[2:])
        order = np.array([linear_sum_assignment(matrix, maximize=True)[1] for matrix in flat]).reshape(sizes.shape)
        signs = np.where(np.take_along_axis(overlap, order[..., None], axis=3)[..., 0] < 0, -1, 1)
        vectors = np.take_along_axis(vectors, order[:, :, None], axis=3) * signs[:, :, None]
        return np.take_along_axis(sizes, order, axis=2) ** 2, vectors

    @cached_property
    def cluster_labels(self) -> np.ndarray:
        """In the order of the draws."""
        problem = Problem.of(self.data, self.response, self.scaling, self.settings.n_basis)
        return problem.cluster_labels.to_numpy(str)

    def _group_variables(self, draws: Draws) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Each group's root mean square of the curves about their mean, given the covariates, and its noise sd."""
        roots = (draws.loadings * self.size[:, None])[:, None] @ np.linalg.inv(draws.group_root)
        variance = self._by_curve((roots**2).sum(axis=3)).sum(axis=3) / np.ptp(self.data.domain)
        sds = {"group_curve_sd": np.sqrt(variance), "group_noise_sd": draws.noise_by_group * self.noise_unit}
        return {name: (("group", "curve"), each) for name, each in sds.items()}

    def _cluster_variables(self, draws: Draws) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Of the outcome; and the share of each curve's variance, given the covariates, that is between clusters."""
        within = (draws.loadings**2).reshape(len(draws), self.data.n_curves, self.basis.size, -1).sum(axis=2)
        between = (within * draws.cluster_shift_scale[:, None] ** 2).sum(axis=2)
        share = {"cluster_curve_share": (("curve",), between / (between + within.sum(axis=2)))}
        if self.data.schema.matched:
            return dict(share)
        sds = np.hstack([draws.cluster_scale, draws.intercept_slopes * draws.cluster_shift_scale])
        return {
            **share,
            "cluster_sd": ((), np.linalg.norm(sds, axis=1) * self.slope),
            "cluster_effect": (("cluster",), draws.cluster_intercepts * self.slope),
        }

    def dataset(self, draws: Draws, chains: int, intercept_shift: float, is_prior: bool = False) -> xr.Dataset:
        """The identified quantities, as a posterior or prior group."""
        data, scaling, history, time = self.data, self.scaling, self.response.history, time_grid(self.data)
        term = term_of(self.response.family, len(self.response.group_names), bool(history))
        values, beta, mean = self.basis(time), self.beta(draws), self.curves(draws.mean)
        root = self.covariance_root(draws).reshape(len(draws), data.n_curves, self.basis.size, -1)
        eigenvalues, vectors = self._aligned_components(draws, root)
        effects = draws.linear[..., 1:] * self.slope / scaling.covariate_scale
        level = draws.linear[..., 0] - (
            draws.cluster_intercepts.mean(axis=1, keepdims=True) if data.schema.cluster else 0
        )
        intercept = self.predictor(level, draws) - effects @ scaling.covariate_centre + intercept_shift
        at_mean = 0 if history else np.einsum("sqck,sck->sq", beta[:, : intercept.shape[1]], mean)
        intercept -= at_mean + np.log(scaling.outcome.exposure_scale)
        variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            **self._beta_variables(draws, time),
            "mean": (("curve", "time"), self._mean(draws, time, is_prior)),
            "variance": (("curve", "time"), ((values @ root) ** 2).sum(axis=3)),
            "eigenfunctions": (("curve", "component", "time"), vectors.transpose(0, 1, 3, 2) @ values.T),
            "eigenvalues": (("curve", "component"), eigenvalues),
            "noise_sd": (("curve",), draws.noise_sd * self.noise_unit),
        }
        coords = {"chain": np.arange(chains), "draw": np.arange(len(draws) // chains), "time": time}
        coords["component"] = np.arange(1, eigenvalues.shape[2] + 1)
        coords |= {"history": np.array(history.kinds)} if history else {}
        if data.covariate_names:
            variables["covariate_effect"] = (("category", "covariate"), effects)
            coords["covariate"] = np.array(data.covariate_names)
        if self.response.groups:
            variables |= self._group_variables(draws)
            coords["group"] = np.array(self.response.group_names)
        if bent := self.response.bent:
            groups = ("group",) * bool(self.response.groups)
            bends = self.bend_coefficients(draws)
            variables["bend"] = ((*groups, "bent_curve", "bend_function"), bends if groups else bends[:, 0])
            coords["bent_curve"] = np.array([data.schema.curves[each.curve] for each in bent])
            coords["bend_function"] = 1 + np.arange(N_BENDS)
        if data.schema.cluster:
            variables |= self._cluster_variables(draws)
            coords |= {} if data.schema.matched else {"cluster": self.cluster_labels}
        own = term.variables(
            Reported(draws.of_family, level, intercept, scaling.outcome, self.response.levels, data.followup_start)
        )
        variables |= own.arrays
        if draws.residual_sd.size:
            variables["eta_residual_sd"] = ((), self.own(draws).residual_sd[:, 0])
        coords |= own.coords
        arrays = {}
        for name, (dims, array) in variables.items():
            labelled = xr.DataArray(array.reshape(chains, -1, *array.shape[1:]), dims=("chain", "draw", *dims))
            labelled = with_curves(labelled, data) if "curve" in dims else labelled
            label = with_betas if name in ("beta", "memory") else with_categories
            arrays[name] = label(labelled, self.response) if "category" in dims else labelled
        return xr.Dataset(arrays, coords)
