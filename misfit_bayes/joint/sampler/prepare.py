"""Gather what the graph reads, and the point at which sampling starts."""

from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.families.records import NoInputs, OutcomeStart
from misfit_bayes.joint.graph.inputs import (
    CurveInputs,
    Inputs,
    KernelInputs,
    LoadingInputs,
    NormaliserInputs,
    OutcomeInputs,
    Records,
    RegressionInputs,
    WeightInputs,
)
from misfit_bayes.joint.sampler.start import Start
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.priors import Priors


def _centring(estimate: np.ndarray, information: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information and pull of a Gaussian likelihood that, with this prior sd, puts the posterior at `estimate`."""
    return information, estimate * (information + sd**-2.0)


def _loading_inputs(problem: Problem, priors: Priors, start: Start) -> LoadingInputs:
    order, n_components = problem.roughness_order, start.n_components
    row_sd = priors.loading_sd(order, priors.decay_mean, n_components)
    diagonal = (start.pivots, np.arange(n_components))
    free = np.ones(start.loadings.shape, dtype=bool)
    free[start.pivots] = np.tri(n_components, k=-1, dtype=bool)
    free_rows = np.nonzero(free)[0]
    index = np.zeros(free.shape, dtype=np.int64)
    index[diagonal] = 1 + np.arange(n_components)
    index[free] = 1 + n_components + np.arange(free.sum())
    pivots = _centring(start.loadings[diagonal], start.loading_information[diagonal], row_sd[start.pivots])
    entries = _centring(start.loadings[free], start.loading_information[free], row_sd[free_rows])
    return LoadingInputs(
        row_curve=np.repeat(np.arange(problem.n_curves), problem.n_basis),
        row_log_order=np.log(order),
        row_scale=priors.loading_sd(order, 0.0, n_components),
        decay_mean=np.full(problem.n_curves, priors.decay_mean),
        decay_sd=np.full(problem.n_curves, priors.decay_sd),
        pivot_rows=start.pivots,
        pivot_df=np.arange(n_components, 0.0, -1),
        pivot_information=pivots[0],
        pivot_pull=pivots[1],
        entry_rows=free_rows,
        entry_information=entries[0],
        entry_pull=entries[1],
        loading_index=index,
    )


class _RoughRegression(NamedTuple):
    """Each array is (predictor, term), with the intercept and the covariates before beta's rows."""

    coefficients: np.ndarray
    information: np.ndarray
    prior_sd: np.ndarray
    dispersion: Any


def _rough_regression(problem: Problem, priors: Priors, curves: np.ndarray) -> _RoughRegression:
    """For each linear predictor, a penalised regression on the curves predicted from the visits."""
    family, order, levels = problem.family, problem.roughness_order, problem.outcome_scaling.baseline_level
    beta_sd = priors.beta_scales(problem.n_curves)[priors.beta_groups(order)] / 2 * priors.beta_shape(order)
    sd = np.r_[priors.linear_sd(problem.covariates.shape[1]), beta_sd]
    coefficients, diagonals = np.zeros((2, len(levels), len(sd)))
    for predictor, (y, offset) in enumerate(family.start_outcomes(problem)):
        seen = ~np.isnan(y)
        design, y, offset = np.hstack([problem.design, curves])[seen], y[seen], offset[seen] + levels[predictor]
        estimate = np.zeros(len(sd))
        for _ in range(8):
            eta = design @ estimate + offset
            dispersion, slope, bend = family.start_terms(y, eta, problem.outcome_scaling)
            information = (design.T * -bend) @ design
            step = np.linalg.solve(information + np.diag(sd**-2.0), design.T @ slope - estimate / sd**2)
            estimate += step / max(1.0, float(np.quantile(np.abs(design @ step), 0.99)) / 2)
        coefficients[predictor], diagonals[predictor] = estimate, np.diag(information)
    coefficients[:, 0] += levels
    return _RoughRegression(coefficients, diagonals, np.tile(sd, (len(levels), 1)), dispersion)


def _regression_inputs(problem: Problem, priors: Priors, rough: _RoughRegression) -> RegressionInputs:
    order, scales, n_linear = problem.roughness_order, priors.beta_scales(problem.n_curves), problem.design.shape[1]
    beta = np.s_[:, n_linear:]
    information, pull = _centring(rough.coefficients[beta], rough.information[beta], rough.prior_sd[beta])
    linear_mean = np.zeros((problem.n_predictors, n_linear))
    linear_mean[:, 0] = problem.outcome_scaling.baseline_level
    return RegressionInputs(
        beta_scale_sd=scales[: problem.n_curves],
        beta_detail_sd=scales[problem.n_curves :],
        beta_group=np.tile(priors.beta_groups(order), problem.n_predictors),
        beta_shape=np.tile(priors.beta_shape(order), problem.n_predictors),
        beta_information=information,
        beta_pull=pull,
        linear_mean=linear_mean,
        linear_sd=rough.prior_sd[:, :n_linear],
    )


def _kernel_inputs(problem: Problem, n_components: int, weighted: bool) -> KernelInputs:
    blocks, spans = problem.blocks, np.tile([0, n_components], (problem.n_curves, 1))
    sizes = blocks.sizes(spans, problem.family.kernel_code, problem.n_predictors, weighted)
    return KernelInputs(sizes, blocks.edges, blocks.basis, blocks.value, blocks.scale, blocks.covariates)


def _normaliser_inputs(problem: Problem) -> NormaliserInputs:
    constant = -0.5 * np.log(2 * np.pi) * len(problem.value)
    constant += problem.family.fixed_log_likelihood(problem.y[~np.isnan(problem.y)])
    return NormaliserInputs(problem.counts.sum(axis=0).astype(float), constant)


def _flat(name: str, array: np.ndarray | float) -> np.ndarray:
    return np.asarray(array, dtype=np.int64 if np.asarray(array).dtype.kind == "i" else float).ravel()


def make_inputs(problem: Problem, priors: Priors, start: Start, noise: str) -> Inputs:
    """Gather the data, the priors and the start."""
    family, weighted = problem.family, noise == "student_t"
    shift = np.zeros((1, problem.covariates.shape[1], start.n_components))
    given = problem.blocks.condition(
        start.loadings[None], start.mean[None], start.noise_sd[None], shift, start.weights[None]
    )
    rough = _rough_regression(problem, priors, given.mean[0] @ start.loadings.T)
    score_covariance = np.einsum("nik,njk->ij", given.root[0], given.root[0]) / problem.n_subjects

    loadings = _loading_inputs(problem, priors, start)
    noise_scale = np.full(problem.n_curves, priors.noise_scale)
    curves = CurveInputs(problem.mean_sd(priors), noise_scale, np.full(shift.size, priors.shift_sd))
    regression = _regression_inputs(problem, priors, rough)
    own, own_point = family.graph_inputs(problem, priors, OutcomeStart(rough.dispersion, score_covariance))
    point = {
        "decay": loadings.decay_mean,
        "loading_pivots": np.zeros(start.n_components),
        "loading_entries": np.zeros(len(loadings.entry_rows)),
        "mean_coefficients": start.mean,
        "noise": np.log(start.noise_sd),
        "score_shift": shift,
        "beta_scale": np.log(regression.beta_scale_sd / 2),
        "beta_detail_scale": np.log(regression.beta_detail_sd / 2),
        "beta_coefficients": np.zeros(regression.beta_pull.size),
        "linear_coefficients": rough.coefficients[:, : problem.design.shape[1]],
        **own_point,
    }

    weights: WeightInputs | NoInputs = NoInputs()
    if weighted:
        weights = WeightInputs(np.full(len(problem.value), priors.noise_df / 2), problem.blocks.position)
        point["visit_weights"] = np.log(start.weights)
    visits = _kernel_inputs(problem, start.n_components, weighted)
    outcome = OutcomeInputs(
        pad(problem.y, np.nan), pad(problem.offset), family.integration_rule(problem.n_predictors, 1)
    )
    records = Records(loadings, curves, regression, own, weights, visits, outcome, _normaliser_inputs(problem))
    return Inputs(family, noise, records.map(_flat), {name: np.ravel(value) for name, value in point.items()})
