"""Gather what the graph reads, and the point at which sampling starts."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.families.records import NoInputs, OutcomeStart
from misfit_bayes.joint.graph.inputs import (
    WEIGHT_STRETCH,
    CurveInputs,
    GapInputs,
    GroupInputs,
    Inputs,
    LoadingInputs,
    OutcomeInputs,
    Records,
    RegressionInputs,
    WeightInputs,
)
from misfit_bayes.joint.sampler.layout import gap_inputs, lay_out
from misfit_bayes.joint.sampler.start import SPARE_DF, Start
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.priors import Priors
from misfit_bayes.shapes import BetaPrior


def _centring(estimate: np.ndarray, information: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information and pull of a Gaussian likelihood that, with this prior sd, puts the posterior at `estimate`."""
    return information, estimate * (information + sd**-2.0)


def _own_scores(problem: Problem, start: Start) -> np.ndarray:
    """Whether each row loads on each score."""
    curve = np.repeat(np.arange(problem.n_curves), problem.n_basis)
    return (curve[:, None] == curve[start.pivots]) | (start.counts is None)


def _loading_inputs(problem: Problem, priors: Priors, start: Start) -> LoadingInputs:
    order, n_components, free = problem.roughness_order, start.n_components, _own_scores(problem, start)
    df = n_components if start.counts is None else n_components + SPARE_DF
    row_df = free.sum(axis=1)  # Over how many entries a row's variance is spread.
    row_df[start.pivots] = df
    row_sd = priors.loading_sd(order, priors.decay_mean, row_df)
    diagonal = (start.pivots, np.arange(n_components))
    free[start.pivots] = np.tri(n_components, k=-1, dtype=bool)
    free_rows = np.nonzero(free)[0]
    index = np.zeros(free.shape, dtype=np.int64)
    index[diagonal] = 1 + np.arange(n_components)
    index[free] = 1 + n_components + np.arange(free.sum())
    pivots = _centring(start.free[diagonal], start.loading_information[diagonal], row_sd[start.pivots])
    entries = _centring(start.free[free], start.loading_information[free], row_sd[free_rows])
    return LoadingInputs(
        row_curve=np.repeat(np.arange(problem.n_curves), problem.n_basis),
        row_log_order=np.log(order),
        row_scale=priors.loading_sd(order, 0.0, row_df),
        decay_mean=np.full(problem.n_curves, priors.decay_mean),
        decay_sd=np.full(problem.n_curves, priors.decay_sd),
        decay_floor=np.full(problem.n_curves, priors.decay_floor),
        pivot_rows=start.pivots,
        pivot_df=df - np.arange(n_components, dtype=float),
        pivot_information=pivots[0],
        pivot_pull=pivots[1],
        entry_rows=free_rows,
        entry_information=entries[0],
        entry_pull=entries[1],
        loading_index=index,
    )


def _group_inputs(problem: Problem, start: Start) -> tuple[GroupInputs | NoInputs, np.ndarray]:
    """With each curve's first score in the kernel, and its number of scores."""
    if start.counts is None:
        return NoInputs(), np.tile([0, start.n_components], (problem.n_curves, 1))
    # Each row's own scores come first; the kernel does not read the rest.
    columns = np.argsort(~_own_scores(problem, start), axis=1, kind="stable")[:, : max(start.counts)]
    index = columns + start.n_components * np.arange(len(columns))[:, None]
    spans = np.column_stack([np.cumsum(start.counts) - start.counts, start.counts])
    curve = start.pivots // problem.n_basis
    return GroupInputs(curve, np.argsort(curve, kind="stable"), index), spans


def _curve_inputs(problem: Problem, priors: Priors, start: Start, scores: np.ndarray) -> CurveInputs:
    information = start.loadings.T @ start.mean_information  # On a covariate's effect on the scores.
    whitening = np.linalg.inv(np.linalg.cholesky((information + information.T) / 2 + 1e-6 * np.eye(len(information)))).T
    return CurveInputs(
        mean_sd=problem.mean_sd(priors),
        noise_chi=np.full(problem.n_curves, priors.noise_chi),
        noise_scale=np.full(problem.n_curves, priors.noise_scale),
        noise_usual=start.noise_sd**2,
        noise_unit=start.noise_information**-0.5,
        shift_sd=np.full(start.n_components, priors.shift_sd),
        shift_root=start.mean_information @ whitening,
        shift_pull=problem.n_subjects * np.linalg.lstsq(problem.design, scores)[0][1:] @ whitening,
    )


class _RoughRegression(NamedTuple):
    """`linear` is (predictor, 1 + covariate). The likelihood of each predictor's slopes c on the scores is about
    exp(pull @ c - c @ information @ c / 2), with one `information` for all."""

    linear: np.ndarray
    information: np.ndarray
    pull: np.ndarray
    dispersion: Any


def _rough_regression(
    problem: Problem, priors: Priors, beta: BetaPrior, scores: np.ndarray, loadings: np.ndarray
) -> _RoughRegression:
    """For each linear predictor, a penalised regression on the scores predicted from the visits."""
    family, levels = problem.family, problem.outcome_scaling.baseline_level
    slope_root = loadings.T @ beta.root(priors.beta_scales(problem.n_curves) / 2)
    slope_covariance = slope_root @ slope_root.T + 1e-8 * np.eye(scores.shape[1])
    penalty = block_diag(
        np.diag(priors.linear_sd(problem.covariates.shape[1]) ** -2.0), np.linalg.inv(slope_covariance)
    )
    n_linear, linear, informations, pulls = problem.design.shape[1], [], [], []
    for level, (y, offset) in zip(levels, family.start_outcomes(problem), strict=True):
        seen = ~np.isnan(y)
        design, offset = np.hstack([problem.design, scores])[seen], offset[seen] + level
        subjects = problem.outcomes(seen)._replace(y=y[seen])
        estimate = np.zeros(len(penalty))
        for _ in range(8):
            dispersion, slope, bend = family.start_terms(subjects, design @ estimate + offset)
            information = (design.T * -bend) @ design
            step = np.linalg.solve(information + penalty, design.T @ slope - penalty @ estimate)
            estimate += step / max(1.0, float(np.quantile(np.abs(design @ step), 0.99)) / 2)
        linear.append(estimate[:n_linear] + level * np.eye(n_linear)[0])
        informations.append(information[n_linear:, n_linear:])
        pulls.append(estimate[n_linear:])
    information = np.mean(informations, axis=0) + 1e-8 * np.eye(scores.shape[1])
    return _RoughRegression(
        np.array(linear), information, pulls @ (information + penalty[n_linear:, n_linear:]), dispersion
    )


def _regression_inputs(problem: Problem, priors: Priors, beta: BetaPrior, rough: _RoughRegression) -> RegressionInputs:
    scales = priors.beta_scales(problem.n_curves)
    linear_mean, root = np.zeros(rough.linear.shape), np.linalg.cholesky(rough.information)
    linear_mean[:, 0] = problem.outcome_scaling.baseline_level
    return RegressionInputs(
        beta_scale_sd=scales[: problem.n_curves],
        beta_detail_sd=scales[problem.n_curves :],
        beta_span=beta.span,
        beta_group=beta.group,
        beta_sd=beta.sd,
        slope_root=root,
        slope_pull=np.linalg.solve(root, rough.pull.T).T,
        linear_mean=linear_mean,
        linear_sd=np.tile(priors.linear_sd(problem.covariates.shape[1]), problem.n_predictors),
    )


def _flat(name: str, array: np.ndarray | float) -> np.ndarray:
    return np.asarray(array, dtype=np.int64 if np.asarray(array).dtype.kind == "i" else float).ravel()


def make_inputs(
    problem: Problem, priors: Priors, beta: BetaPrior, start: Start, noise: str, reduce: bool = True
) -> Inputs:
    """Gather the data, the priors and the start. `reduce` shortens long records, which mixes their visits."""
    family, weighted = problem.family, noise == "student_t"
    shift = np.zeros((1, problem.covariates.shape[1], start.n_components))
    given = problem.blocks.condition(
        start.loadings[None], start.mean[None], start.noise_sd[None], shift, start.weights[None]
    )
    rough = _rough_regression(problem, priors, beta, given.mean[0], start.loadings)
    score_covariance = np.einsum("nik,njk->ij", given.root[0], given.root[0]) / problem.n_subjects

    loadings = _loading_inputs(problem, priors, start)
    groups, spans = _group_inputs(problem, start)
    regression = _regression_inputs(problem, priors, beta, rough)
    cases, gaps = problem.outcomes(problem.case_subjects), gap_inputs(problem, priors, spans)
    own, own_point = family.graph_inputs(cases, priors, OutcomeStart(rough.dispersion, score_covariance))
    point = {
        "decay": loadings.decay_mean,
        "loading_pivots": np.zeros(start.n_components),
        "loading_entries": np.zeros(len(loadings.entry_rows)),
        "mean_coefficients": start.mean,
        "noise": np.zeros(problem.n_curves),
        "score_shift": shift,
        "beta_scale": np.log(regression.beta_scale_sd / 2),
        "beta_detail_scale": np.log(regression.beta_detail_sd / 2),
        "beta_coefficients": np.zeros((problem.n_predictors, len(start.mean))),
        "linear_coefficients": rough.linear,
        **own_point,
    }

    if isinstance(gaps, GapInputs):
        point |= {"covariate_slopes": 0 * gaps.slope_sd, "covariate_sd": 0 * gaps.amount_sd}
    layout = lay_out(problem, spans, weighted, reduce)
    weights: WeightInputs | NoInputs = NoInputs()
    if weighted:
        weights = WeightInputs(priors.noise_df / 2, len(problem.value), layout.position, layout.source)
        root = WEIGHT_STRETCH * np.cbrt(start.weights)
        point["visit_weights"] = root - 1 / (4 * root)
    outcome = OutcomeInputs(pad(cases.y, np.nan), pad(cases.offset), family.integration_rule(problem.n_predictors, 1))
    records = Records(
        loadings,
        groups,
        _curve_inputs(problem, priors, start, given.mean[0]),
        regression,
        own,
        weights,
        gaps,
        layout.visits,
        outcome,
        layout.normaliser,
    )
    point = {name: np.ravel(value) for name, value in point.items()}
    return Inputs(family, noise, records.map(_flat), point, (layout.position, layout.source))
