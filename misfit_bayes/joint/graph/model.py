"""The joint model in PyMC. `models/` has the same model written plainly, with explicit scores."""

from collections.abc import Collection
from typing import NamedTuple

import pymc as pm
import pytensor
import pytensor.tensor as pt

from misfit_bayes.families.records import Array, GivenVisits, Own
from misfit_bayes.joint.graph.inputs import (
    DATA_PREFIX,
    Inputs,
    KernelInputs,
    LoadingInputs,
    Records,
    RegressionInputs,
    WeightInputs,
)
from misfit_bayes.kernel.codes import N_PREDICTORS
from misfit_bayes.kernel.ops import LogLikelihood, Predictors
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

    @property
    def slopes(self) -> Array:
        """The scores' effects on each linear predictor, flat."""
        return (self.beta.reshape((-1, self.loadings.shape[0], 1)) * self.loadings).sum(axis=1).ravel()

    def for_kernel(self, own: Own) -> Array:
        """In the order of `kernel.memory.Parameters`."""
        parts = [self.loadings.ravel(), self.mean, self.noise, self.shift, self.slopes, self.linear, own.dispersion]
        return pt.concatenate(parts)


def build_graph(inputs: Inputs) -> pm.Model:
    """The model that the sampler compiles: on the standardised scale, and with all the likelihood in one Potential."""
    family = inputs.family
    with pm.Model(model=None, check_bounds=False) as model:
        records = inputs.records.map(add_data)
        p = add_parameters(records)
        own = family.graph_variables(records.family, p.slopes)
        visits, outcome, normaliser = weighted_visits(records, p), records.outcome, records.normaliser

        if family.one_pass:
            y, offset = family.graph_outcome(records.family, own, outcome.y)
            total = LogLikelihood()(*visits, p.for_kernel(own), y, outcome.offset + offset)[0][0]
        else:
            rows = Predictors()(*visits, p.for_kernel(own)).reshape((-1, outcome.y.size))
            given = given_visits(rows[1:], outcome.y, outcome.offset, visits.sizes, outcome.nodes)
            total = rows[0].sum() + family.graph_log_likelihood(records.family, own, given).sum()

        total += family.graph_rest(records.family, own) + normaliser.constant[0]
        total -= (normaliser.visit_counts * pt.log(p.noise)).sum()
        if p.weights is not None:
            total += pt.log(p.weights).sum() / 2
        pm.Potential("likelihood", total)
    return model


def add_data(name: str, array: Array) -> Array:
    """pm.Data would refuse the NaN that marks a missing outcome, and narrow the integers."""
    variable = pytensor.shared(array, name=DATA_PREFIX + name)
    pm.modelcontext(None).register_data_var(variable)
    return variable


def add_parameters(records: Records, lacking: Collection[str] = ()) -> Parameters:
    """All but the family's own. Variables in `lacking` are left out; they must be of size zero."""
    curves, regression = records.curves, records.regression
    loadings = _loadings(records.loadings)
    mean = pm.Normal("mean_coefficients", 0, curves.mean_sd)
    noise = pm.HalfNormal("noise", curves.noise_scale)
    shift = pt.zeros(0) if "score_shift" in lacking else pm.Normal("score_shift", 0, curves.shift_sd)
    beta = _beta(regression, with_detail="beta_detail_scale" not in lacking)
    linear = pm.Normal("linear_coefficients", regression.linear_mean, regression.linear_sd)
    weights = None
    if isinstance(records.weights, WeightInputs):
        weights = pm.Gamma("visit_weights", records.weights.weight_shape, records.weights.weight_shape)
    return Parameters(loadings, mean, noise, shift, beta, linear, weights)


def weighted_visits(records: Records, p: Parameters) -> KernelInputs:
    if not isinstance(records.weights, WeightInputs):
        return records.visits
    scale = pt.zeros_like(records.visits.scale)[records.weights.visit_position].set(pt.sqrt(p.weights))
    return records.visits._replace(scale=scale)


def given_visits(moments: Array, y: Array, offset: Array, sizes: Array, nodes: Array) -> GivenVisits:
    """From rows of the predictors' means and covariances."""
    n_predictors = sizes[N_PREDICTORS]
    return GivenVisits(y, moments[:n_predictors] + offset, moments[n_predictors:], sizes, nodes)


def drawn_variables(model: pm.Model, inputs: Inputs) -> dict[str, Array]:
    """What `Inputs.unpack` needs, from a model that `add_parameters` built."""
    record = LoadingInputs(*(model[DATA_PREFIX + name] for name in LoadingInputs._fields))
    variables = {name: model.named_vars.get(name, pt.zeros(0)) for name in inputs.drawn}
    return variables | {"loadings": _loading_matrix(record, model["loading_pivots"], model["loading_entries"])}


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
    return _loading_matrix(inputs, pivots, entries)


def _loading_matrix(inputs: LoadingInputs, pivots: Array, entries: Array) -> Array:
    flat = pt.concatenate([pt.zeros(1), pivots, entries])[inputs.loading_index]
    return flat.reshape((inputs.row_curve.size, inputs.pivot_rows.size))


def _beta(inputs: RegressionInputs, with_detail: bool) -> Array:
    scales = [pm.HalfNormal("beta_scale", inputs.beta_scale_sd)]
    if with_detail:
        scales.append(pm.HalfNormal("beta_detail_scale", inputs.beta_detail_sd))
    sd = pt.concatenate(scales)[inputs.beta_group] * inputs.beta_shape
    return centred_normal("beta_coefficients", 0, sd, inputs.beta_information, inputs.beta_pull)
