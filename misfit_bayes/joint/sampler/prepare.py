"""Gather what the graph reads, and the point at which sampling starts."""

import numpy as np

from misfit_bayes.joint.graph.inputs import Inputs
from misfit_bayes.joint.sampler.start import Start
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.numerics.hazard import random_walk
from misfit_bayes.priors import Priors


def _centring(name: str, estimate: np.ndarray, information: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
    """The Gaussian likelihood that, with this prior sd, puts the posterior at `estimate`."""
    return {f"{name}_information": information, f"{name}_pull": estimate * (information + sd**-2.0)}


def _outcome_start(
    problem: Problem, priors: Priors, loadings: np.ndarray, scores: np.ndarray, y: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """A penalised regression on predicted curves: its coefficients, information, prior sd and dispersion."""
    seen, family = ~np.isnan(y), problem.family
    offset, order = problem.offset + level, problem.roughness_order
    if hazard := problem.scaling.hazard:
        y, offset = (part[0] for part in problem.outcome_terms(np.zeros((1, hazard.size))))
    design, y, offset = np.hstack([problem.design, scores @ loadings.T])[seen], y[seen], offset[seen]
    beta_sd = priors.beta_scales(problem.n_curves)[priors.beta_groups(order)] / 2 * priors.beta_shape(order)
    sd = np.r_[priors.linear_sd(problem.covariates.shape[1]), beta_sd]
    coefficients, dispersion = np.zeros(len(sd)), 1.0
    for _ in range(8):
        eta = design @ coefficients + offset
        if problem.family_name == "gaussian":
            dispersion = max(float(np.std(y - eta)), 0.05)
        _, slope, bend = family.terms(y, eta, dispersion)
        information = (design.T * -bend) @ design
        step = np.linalg.solve(information + np.diag(sd**-2.0), design.T @ slope - coefficients / sd**2)
        coefficients += step / max(1.0, float(np.quantile(np.abs(design @ step), 0.99)) / 2)
    coefficients[0] += level
    return coefficients, np.diag(information), sd, dispersion


def make_inputs(problem: Problem, priors: Priors, start: Start, noise: str) -> Inputs:
    """Gather the data, the priors and the start."""
    n_curves, n_covariates, n_components = problem.n_curves, problem.covariates.shape[1], start.n_components
    order, blocks = problem.roughness_order, problem.blocks
    row_curve = np.repeat(np.arange(n_curves), problem.n_basis)
    row_sd = priors.loading_sd(order, priors.decay_mean, n_components)
    diagonal = (start.pivots, np.arange(n_components))
    free = np.ones(start.loadings.shape, dtype=bool)
    free[start.pivots] = np.tri(n_components, k=-1, dtype=bool)
    free_rows = np.nonzero(free)[0]
    index = np.zeros(free.shape, dtype=np.int64)
    index[diagonal], index[free] = 1 + np.arange(n_components), 1 + n_components + np.arange(free.sum())

    shift = np.zeros((1, n_covariates, n_components))
    given = blocks.condition(start.loadings[None], start.mean[None], start.noise_sd[None], shift, start.weights[None])
    categorical = problem.family_name == "categorical"
    outcomes = [problem.y]
    if categorical:  # Each level against the first.
        outcomes = [
            np.select([problem.y == q + 1, problem.y == 0], [1.0, 0.0], np.nan) for q in range(problem.n_predictors)
        ]
    fits = [
        _outcome_start(problem, priors, start.loadings, given.mean[0], y, level)
        for y, level in zip(outcomes, problem.scaling.baseline_level, strict=True)
    ]
    coefficients, information, sd, dispersion = (np.array(part) for part in zip(*fits, strict=True))
    linear, beta = np.s_[:, : n_covariates + 1], np.s_[:, n_covariates + 1 :]
    linear_mean = np.zeros_like(sd[linear])
    linear_mean[:, 0] = problem.scaling.baseline_level

    arrays = {
        "row_curve": row_curve,
        "row_log_order": np.log(order),
        "row_scale": priors.loading_sd(order, 0.0, n_components),
        "decay_mean": np.full(n_curves, priors.decay_mean),
        "decay_sd": np.full(n_curves, priors.decay_sd),
        "pivot_rows": start.pivots,
        "pivot_df": np.arange(n_components, 0.0, -1),
        "entry_rows": free_rows,
        "loading_index": index,
        "mean_sd": problem.mean_sd(priors),
        "noise_scale": np.full(n_curves, priors.noise_scale),
        "shift_sd": np.full(n_covariates * n_components, priors.shift_sd),
        "beta_scale_sd": priors.beta_scales(n_curves)[:n_curves],
        "beta_detail_sd": priors.beta_scales(n_curves)[n_curves:],
        "beta_group": np.tile(priors.beta_groups(order), problem.n_predictors),
        "beta_shape": np.tile(priors.beta_shape(order), problem.n_predictors),
        "linear_mean": linear_mean,
        "linear_sd": sd[linear],
        **_centring("pivot", start.loadings[diagonal], start.loading_information[diagonal], row_sd[start.pivots]),
        **_centring("entry", start.loadings[free], start.loading_information[free], row_sd[free_rows]),
        **_centring("beta", coefficients[beta], information[beta], sd[beta]),
    }
    point = {
        "decay": arrays["decay_mean"],
        "loading_pivots": np.zeros(n_components),
        "loading_entries": np.zeros(len(free_rows)),
        "mean_coefficients": start.mean,
        "noise": np.log(start.noise_sd),
        "score_shift": shift,
        "beta_scale": np.log(arrays["beta_scale_sd"] / 2),
        "beta_detail_scale": np.log(arrays["beta_detail_sd"] / 2),
        "beta_coefficients": np.zeros_like(sd[beta]),
        "linear_coefficients": coefficients[linear],
    }
    if problem.family_name == "gaussian":
        arrays["outcome_scale"] = np.array([priors.outcome_scale])
        arrays["score_covariance"] = np.einsum("nik,njk->ij", given.root[0], given.root[0]) / problem.n_subjects
        arrays["variance_unit"] = 2 * dispersion**2 / np.sqrt(np.count_nonzero(~np.isnan(problem.y)))
        point["dispersion"] = dispersion**2 / arrays["variance_unit"]
    elif problem.family.dispersion_name:
        arrays |= {
            "log_shape_mean": np.array([priors.log_shape_mean]),
            "log_shape_sd": np.array([priors.log_shape_sd]),
        }
        arrays["outcome_values"], arrays["outcome_counts"] = np.unique(
            problem.y[~np.isnan(problem.y)], return_counts=True
        )
        arrays["outcome_counts"] = arrays["outcome_counts"].astype(float)
        point["dispersion"] = np.log(dispersion)
    elif problem.scaling.hazard:
        size, events, (whole, last) = problem.scaling.hazard.size, np.flatnonzero(problem.y == 1), problem.exposures
        arrays |= {"event_rows": events, "last_exposure": last[events].T, "whole_exposure": pad(whole, 1.0).T}
        arrays |= {"baseline_walk": random_walk(size), "baseline_sd": np.full(size - 1, priors.baseline_sd)}
        point["baseline_steps"] = np.zeros(size - 1)
    if noise == "student_t":
        arrays["weight_shape"] = np.full(len(problem.value), priors.noise_df / 2)
        point["visit_weights"] = np.log(start.weights)
    if categorical:
        seen = np.flatnonzero(~np.isnan(problem.y))
        variance = (given.root[0] ** 2).sum(axis=2)
        arrays |= _centring("score", given.mean[0], np.maximum(1 / variance - 1, 0), np.ones(1))
        arrays |= {"visit_subject": problem.subject, "visit_curve": problem.curve, "value": problem.value}
        arrays |= {"basis": np.einsum("vc,vk->vck", np.eye(n_curves)[problem.curve], problem.basis)}
        arrays |= {"design": problem.design, "seen": seen}
        arrays["indicators"] = np.eye(problem.n_predictors + 1)[problem.y[seen].astype(int), 1:]
        point["scores"] = np.zeros_like(variance)
    else:
        arrays |= {
            "sizes": blocks.sizes(n_components, problem.family.code, noise == "student_t"),
            "edges": blocks.edges,
        }
        arrays |= {
            "basis": blocks.basis,
            "value": blocks.value,
            "scale": blocks.scale,
            "covariates": blocks.covariates,
        }
        arrays |= {"y": pad(problem.y, np.nan), "offset": pad(problem.offset)}
        arrays["visit_counts"] = problem.counts.sum(axis=0).astype(float)
        arrays["constant"] = np.array([_constant(problem)])
        if noise == "student_t":
            arrays["visit_position"] = blocks.position
    flat = {name: np.asarray(a, dtype=np.int64 if a.dtype.kind == "i" else float).ravel() for name, a in arrays.items()}
    return Inputs(problem.family_name, noise, flat, {name: np.ravel(value) for name, value in point.items()})


def _constant(problem: Problem) -> float:
    """The log likelihood's terms that hold no parameter."""
    total = -0.5 * np.log(2 * np.pi) * len(problem.value)
    if problem.family_name in ("gaussian", "poisson"):
        y = problem.y[~np.isnan(problem.y)]
        total += np.broadcast_to(problem.family.constant(y, 1.0), y.shape).sum()
    return total
