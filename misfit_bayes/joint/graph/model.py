"""The joint model in PyMC. `models/` has the same model written plainly, with explicit scores."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from misfit_bayes.families.base import Family
from misfit_bayes.families.records import Array, GivenVisits, Own
from misfit_bayes.joint.graph.covariates import CovariateModel, add_covariate_model, sum_over_cases
from misfit_bayes.joint.graph.inputs import (
    DATA_PREFIX,
    WEIGHT_STRETCH,
    GapInputs,
    Inputs,
    KernelInputs,
    Records,
    RegressionInputs,
    WeightInputs,
)
from misfit_bayes.joint.graph.loadings import Loadings, add_loadings, arrange
from misfit_bayes.kernel.codes import N_PREDICTORS
from misfit_bayes.kernel.ops import LogLikelihood, Predictors
from misfit_bayes.kernel.weights import Weigh
from misfit_bayes.transforms import projected_normal, residual_sd


class Parameters(NamedTuple):
    """All flat but `loadings`."""

    loadings: Loadings
    mean: Array
    noise: Array
    shift: Array
    beta: Array
    linear: Array
    covariates: CovariateModel | None

    @property
    def slopes(self) -> Array:
        """The scores' effects on each linear predictor, flat."""
        whole = self.loadings.whole
        return (self.beta.reshape((-1, whole.shape[0])) @ whole).ravel()

    def for_kernel(self, own: Own) -> Array:
        """In the order of `kernel.memory.Parameters`."""
        part = self.loadings.for_kernel(self.mean, self.noise, self.shift, self.beta, self.linear)
        if self.covariates:
            part = self.covariates.for_kernel(part)
        precision = pt.zeros(0) if part.root is None else (part.root.T @ part.root).ravel()
        if self.covariates:
            precision = precision[: self.covariates.inputs.precision_size[0]]
        return pt.concatenate([*(each.ravel() for each in part[:-1]), own.dispersion, precision])


def build_graph(inputs: Inputs) -> pm.Model:
    """The model that the sampler compiles: on the standardised scale, and with all the likelihood in one Potential."""
    family = inputs.family
    with pm.Model(model=None, check_bounds=False) as model:
        records = inputs.records.map(add_data)
        p = add_parameters(records)
        own = family.graph_variables(records.family, p.slopes)
        (visits, weight_terms), outcome, normaliser = _weighted_visits(records), records.outcome, records.normaliser

        if inputs.one_pass:
            y, offset = family.graph_outcome(records.family, own, outcome.y)
            total = LogLikelihood()(*visits, p.for_kernel(own), y, outcome.offset + offset)[0][0]
        else:
            rows = Predictors()(*visits, p.for_kernel(own)).reshape((-1, outcome.y.size))
            given = given_visits(rows[1:], outcome.y, outcome.offset, visits.sizes, outcome.nodes)
            terms = rows[0] + family.graph_log_likelihood(records.family, own, given)
            if p.covariates:
                terms += pt.where(pt.isnan(outcome.y), 0, outcome_constant(family, records.family, outcome.y, own))
                cases = p.covariates.inputs
                terms = terms[: cases.case_subject.size] + p.covariates.log_terms() + p.loadings.log_normaliser
                terms = sum_over_cases(terms, cases.case_subject, cases.first_case)
            total = terms.sum()
        total += normaliser.constant[0] + weight_terms
        if not p.covariates:
            total += family.graph_rest(records.family, own) + outcome.y.size * p.loadings.log_normaliser
        total -= (normaliser.visit_counts * pt.log(p.noise) + normaliser.spare_squares / (2 * p.noise**2)).sum()
        pm.Potential("likelihood", total)
    return model


def outcome_constant(family: Family, inputs: Any, y: Array, own: Own) -> Array:
    """Each subject's `graph_constant`; meaningless, but finite, where y is NaN."""
    return family.graph_constant(inputs, pt.where(pt.isnan(y), 1.0, y), own.dispersion[0])


def add_data(name: str, array: Array) -> Array:
    """pm.Data would refuse the NaN that marks a missing outcome, and narrow the integers."""
    variable = pytensor.shared(array, name=DATA_PREFIX + name)
    pm.modelcontext(None).register_data_var(variable)
    return variable


def add_parameters(records: Records, lacking: Collection[str] = ()) -> Parameters:
    """All but the family's own and the visits' weights. Those in `lacking`, which must be empty, are left out."""
    curves, regression = records.curves, records.regression
    loadings = add_loadings(records.loadings, records.groups)
    mean = pm.Normal("mean_coefficients", 0, curves.mean_sd)
    noise = residual_sd("noise", curves.noise_chi, curves.noise_scale, 0.0, curves.noise_usual, curves.noise_unit)
    shift = pt.zeros(0)
    if "score_shift" not in lacking:
        seen = loadings.whole.T @ curves.shift_root.reshape((curves.mean_sd.size, -1))
        shift = projected_normal("score_shift", curves.shift_sd, seen.ravel(), curves.shift_pull)
    beta = _beta(regression, loadings.whole, with_detail="beta_detail_scale" not in lacking)
    linear = pm.Normal("linear_coefficients", regression.linear_mean, regression.linear_sd)
    covariates = add_covariate_model(records.gaps, lacking) if isinstance(records.gaps, GapInputs) else None
    return Parameters(loadings, mean, noise, shift, beta, linear, covariates)


def _weighted_visits(records: Records) -> tuple[KernelInputs, Array]:
    """With the terms of Student-t noise's weights, which `for_user` writes out as a PyMC variable."""
    if not isinstance(inputs := records.weights, WeightInputs):
        return records.visits, 0.0
    free, places = pm.Flat("visit_weights", shape=(inputs.n_visits[0],)), (inputs.visit_position, inputs.visit_source)
    scale, terms = Weigh()(free, inputs.weight_shape, np.array([WEIGHT_STRETCH]), records.visits.scale, *places)[:2]
    return records.visits._replace(scale=scale), terms[0]


def given_visits(moments: Array, y: Array, offset: Array, sizes: Array, nodes: Array) -> GivenVisits:
    """From rows of the predictors' means and covariances."""
    n_predictors = sizes[N_PREDICTORS]
    return GivenVisits(y, moments[:n_predictors] + offset, moments[n_predictors:], sizes, nodes)


def drawn_variables(model: pm.Model, inputs: Inputs) -> dict[str, Array]:
    """What `Inputs.unpack` needs, from a model that `add_parameters` built."""
    parts: tuple[Any, ...] = inputs.records.loadings, inputs.records.groups
    record, groups = (type(part)(*(model[DATA_PREFIX + name] for name in part._fields)) for part in parts)
    variables = {name: model.named_vars.get(name, pt.zeros(0)) for name in inputs.drawn}
    loadings = arrange(record, groups, model["loading_pivots"], model["loading_entries"]).whole
    span = model[DATA_PREFIX + "beta_span"].reshape((loadings.shape[0], -1))
    return variables | {"loadings": loadings, "beta_coefficients": _spanned(variables["beta_coefficients"], span)}


def _beta(inputs: RegressionInputs, loadings: Array, with_detail: bool) -> Array:
    scales = [pm.HalfNormal("beta_scale", inputs.beta_scale_sd)]
    if with_detail:
        scales.append(pm.HalfNormal("beta_detail_scale", inputs.beta_detail_sd))
    sd = pt.concatenate(scales)[inputs.beta_group] * inputs.beta_sd
    span = inputs.beta_span.reshape((sd.size, sd.size))
    seen = span.T @ loadings @ inputs.slope_root.reshape((loadings.shape[1], -1))
    return _spanned(projected_normal("beta_coefficients", sd, seen.ravel(), inputs.slope_pull), span)


def _spanned(parameters: Array, span: Array) -> Array:
    """From the parameters of beta's shape to its coefficients, both flat."""
    return (parameters.reshape((-1, span.shape[0])) @ span.T).ravel()
