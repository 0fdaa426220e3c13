"""A time to the first of several events, each with proportional cause-specific hazards and its own eta."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.families.coding import Coding
from misfit_bayes.families.records import (
    Array,
    GivenVisits,
    Outcomes,
    OutcomeScaling,
    OutcomeStart,
    Own,
    Reported,
    Subjects,
    Variables,
    normal_log_density,
)
from misfit_bayes.families.survival import Survival
from misfit_bayes.kernel.blocks import log_integrals, pad
from misfit_bayes.kernel.codes import COMPETING
from misfit_bayes.kernel.nodes import normal_nodes
from misfit_bayes.numerics.hazard import StepHazard, incidence_steps, random_walk
from misfit_bayes.numerics.rejection import draw_under_tangent
from misfit_bayes.numerics.rounding import snap_positive
from misfit_bayes.priors import Priors

_MOST_CAUSES, _FEW_EVENTS = 6, 10


class CompetingInputs(NamedTuple):
    """As `SurvivalInputs`, with all causes' pieces end to end. `piece_causes` is (cause, piece)."""

    log_lengths: Array
    last_exposure: Array
    whole_exposure: Array
    piece_causes: Array
    baseline_walk: Array
    baseline_sd: Array


def _walk(causes: tuple[StepHazard, ...]) -> np.ndarray:
    return block_diag(*(random_walk(hazard.size) for hazard in causes))


def _piece_causes(causes: tuple[StepHazard, ...]) -> np.ndarray:
    return np.repeat(np.eye(len(causes)), [hazard.size for hazard in causes], axis=1)


def _exposures(subjects: Subjects) -> tuple[np.ndarray, np.ndarray]:
    """The exposure to each piece, (subject, piece): in all, and in the interval that ends at the subject's time."""
    causes, time = subjects.outcome_scaling.causes, subjects.followup
    whole = np.hstack([hazard.exposure(hazard.last_seen(time)) for hazard in causes])
    return whole, np.maximum(whole - np.hstack([hazard.exposure(hazard.interval_start(time)) for hazard in causes]), 0)


def _log_lengths(subjects: Subjects) -> np.ndarray:
    """Of each event's interval, in the user's units; zero without an event."""
    scaling, time, lengths = subjects.outcome_scaling, subjects.followup, np.ones(len(subjects.y))
    for cause, hazard in enumerate(scaling.causes, start=1):
        mine = subjects.y == cause
        lengths[mine] = (time[mine] - hazard.interval_start(time[mine])) * scaling.exposure_scale
    return np.log(lengths)


def _terms(y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`kernel.competing`'s log likelihood up to a constant, its slope, and about minus its bend in each eta."""
    chosen, rate = y[:, :1] == np.arange(1, eta.shape[1] + 1), np.exp(np.minimum(eta, 100))
    parts = y[:, 1:] * rate
    within = np.clip(parts.sum(axis=1), 1e-9, 600)
    value = (chosen * eta - rate + parts).sum(axis=1) + np.log(-np.expm1(-within) / within)
    bend = rate - parts * (1 + 1 / np.expm1(within) - 1 / within)[:, None]
    return value, chosen - bend, bend


class Competing(Survival):
    """`extra` holds each cause's log baseline in turn. The kernel's y is the cause and each cause's share.

    Within the interval of a tied time, the causes' hazards keep their proportions. Without covariates or curves, the
    cumulative incidences are then those of Aalen and Johansen.
    """

    graph_name = "competing"
    effect_scale = "log cause-specific hazard ratio"
    model_description = "proportional cause-specific hazards, each with a flexible baseline hazard,"
    kernel_code = COMPETING
    one_pass = False
    predictor_per_level = True

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        levels = data.outcome_levels or ()
        if absent := [level for code, level in enumerate(levels) if code and code not in values]:
            raise InputError(f"No subject has the event {absent[0]!r} after the landmark. Take it out of the events.")
        if len(levels) - 1 > _MOST_CAUSES:
            raise InputError(f"There can be at most {_MOST_CAUSES} causes. Merge some, by a list within competing.")
        rivals = " and ".join(map(repr, levels[2:]))
        return Coding(data.outcome, levels, f"The event is {levels[1]!r}, in competition with {rivals}.")

    def cautions(self, data: Curves) -> list[str]:
        return [
            f"The event {level!r} is seen in only {count} of the subjects, so its effects owe much to the prior, and "
            "pooled ones are unreliable. Consider merging it with another competing event."
            for code, level in enumerate(data.outcome_levels or ())
            if code and (count := np.count_nonzero(data.outcome == code)) < _FEW_EVENTS
        ]

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        assert data.followup is not None
        seen = ~np.isnan(y)
        longest, y = float(data.followup[seen].max()), y[seen]
        time = snap_positive(data.followup[seen] / longest)
        causes = tuple(StepHazard.of(time, y == cause, y > 0) for cause in range(1, int(y.max()) + 1))
        return OutcomeScaling(np.zeros(len(causes)), exposure_scale=longest, causes=causes)

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        y, offset, starts = subjects.y, subjects.offset, []
        for cause, hazard in enumerate(subjects.outcome_scaling.causes, start=1):
            scaling = OutcomeScaling(np.zeros(1), hazard=hazard)
            starts += Survival().start_outcomes(Outcomes((y == cause) + 0 * y, offset, subjects.followup, scaling))
        return starts

    def graph_inputs(self, subjects: Subjects, priors: Priors, start: OutcomeStart) -> tuple[Any, dict[str, Any]]:
        (whole, last), causes = _exposures(subjects), subjects.outcome_scaling.causes
        step_sd = np.full(_walk(causes).shape[1], priors.baseline_sd)
        by_subject = pad(_log_lengths(subjects)), pad(last).T, pad(whole, 1.0).T
        inputs = CompetingInputs(*by_subject, _piece_causes(causes), _walk(causes), step_sd)
        return inputs, {"baseline_steps": 0 * step_sd}

    def integration_rule(self, n_predictors: int, resolution: int) -> np.ndarray:
        return normal_nodes(n_predictors, resolution)

    def own_draws(self, values: dict[str, np.ndarray], n: int, inputs: CompetingInputs) -> Own:
        steps = values["baseline_steps"]
        return Own(np.ones(n), steps @ inputs.baseline_walk.reshape(-1, steps.shape[1]).T)

    def graph_log_likelihood(self, inputs: CompetingInputs, own: Own, given: GivenVisits) -> Array:
        import pytensor.tensor as pt

        from misfit_bayes.kernel.ops import Integrals

        shape = (own.extra.size, given.y.size)
        baselines = inputs.piece_causes.reshape((-1, own.extra.size)) * pt.exp(own.extra)
        cumulative = baselines @ inputs.whole_exposure.reshape(shape)
        shares = (given.y > 0) * (baselines @ inputs.last_exposure.reshape(shape)) / cumulative
        y = pt.concatenate([given.y, shares.ravel()])
        moments = pt.concatenate([given.mean + pt.log(cumulative), given.covariance])
        return Integrals()(given.sizes, y, moments.ravel(), own.dispersion, given.nodes)[0]

    def graph_constant(self, inputs: Any, y: Array, dispersion: Array) -> Array:
        return -inputs.log_lengths

    def log_prior(self, draws: Own, priors: Priors, scaling: OutcomeScaling) -> dict[str, np.ndarray]:
        steps = draws.extra @ np.linalg.pinv(_walk(scaling.causes)).T
        return {"regression": normal_log_density(steps / priors.baseline_sd)}

    def draw_prior(self, subjects: Subjects, priors: Priors, n: int, rng: np.random.Generator) -> Own:
        walk = _walk(subjects.outcome_scaling.causes)
        return Own(np.ones(n), rng.normal(0, priors.baseline_sd, (n, walk.shape[1])) @ walk.T)

    def cumulative_hazards(self, extra: np.ndarray, time: np.ndarray, scaling: OutcomeScaling) -> np.ndarray:
        exposure = np.hstack([hazard.exposure(time) for hazard in scaling.causes])
        return exposure @ (np.exp(extra)[:, :, None] * _piece_causes(scaling.causes).T)

    def variables(self, fitted: Reported) -> Variables:
        """The cumulative incidences of a subject with average covariates and curves."""
        followup = np.linspace(0, 1, 201)
        hazards = self.cumulative_hazards(fitted.own.extra, followup, fitted.scaling) * np.exp(fitted.level)[:, None]
        incidence = incidence_steps(hazards[:, :-1], hazards[:, 1:]).cumsum(axis=1)[:, 9::10].mT
        times = (fitted.landmark or 0.0) + followup[10::10] * fitted.scaling.exposure_scale
        return Variables({"baseline_incidence": (("category", "followup"), incidence)}, {"followup": times})

    def kernel_outcome(self, subjects: Subjects, draws: Own) -> tuple[np.ndarray, np.ndarray]:
        """(draw, subject, 1 + cause) and (draw, subject, cause)."""
        baselines = np.exp(draws.extra)[:, :, None] * _piece_causes(subjects.outcome_scaling.causes).T
        cumulative, last = (part @ baselines for part in _exposures(subjects))
        cause = np.broadcast_to(subjects.y[:, None], (*last.shape[:2], 1))
        return np.concatenate([cause, (cause > 0) * last / cumulative], axis=2), np.log(cumulative)

    def log_likelihood(self, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
        y, offset = self.kernel_outcome(subjects, draws)
        moments = np.concatenate([eta + offset, (root @ root.mT).reshape(*eta.shape[:2], -1)], axis=2)
        nodes = normal_nodes(eta.shape[2], 2 if eta.shape[2] < 3 else 1)
        return log_integrals(COMPETING, y, moments, draws.dispersion, nodes) - _log_lengths(subjects)

    def condition_normals(
        self, normals: np.ndarray, y: np.ndarray, eta: np.ndarray, root: np.ndarray, draws: Own,
        subjects: Subjects, rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        y, eta, root = map(np.concatenate, (y, eta, root))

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
        return draw_under_tangent(lambda u, at: terms(u, at)[:2], mode, rng).reshape(normals.shape)

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The cause of any event that is seen before censoring."""
        return self.simulate_times(subjects, draws, eta, rng)[1]
