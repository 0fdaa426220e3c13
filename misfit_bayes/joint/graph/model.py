"""The joint model in PyMC. `models/` has the same model written plainly, with explicit scores."""

from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt

from misfit_bayes.joint.graph.inputs import Inputs
from misfit_bayes.joint.graph.op import CollapsedLogLikelihood
from misfit_bayes.joint.graph.transforms import (
    centred_chi,
    centred_normal,
    residual_sd,
)


def _loadings(d: dict[str, Any]) -> Any:
    """A (row, component) matrix L for which L L' is distributed as if its entries were independent Normals.

    Only L L' matters, so the rotation is fixed by making some rows triangular. By Bartlett's
    decomposition, chi-distributed diagonal entries then keep the prior as it was.
    """
    decay = pm.Normal("decay", d["decay_mean"], d["decay_sd"])
    row_sd = d["row_scale"] * pt.exp(-decay[d["row_curve"]] * d["row_log_order"])
    pivots = centred_chi("loading_pivots", "pivot", d["pivot_df"], row_sd[d["pivot_rows"]], d)
    entries = centred_normal("loading_entries", "entry", 0, row_sd[d["entry_rows"]], d)
    flat = pt.concatenate([pt.zeros(1), pivots, entries])[d["loading_index"]]
    return flat.reshape((d["row_curve"].size, d["pivot_rows"].size))


def _outcome_terms(family: str, slopes: Any, d: dict[str, Any]) -> tuple[Any, Any, Any, Any]:
    """A family's dispersion, y and offset, and the terms of its log likelihood that are free of eta."""
    if family == "gaussian":
        return residual_sd(slopes, d), d["y"], d["offset"], 0
    if family in ("gamma", "negative_binomial"):
        dispersion = pm.LogNormal("dispersion", d["log_shape_mean"], d["log_shape_sd"])
        shape, y, counts = dispersion[0], d["outcome_values"], d["outcome_counts"]
        own = (shape - 1) * pt.log(y) if family == "gamma" else pt.gammaln(y + shape) - pt.gammaln(y + 1)
        return (
            dispersion,
            d["y"],
            d["offset"],
            (counts * own).sum() + counts.sum() * (shape * pt.log(shape) - pt.gammaln(shape)),
        )
    if family == "survival":
        steps = pm.Normal("baseline_steps", 0, d["baseline_sd"])
        size = d["baseline_sd"].size + 1
        baseline = pt.exp(d["baseline_walk"].reshape((size, size - 1)) @ steps)
        cumulative = baseline @ d["whole_exposure"].reshape((size, -1))
        share = baseline @ d["last_exposure"].reshape((size, -1)) / cumulative[d["event_rows"]]
        return pt.ones(1), d["y"][d["event_rows"]].set(share), pt.log(cumulative), 0
    return pt.ones(1), d["y"], d["offset"], 0


def _collapsed(family: str, d: dict[str, Any], p: dict[str, Any], weights: Any) -> Any:
    slopes = (p["loadings"] * p["beta"][:, None]).sum(axis=0)
    dispersion, y, offset, rest = _outcome_terms(family, slopes, d)
    scale = d["scale"]
    if weights is not None:
        scale = pt.zeros_like(scale)[d["visit_position"]].set(pt.sqrt(weights))
        rest += pt.log(weights).sum() / 2
    value = CollapsedLogLikelihood()(
        d["sizes"], d["edges"], d["basis"], d["value"], scale, d["covariates"], y, offset,
        p["loadings"].ravel(), p["mean"], p["noise"], p["shift"], slopes, p["linear"], dispersion,
    )[0]  # fmt: skip
    return value + rest + d["constant"][0] - (d["visit_counts"] * pt.log(p["noise"])).sum()


def _categorical(d: dict[str, Any], p: dict[str, Any], weights: Any) -> Any:
    """With several linear predictors the integral has several dimensions, so the scores stay explicit."""
    loadings, n_rows, n_components = p["loadings"], d["row_curve"].size, d["pivot_rows"].size
    n_predictors = d["beta_group"].size // n_rows
    design = d["design"].reshape((d["score_pull"].size // n_components, -1))
    shift = pt.concatenate([pt.zeros(n_components), p["shift"]]).reshape((-1, n_components))
    scores = centred_normal("scores", "score", (design @ shift).ravel(), 1, d).reshape((-1, n_components))
    basis = d["basis"].reshape((-1, n_rows))
    fitted = basis @ p["mean"] + ((basis @ loadings) * scores[d["visit_subject"]]).sum(axis=1)
    sd = p["noise"][d["visit_curve"]] / (1 if weights is None else pt.sqrt(weights))
    slopes = p["beta"].reshape((n_predictors, n_rows)) @ loadings
    eta = (design @ p["linear"].reshape((n_predictors, -1)).T + scores @ slopes.T)[d["seen"]]
    outcome = (d["indicators"] * eta.ravel()).sum() - pt.softplus(pt.logsumexp(eta, axis=1)).sum()
    return pm.logp(pm.Normal.dist(fitted, sd), d["value"]).sum() + outcome


def build_graph(inputs: Inputs, keep_empty: bool = False) -> pm.Model:
    """The model on the standardised scale.

    With `keep_empty`, variables of size zero stay in, so that the graph suits any other data too.
    """
    with pm.Model(check_bounds=False) as model:
        # pm.Data would refuse the NaN that marks a missing outcome, and narrow the integers.
        d = {name: pytensor.shared(array, name=name) for name, array in inputs.arrays.items()}
        for variable in d.values():
            model.register_data_var(variable)
        p = {"loadings": _loadings(d), "shift": d["shift_sd"]}
        p["mean"] = pm.Normal("mean_coefficients", 0, d["mean_sd"])
        p["noise"] = pm.HalfNormal("noise", d["noise_scale"])
        if keep_empty or inputs.arrays["shift_sd"].size:
            p["shift"] = pm.Normal("score_shift", 0, d["shift_sd"])
        scales = [pm.HalfNormal("beta_scale", d["beta_scale_sd"])]
        if keep_empty or inputs.arrays["beta_detail_sd"].size:
            scales.append(pm.HalfNormal("beta_detail_scale", d["beta_detail_sd"]))
        beta_sd = pt.concatenate(scales)[d["beta_group"]] * d["beta_shape"]
        p["beta"] = centred_normal("beta_coefficients", "beta", 0, beta_sd, d)
        p["linear"] = pm.Normal("linear_coefficients", d["linear_mean"], d["linear_sd"])
        weights = None
        if inputs.noise == "student_t":
            weights = pm.Gamma("visit_weights", d["weight_shape"], d["weight_shape"])
        if inputs.family == "categorical":
            pm.Potential("likelihood", _categorical(d, p, weights))
        else:
            pm.Potential("likelihood", _collapsed(inputs.family, d, p, weights))
    return model
