"""Gather what the model reads, and the point at which sampling starts."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, helmert

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.response import Response
from misfit_bayes.inference.clusters import RoughShifts, cluster_inputs
from misfit_bayes.inference.groundwork import Groundwork
from misfit_bayes.inference.rough import RoughRegression, centring, rough_regression
from misfit_bayes.inference.start import SPARE_DF, Start
from misfit_bayes.model.inputs import (
    WEIGHT_STRETCH,
    CentringInputs,
    GapInputs,
    GroupInputs,
    Inputs,
    LoadingInputs,
    SpreadInputs,
    rules,
)
from misfit_bayes.model.layout import AMOUNT_NOISE, case_design, plain_columns
from misfit_bayes.numerics.rounding import snap_positive
from misfit_bayes.priors import Priors
from misfit_bayes.standard import waves
from misfit_bayes.standard.history import history_arrays
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.settings import Settings
from misfit_bayes.standard.units import Units
from misfit_bayes.terms.base import Arrays, OutcomeStart

_OF_ALL_CLUSTERS = ("cluster_shift_scale", "cluster_scale", "cluster_slopes")
_USUAL_RATE = 2.6  # A matched set's, as `transforms.flat_in_log` is sampled.
_DEPTH_UNIT = 0.5  # In noise sds. `transforms.Softplus` then makes a half-normal depth nearly a standard normal.


def _own_scores(problem: Problem, start: Start) -> np.ndarray:
    """Whether each row loads on each score."""
    curve = np.repeat(np.arange(problem.n_curves), problem.n_basis)
    return (curve[:, None] == curve[start.pivots]) | (start.counts is None)


def _loading_inputs(problem: Problem, priors: Priors, start: Start) -> LoadingInputs:
    order, n_components = np.where(problem.in_waves, 1, problem.roughness_order), start.n_components
    free = _own_scores(problem, start) & block_diag(*problem.loading_spans).any(axis=0)[:, None]
    df = n_components if start.counts is None else n_components + SPARE_DF
    df = max([df, *(len(times) + waves.SPARE_DF for times in problem.scaling.waves if len(times))])
    # The priors on the outcome's and each covariate's slopes would favour curves that vary less, and so more noise.
    pivot_df = df - np.arange(n_components) + (1 + problem.covariates.shape[1]) * problem.in_waves[start.pivots]
    row_df = np.maximum(free.sum(axis=1), 1)  # Over how many entries a row's variance is spread.
    row_df[start.pivots] = df
    row_sd = priors.loading_sd(order, priors.decay_mean, row_df)
    diagonal = (start.pivots, np.arange(n_components))
    free[start.pivots] = np.tri(n_components, k=-1, dtype=bool)
    free_rows = np.nonzero(free)[0]
    index = np.zeros(free.shape, dtype=np.int64)
    index[diagonal] = 1 + np.arange(n_components)
    index[free] = 1 + n_components + np.arange(free.sum())
    pivots = centring(start.free[diagonal], start.loading_information[diagonal], row_sd[start.pivots])
    entries = centring(start.free[free], start.loading_information[free], row_sd[free_rows])
    return LoadingInputs(
        row_curve=np.repeat(np.arange(problem.n_curves), problem.n_basis),
        row_log_order=np.log(order),
        row_scale=priors.loading_sd(order, 0.0, row_df),
        decay_floor=np.full(problem.n_curves, priors.decay_floor),
        pivot_rows=start.pivots,
        pivot_df=1.0 * pivot_df,
        pivot_information=pivots[0],
        pivot_pull=pivots[1],
        entry_rows=free_rows,
        entry_information=entries[0],
        entry_pull=entries[1],
        loading_index=index,
    )


def _group_inputs(problem: Problem, start: Start) -> tuple[GroupInputs | None, np.ndarray]:
    """With each curve's first score in the kernel, and its number of scores."""
    if start.counts is None:
        return None, np.tile([0, start.n_components], (problem.n_curves, 1))
    # Each row's own scores come first; the kernel does not read the rest.
    columns = np.argsort(~_own_scores(problem, start), axis=1, kind="stable")[:, : max(start.counts)]
    index = columns + start.n_components * np.arange(len(columns))[:, None]
    spans = np.column_stack([np.cumsum(start.counts) - start.counts, start.counts])
    curve = start.pivots // problem.n_basis
    return GroupInputs(curve, np.argsort(curve, kind="stable"), index), spans


def _gap_inputs(problem: Problem, spans: np.ndarray) -> GapInputs | None:
    if not (gaps := problem.gaps):
        return None
    plain, n_logits, n_amounts = plain_columns(gaps), gaps.chosen.shape[1], len(gaps.amounts)
    index = np.zeros(gaps.free.shape, dtype=np.int64)
    index[gaps.free] = 1 + np.arange(gaps.free.sum())
    on_plain, widest = index[np.r_[0, 1 + plain]], spans[:, 1].max()
    return GapInputs(
        plain_columns=plain,
        amount_columns=gaps.amounts,
        on_logits=on_plain[:, :n_logits].T,
        on_amounts=on_plain[:, n_logits:],
        among_amounts=index[1 + gaps.amounts, n_logits:].T,
        logit_owners=gaps.owners,
        amount_loadings=np.tile(np.eye(problem.n_basis * widest)[0], n_amounts).reshape(-1, widest),
        amount_means=np.zeros(n_amounts * problem.n_basis),
        amount_noise=np.full(n_amounts, AMOUNT_NOISE),
        case_design=case_design(gaps).T,
        case_chosen=1.0 * gaps.chosen.T,
    )


def _spread_inputs(units: Units, problem: Problem, size: int) -> SpreadInputs | None:
    """Noise that is known, or that the visits can't tell from the curves, is the same in all groups."""
    if problem.n_groups == 1:
        return None
    index, below = np.diag(1 + np.arange(size)), np.tril_indices(size, -1)
    index[below] = 1 + size + np.arange(len(below[0]))
    sd = units.priors.group_sd * np.r_[np.ones(size), np.full(len(below[0]), 0.5)]
    estimated = np.isnan(units.known_noise) & ~units.blind
    return SpreadInputs(helmert(problem.n_groups).T, index, sd, units.priors.group_sd * estimated)


def _centring_inputs(
    units: Units, problem: Problem, start: Start, scores: np.ndarray, rough: RoughRegression
) -> CentringInputs:
    beta, known = units.beta_prior, np.nan_to_num(units.known_noise)
    information = start.loadings.T @ start.mean_information  # On a covariate's effect on the scores.
    whitening = np.linalg.inv(np.linalg.cholesky((information + information.T) / 2 + 1e-6 * np.eye(len(information)))).T
    root = np.linalg.cholesky(rough.information)
    return CentringInputs(
        known_noise=known,
        noise_usual=np.where(known, 1.0, start.noise_sd**2),
        noise_unit=np.where(known, 1.0, np.where(units.blind, start.noise_sd**2 / 2, start.noise_information**-0.5)),
        shift_root=start.mean_information @ whitening,
        shift_pull=problem.n_subjects * np.linalg.lstsq(problem.design, scores)[0][1:] @ whitening,
        beta_span=beta.span,
        beta_group=beta.group,
        beta_sd=beta.sd,
        slope_root=root,
        slope_pull=np.linalg.solve(root, rough.pull.T).T,
    )


def _wave_inputs(units: Units, problem: Problem, start: Start, rough: RoughRegression) -> Arrays:
    """Along the noise's range, the data fix the outcome's covariance with the waves, and not its slopes on the scores.

    So the root of the information on those slopes gains (L - `loading_start`)' `slope_drift`.
    """
    information = start.loadings.T @ start.mean_information + 1e-6 * np.eye(start.n_components)
    drift = start.mean_information @ np.linalg.solve(information, np.linalg.cholesky(rough.information))
    misreadings, own = [], np.split(start.loadings, problem.n_curves)
    for curve, times in enumerate(problem.scaling.waves):
        for each in waves.unequal_noise(times, own[curve], start.noise_sd[curve]) if len(times) else []:
            misreadings.append(np.kron(np.diag(units.blind * (np.arange(problem.n_curves) == curve)), each))
    span = block_diag(*problem.loading_spans)
    return {
        "loading_span": span,
        "span_changes": (misreadings @ span).reshape(len(misreadings), -1),
        "loading_start": start.loadings,
        "slope_drift": problem.in_waves[:, None] * drift,
    }


def _depth_inputs(problem: Problem, start: Start, values: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """With the depths' start. Where most values are censored they follow the mean curve, which they would else pin."""
    censored = problem.side != 0
    side, curve, limit = problem.side[censored], problem.curve[censored], problem.value[censored]
    by_mean = np.einsum("v,vc,vk->vck", side, np.eye(problem.n_curves)[curve], problem.basis[censored])
    by_mean, unit = by_mean.reshape(len(side), -1), _DEPTH_UNIT * start.noise_sd[curve]
    by_mean *= np.clip((by_mean @ start.mean - side * limit) / 2, 0, 1)[:, None]
    depth = np.maximum(np.abs(values[censored] - limit) / unit, 0.1)
    arrays = {"depth_unit": unit, "depth_by_mean": by_mean, "depth_zero": by_mean @ start.mean}
    return arrays, (depth + np.log(-np.expm1(-depth))) / 2


def make_inputs(units: Units, problem: Problem, start: Start, noise: str, values: np.ndarray | None = None) -> Inputs:
    """Gather the data, the priors and the start. `values` start any censored ones."""
    priors, beta = units.priors, units.beta_prior
    shift = np.zeros((1, problem.covariates.shape[1], start.n_components))
    values = problem.value if values is None else values
    drawn = start.loadings[None], start.mean[None], start.noise_sd[None], shift, start.weights[None], values[None]
    given, clusters = problem.blocks.condition(*drawn), None
    if shifts := RoughShifts.of(problem, given) if problem.n_clusters else None:
        precision = np.diag(1 / (1 - shifts.share))[None, None]
        given = problem.blocks.condition(*drawn, precision, shifts.estimates[None, problem.cluster])
    rough = rough_regression(problem, priors, beta, given, start)
    score_covariance = np.einsum("nik,njk->ij", given.root[0], given.root[0]) / problem.n_subjects
    outcome_start = OutcomeStart(rough.dispersion, score_covariance, rough.subjects, rough.eta)
    term, fixed = problem.term.near(outcome_start, priors), problem.priors(priors, start.n_components)
    other, own_point = term.start(problem, outcome_start)
    loadings, (groups, spans) = _loading_inputs(problem, priors, start), _group_inputs(problem, start)
    point: dict[str, np.ndarray] = {
        "decay": fixed["decay"].mean,
        "loading_pivots": np.zeros(start.n_components),
        "loading_entries": np.zeros(len(loadings.entry_rows)),
        "mean_coefficients": start.mean,
        "noise": np.zeros(problem.n_curves),
        **({"score_shift": shift.ravel()} if "score_shift" in fixed else {}),
        **{name: np.log(fixed[name].sd / 2) for name in ("beta_scale", "beta_detail_scale") if name in fixed},
        "beta_coefficients": np.zeros(problem.n_betas * len(start.mean)),
        "linear_coefficients": rough.linear.ravel(),
        **own_point,
        **{name: 0 * fixed[name].sd for name in ("covariate_slopes", "covariate_sd") if name in fixed},
    }
    if problem.history:
        other |= history_arrays(problem)
        point |= {name: 0 * fixed[name].sd for name in ("beta_coefficients", "memory_position") if name in fixed}
    if problem.bent:
        other["bend_rows"], point["bend_coefficients"] = problem.bend_rows, rough.bends
    if spread := _spread_inputs(units, problem, start.n_components):
        sizes = {"group_spread": spread.spread_sd.size, "group_noise": problem.n_curves}
        point |= {name: np.zeros((problem.n_groups - 1) * size) for name, size in sizes.items()}
    if problem.in_waves.any():
        other |= _wave_inputs(units, problem, start, rough)
        point["unequal_noise"] = np.zeros(len(other["span_changes"]))
    if shifts:
        clusters = cluster_inputs(problem, priors, start, given.mean[0], shifts, rough)
        point |= {name: 0 * fixed[name].sd for name in _OF_ALL_CLUSTERS if name in fixed}
        point["cluster_shifts"], each = np.zeros(shifts.pull.shape), np.zeros(problem.n_clusters)
        point |= {"set_rates": each + _USUAL_RATE} if problem.matched else {"cluster_intercepts": each}
    if noise == "student_t":
        other |= {"weight_shape": priors.noise_df / 2, "n_visits": len(problem.value)}
        root = WEIGHT_STRETCH * np.cbrt(start.weights)
        point["visit_weights"] = root - 1 / (4 * root)
    if problem.side.any():
        arrays, point["censored_depths"] = _depth_inputs(problem, start, values)
        other |= arrays
    return Inputs(
        units,
        problem,
        term,
        fixed | term.priors(problem, priors),
        loadings,
        groups,
        _centring_inputs(units, problem, start, given.mean[0], rough),
        _gap_inputs(problem, spans),
        spread,
        clusters,
        other | rules(term, problem.n_predictors, len(problem.bent), 1),
        spans,
        point,
    )


def prepare(data: Curves, response: Response, settings: Settings, ground: Groundwork) -> Inputs:
    problem, start = replace(ground.problem, bent=response.bent, history=response.history), ground.start
    if problem.bent:
        sds = snap_positive(np.linalg.norm(problem.bend_rows @ start.loadings, axis=1))
        problem = replace(problem, scaling=replace(problem.scaling, bend_scale=sds))
    units = Units(data, response, problem.scaling, settings, start.counts)
    return make_inputs(units, problem, start, settings.noise, ground.values)
