"""The joint model in PyMC. `models/` has the same model written plainly, with explicit scores."""

from typing import NamedTuple

import pymc as pm
import pytensor
import pytensor.tensor as pt

from misfit_bayes.families.base import Family
from misfit_bayes.families.records import Array
from misfit_bayes.joint.graph.inputs import (
    ExplicitInputs,
    Inputs,
    KernelInputs,
    LoadingInputs,
    NormaliserInputs,
    Records,
    RegressionInputs,
    WeightInputs,
)
from misfit_bayes.joint.graph.op import KernelParameters, collapsed_log_likelihood
from misfit_bayes.transforms import centred_chi, centred_normal


class Parameters(NamedTuple):
    """All flat but `loadings`, (row, component). `weights` multiply the visits' precisions, for Student-t noise."""

    loadings: Array
    mean: Array
    noise: Array
    shift: Array
    beta: Array
    linear: Array
    weights: Array | None


def build_graph(inputs: Inputs, keep_empty: bool = False) -> pm.Model:
    """The model on the standardised scale.

    With `keep_empty`, variables of size zero stay in, so that the graph suits any other data too.
    """
    with pm.Model(check_bounds=False) as model:
        records = inputs.records.map(_data)
        curves, regression = records.curves, records.regression

        loadings = _loadings(records.loadings)
        mean = pm.Normal("mean_coefficients", 0, curves.mean_sd)
        noise = pm.HalfNormal("noise", curves.noise_scale)
        shift = curves.shift_sd
        if keep_empty or inputs.records.curves.shift_sd.size:
            shift = pm.Normal("score_shift", 0, curves.shift_sd)

        beta = _beta(regression, keep_empty or inputs.records.regression.beta_detail_sd.size > 0)
        linear = pm.Normal("linear_coefficients", regression.linear_mean, regression.linear_sd)

        weights = None
        if isinstance(records.weights, WeightInputs):
            weights = pm.Gamma("visit_weights", records.weights.weight_shape, records.weights.weight_shape)

        parameters = Parameters(loadings, mean, noise, shift, beta, linear, weights)
        likelihood = _explicit if isinstance(records.visits, ExplicitInputs) else _collapsed
        pm.Potential("likelihood", likelihood(inputs.family, records, parameters))
    return model


def _data(name: str, array: Array) -> Array:
    """pm.Data would refuse the NaN that marks a missing outcome, and narrow the integers."""
    variable = pytensor.shared(array, name=name)
    pm.modelcontext(None).register_data_var(variable)
    return variable


def _loadings(inputs: LoadingInputs) -> Array:
    """A (row, component) matrix L for which L L' is distributed as if its entries were independent Normals.

    Only L L' matters, so the rotation is fixed by making some rows triangular. By Bartlett's
    decomposition, chi-distributed diagonal entries then keep the prior as it was.
    """
    decay = pm.Normal("decay", inputs.decay_mean, inputs.decay_sd)
    row_sd = inputs.row_scale * pt.exp(-decay[inputs.row_curve] * inputs.row_log_order)
    pivot_sd, entry_sd = row_sd[inputs.pivot_rows], row_sd[inputs.entry_rows]
    pivots = centred_chi("loading_pivots", inputs.pivot_df, pivot_sd, inputs.pivot_information, inputs.pivot_pull)
    entries = centred_normal("loading_entries", 0, entry_sd, inputs.entry_information, inputs.entry_pull)
    flat = pt.concatenate([pt.zeros(1), pivots, entries])[inputs.loading_index]
    return flat.reshape((inputs.row_curve.size, inputs.pivot_rows.size))


def _beta(inputs: RegressionInputs, with_detail: bool) -> Array:
    scales = [pm.HalfNormal("beta_scale", inputs.beta_scale_sd)]
    if with_detail:
        scales.append(pm.HalfNormal("beta_detail_scale", inputs.beta_detail_sd))
    sd = pt.concatenate(scales)[inputs.beta_group] * inputs.beta_shape
    return centred_normal("beta_coefficients", 0, sd, inputs.beta_information, inputs.beta_pull)


def _collapsed(family: Family, records: Records, p: Parameters) -> Array:
    """The log likelihood with the scores integrated out."""
    data, normaliser = records.visits, records.normaliser
    assert isinstance(data, KernelInputs) and isinstance(normaliser, NormaliserInputs)
    slopes = (p.loadings * p.beta[:, None]).sum(axis=0)
    dispersion, y, offset, rest = family.graph_terms(records.family, data.y, data.offset, slopes)
    data = data._replace(y=y, offset=offset)
    if isinstance(records.weights, WeightInputs):
        data = data._replace(scale=pt.zeros_like(data.scale)[records.weights.visit_position].set(pt.sqrt(p.weights)))
        rest += pt.log(p.weights).sum() / 2
    parameters = KernelParameters(p.loadings.ravel(), p.mean, p.noise, p.shift, slopes, p.linear, dispersion)
    value = collapsed_log_likelihood(data, parameters)
    return value + rest + normaliser.constant[0] - (normaliser.visit_counts * pt.log(p.noise)).sum()


def _explicit(family: Family, records: Records, p: Parameters) -> Array:
    """The log likelihood given the scores, which are sampled."""
    data = records.visits
    assert isinstance(data, ExplicitInputs)
    n_rows, n_components = records.loadings.row_curve.size, records.loadings.pivot_rows.size
    n_predictors = records.regression.beta_group.size // n_rows
    design = data.design.reshape((data.score_pull.size // n_components, -1))
    shift = pt.concatenate([pt.zeros(n_components), p.shift]).reshape((-1, n_components))  # None for the intercept.
    scores = centred_normal("scores", (design @ shift).ravel(), 1, data.score_information, data.score_pull)
    scores = scores.reshape((-1, n_components))

    basis = data.basis.reshape((-1, n_rows))
    fitted = basis @ p.mean + ((basis @ p.loadings) * scores[data.visit_subject]).sum(axis=1)
    sd = p.noise[data.visit_curve] / (1 if p.weights is None else pt.sqrt(p.weights))

    slopes = p.beta.reshape((n_predictors, n_rows)) @ p.loadings
    eta = design @ p.linear.reshape((n_predictors, -1)).T + scores @ slopes.T
    outcome = family.explicit_log_likelihood(records.family, eta)
    return pm.logp(pm.Normal.dist(fitted, sd), data.value).sum() + outcome
