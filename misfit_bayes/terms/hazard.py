"""A time to the first of one or more events, under proportional cause-specific hazards."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.families.records import NUMPY, Array, Maths, OutcomeScaling, Own, Subjects
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.kernel.nodes import normal_nodes
from misfit_bayes.numerics.hazard import incidence_steps, random_walk
from misfit_bayes.numerics.rejection import draw_under_tangent
from misfit_bayes.priors import Prior, Priors
from misfit_bayes.terms.base import Arrays, Given, Reported, SpannedTerm, Variables


def _piece_causes(scaling: OutcomeScaling) -> np.ndarray:
    """(cause, piece), for all causes' pieces of the baseline hazard end to end."""
    return np.repeat(np.eye(len(scaling.hazards)), [hazard.size for hazard in scaling.hazards], axis=1)


def cumulative_hazards(extra: np.ndarray, time: np.ndarray, scaling: OutcomeScaling) -> np.ndarray:
    """Those of the baseline at standardised times, (draw, time, cause)."""
    exposure = np.hstack([hazard.exposure(time) for hazard in scaling.hazards])
    return exposure @ (np.exp(extra)[:, :, None] * _piece_causes(scaling).T)


def _shares(maths: Maths, rows: Arrays, extra: Array) -> tuple[Array, Array]:
    """(cause, subject): the share of the cumulative hazard that lies in the interval of the subject's event, and the
    log of its baseline."""
    baselines = rows["piece_causes"] * maths.exp(extra)
    cumulative = baselines @ rows["whole_exposure"]
    return baselines @ rows["last_exposure"] / cumulative, maths.log(cumulative)


def _terms(y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`kernel.competing`'s log likelihood up to a constant, its slope, and about minus its bend in each eta."""
    chosen, rate = y[:, :1] == np.arange(1, eta.shape[1] + 1), np.exp(np.minimum(eta, 100))
    parts = y[:, 1:] * rate
    within = np.clip(parts.sum(axis=1), 1e-9, 600)
    value = (chosen * eta - rate + parts).sum(axis=1) + np.log(-np.expm1(-within) / within)
    bend = rate - parts * (1 + 1 / np.expm1(within) - 1 / within)[:, None]
    return value, chosen - bend, bend


def given_event(y: np.ndarray, eta: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of u given the outcomes y of `_terms`, where u is standard normal and the rows are eta + root u."""

    def terms(u: np.ndarray, at: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, slope, bend = _terms(y[at], eta[at] + np.einsum("nqj,nj->nq", root[at], u))
        return value, np.einsum("nq,nqj->nj", slope, root[at]), bend

    mode = np.zeros((len(y), root.shape[2]))
    for _ in range(60):  # Newton's method, in steps of at most 1 in eta.
        _, slope, bend = terms(mode, slice(None))
        curvature = np.eye(mode.shape[1]) + root.mT @ (np.maximum(bend, 0)[..., None] * root)
        step = np.linalg.solve(curvature, (slope - mode)[..., None])
        moves = np.abs(root @ step).max(axis=1)
        mode += step[..., 0] / np.maximum(moves, 1)
        if moves.max() < 0.02:
            break
    return draw_under_tangent(lambda u, at: terms(u, at)[:2], mode, rng)


def censoring_times(subjects: Subjects, n: int, rng: np.random.Generator) -> np.ndarray:
    """Each subject's own; after an event, one drawn from the Kaplan-Meier estimate of the later ones."""
    time, known = subjects.followup, ~np.isnan(subjects.y)
    order = np.flatnonzero(known)[np.argsort(time[known])]
    hazard = np.cumsum((subjects.y[order] == 0) / np.arange(len(order), 0, -1))
    later = np.interp(time, time[order], hazard) + rng.standard_exponential((n, len(time)))
    return np.where(subjects.y > 0, time[order][np.minimum(np.searchsorted(hazard, later), len(order) - 1)], time)


def simulate_times(
    subjects: Subjects, draws: Own, eta: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised times, rounded up to observed ones, and their causes, 0 if censored; (draw, subject)."""
    grid = np.r_[0.0, np.unique(subjects.followup[~np.isnan(subjects.y)])]
    latent, needed = np.empty(eta.shape), rng.standard_exponential(eta.shape) / np.exp(np.minimum(eta, 600))
    for draw, extra in enumerate(draws.extra):
        for cause, hazard in enumerate(cumulative_hazards(extra[None], grid, subjects.outcome_scaling)[0].T):
            latent[draw, :, cause] = np.interp(needed[draw, :, cause], hazard, grid, right=np.inf)
    first = np.r_[grid, np.inf][np.searchsorted(grid, latent.min(axis=2))]
    leaving = censoring_times(subjects, len(eta), rng)
    return np.minimum(first, leaving), np.where(first <= leaving, 1 + latent.argmin(axis=2), 0)


class HazardTerm(SpannedTerm):
    """`extra` holds each cause's log baseline in turn. An event lies in the interval that ends at its recorded time.

    Within that interval the causes' hazards keep their proportions. Without covariates or curves, the cumulative
    incidences are then those of Aalen and Johansen. With one cause, the integral has a quicker and adaptive rule.
    """

    names = ("baseline_steps",)

    def rows(self, subjects: Subjects) -> Arrays:
        """The exposures to each piece are in all, and in the interval of any event."""
        scaling, time, y = subjects.outcome_scaling, subjects.followup, subjects.y
        whole = np.hstack([hazard.exposure(hazard.last_seen(time)) for hazard in scaling.hazards])
        last = whole - np.hstack([hazard.exposure(hazard.interval_start(time)) for hazard in scaling.hazards])
        return {
            "y": pad(y, np.nan)[None],
            "unknown": 0 * pad(y, np.nan)[None],  # In the graph, PyTensor would drop this product's NaN.
            "piece_causes": _piece_causes(scaling),
            "whole_exposure": pad(whole, 1.0).T,
            "last_exposure": pad(np.maximum(last, 0) * (y > 0)[:, None]).T,
        }

    def log_unit(self, subjects: Subjects) -> np.ndarray:
        """An event's chance becomes a density, per unit of time."""
        scaling, time, y = subjects.outcome_scaling, subjects.followup, subjects.y
        lengths = np.ones(len(y))
        for cause, hazard in enumerate(scaling.hazards, start=1):
            lengths[y == cause] = (time - hazard.interval_start(time))[y == cause] * scaling.exposure_scale
        return np.log(lengths)

    def log_likelihood(self, maths: Maths, rows: Arrays, own: Own, given: Given) -> Array:
        shares, offset = _shares(maths, rows, own.extra)
        y = maths.concatenate([rows["y"], shares]) if self.family.predictor_per_level else shares + rows["unknown"]
        return maths.integral(
            self.family.kernel_code, y, given.mean + offset, given.covariance, own.dispersion, given.nodes
        )

    def rule(self, n_predictors: int, resolution: int) -> np.ndarray:
        return normal_nodes(n_predictors, resolution) if self.family.predictor_per_level else np.zeros(0)

    @property
    def in_one_pass(self) -> bool:
        return not self.family.predictor_per_level

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        sd = np.full(self.span(subjects).shape[1], priors.baseline_sd)
        return {"baseline_steps": Prior.of("regression", "normal", sd)}

    def span(self, subjects: Subjects) -> np.ndarray:
        return block_diag(*(random_walk(hazard.size) for hazard in subjects.outcome_scaling.hazards))

    def variables(self, fitted: Reported) -> Variables:
        """The survival, or the cumulative incidences, of a subject with average covariates and curves."""
        followup = np.linspace(0, 1, 201 if self.family.predictor_per_level else 21)
        hazards = cumulative_hazards(fitted.own.extra, followup, fitted.scaling) * np.exp(fitted.level)[:, None]
        coords = {"followup": (fitted.landmark or 0.0) + np.linspace(0, 1, 21)[1:] * fitted.scaling.exposure_scale}
        if not self.family.predictor_per_level:
            return Variables({"baseline_survival": (("followup",), np.exp(-hazards[:, 1:, 0]))}, coords)
        incidence = incidence_steps(hazards[:, :-1], hazards[:, 1:]).cumsum(axis=1)[:, 9::10].mT
        return Variables({"baseline_incidence": (("category", "followup"), incidence)}, coords)

    def trends(self, subjects: Subjects) -> list[np.ndarray]:
        causes = _piece_causes(subjects.outcome_scaling)
        return list(causes * (causes.cumsum(axis=1) - 1) / causes.sum(axis=1, keepdims=True))

    def _shares(self, subjects: Subjects, extra: np.ndarray) -> np.ndarray:
        """(2, draw, subject, cause)."""
        rows = self.rows(subjects)
        return np.stack([_shares(NUMPY, rows, each) for each in extra], axis=1).mT[:, :, : len(subjects.y)]

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        (shares,), (offsets,) = self._shares(subjects, np.zeros((1, len(self.span(subjects)))))
        y = subjects.y[:, None]
        return list(zip((shares * (y == 1 + np.arange(shares.shape[1])) + 0 * y).T, offsets.T, strict=True))

    def draw_predictor(
        self, subjects: Subjects, draws: Own, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        y, offset = self._shares(subjects, draws.extra).reshape(2, -1)
        return self.draw_along(lambda eta, at: self.family.terms(y[at], eta + offset[at], 1.0), mean, sd, rng)

    def condition_normals(
        self, normals: np.ndarray, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        if not self.family.predictor_per_level:
            return super().condition_normals(normals, subjects, draws, eta, root, rng)
        shares, offset = self._shares(subjects, draws.extra)
        y = np.column_stack([np.tile(subjects.y, len(eta)), np.concatenate(shares)])
        return given_event(y, np.concatenate(eta + offset), np.concatenate(root), rng).reshape(normals.shape)

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The cause of any event that is seen before censoring."""
        return simulate_times(subjects, draws, eta, rng)[1]
