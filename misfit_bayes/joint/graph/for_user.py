"""The PyMC model as users get it: with observed variables, and with results in their units."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy.linalg import block_diag

from misfit_bayes.families.records import Array, Own
from misfit_bayes.joint.graph.covariates import sum_over_cases
from misfit_bayes.joint.graph.in_python import observe
from misfit_bayes.joint.graph.inputs import WEIGHT_STRETCH, Inputs, KernelInputs, Records, WeightInputs
from misfit_bayes.joint.graph.model import (
    Parameters,
    add_data,
    add_parameters,
    given_visits,
    outcome_constant,
)
from misfit_bayes.joint.standard.gaps import CovariateDraws
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.joint.standard.units import Units
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.kernel.ops import Predictors
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.results.labels import time_grid
from misfit_bayes.transforms import CubeRoot


@dataclass(frozen=True, eq=False)
class Shown:
    """A deterministic in the user's units: `matrix` @ a flat standardised variable + `origin`."""

    variable: str
    dims: tuple[str, ...]
    matrix: np.ndarray
    origin: np.ndarray | float = 0.0

    def standardised(self, shown: Array) -> Array:
        by_predictor = shown.reshape((-1, len(self.matrix))) - self.origin
        return (by_predictor @ np.linalg.pinv(self.matrix, rtol=1e-10).T).ravel()


def shown_variables(units: Units) -> dict[str, Shown]:
    data, time = units.data, time_grid(units.data)
    curve, category = (
        ("curve",) if data.schema.several_curves else (),
        ("category",) if units.response.categories else (),
    )
    functions = np.kron(np.eye(data.n_curves), units.basis(time))  # (curve * time, row)
    of_beta = block_diag(*(form.values(time) for form in units.forms))
    return {
        "beta": Shown("beta_coefficients", (*category, *curve, "time"), of_beta * units.slope / units.size),
        "mean": Shown(
            "mean_coefficients", (*curve, "time"), functions * units.size, units.scaling.trends(time).ravel()
        ),
        "noise_sd": Shown("noise", curve, np.diag(units.noise_unit)),
    }


def identity(inputs: Inputs) -> np.ndarray:
    """Tells apart the models whose arrays are the same."""
    name = f"{inputs.family.name} {inputs.graph_name}"
    return np.frombuffer(hashlib.sha256(name.encode()).digest()[:4], np.int32).astype(np.int64)


def _show(units: Units, p: Parameters) -> Parameters:
    """Add the deterministics. The likelihood reads them, so that `pm.do` on one takes effect."""
    model, back = pm.modelcontext(None), []
    for (name, shown), flat in zip(shown_variables(units).items(), (p.beta, p.mean, p.noise), strict=True):
        values = flat.reshape((-1, shown.matrix.shape[1])) @ shown.matrix.T + shown.origin
        values = values.reshape([len(model.coords[dim]) for dim in shown.dims])
        back.append(shown.standardised(pm.Deterministic(name, values, dims=shown.dims)))
    return p._replace(beta=back[0], mean=back[1], noise=back[2])


def _by_subject(problem: Problem, terms: Array) -> Array:
    """From a log density for each case, or more."""
    if gaps := problem.gaps:
        return sum_over_cases(terms, gaps.subject, gaps.first)
    return terms[: problem.n_subjects]


def _add_weights(records: Records, n_visits: int) -> tuple[KernelInputs, Array]:
    """The kernel's data, and the factors on the visits' precisions that make noise Student-t."""
    if not isinstance(inputs := records.weights, WeightInputs):
        return records.visits, np.ones(n_visits)
    shape, transform = inputs.weight_shape[0], CubeRoot(WEIGHT_STRETCH)
    weights = pm.Gamma("visit_weights", shape, shape, shape=(inputs.n_visits[0],), default_transform=transform)
    scale = records.visits.scale[inputs.visit_position].set(pt.sqrt(weights)[inputs.visit_source])
    return records.visits._replace(scale=scale), weights


def _add_visits(units: Units, problem: Problem, inputs: Inputs, records: Records, p: Parameters, own: Own) -> Array:
    """Returns rows of each case's log weight, and of the predictors' means and covariances, given the visits."""
    data, (position, source), cases = units.data, inputs.places, problem.case_subjects
    trend, n_lanes = units.scaling.trends.at_visits(data), len(pad(cases))
    visits, weights = _add_weights(records, data.n_visits)

    def rows(value: Array, left_out: Array, sizes: Array, edges: Array, basis: Array, *rest: Array) -> Array:
        standard = (value - trend)[problem.visit_order] / problem.value_unit
        packed = pt.as_tensor(inputs.records.visits.value)[position].set(standard[source])
        result = Predictors()(sizes, edges, basis, packed, *rest).reshape((-1, n_lanes))
        return result[0, : len(cases)].inc(left_out)

    def logp(value: Array, noise: Array, weights: Array, *rest: Array) -> Array:
        terms = _by_subject(problem, rows(value, *rest[-len(kernel) :])[0]) - problem.counts @ pt.log(noise)
        scales = pt.sqrt(weights / (2 * np.pi)) / problem.value_unit
        return terms[problem.subject].inc(pt.log(scales))[problem.rank]

    def simulate(rng: np.random.Generator, noise: Any, weights: Any, loadings: Any, mean: Any, *rest: Any) -> Any:
        loadings = loadings.reshape(len(mean), -1)  # (row, component)
        shift = rest[0].reshape(-1, loadings.shape[1])
        if problem.gaps:
            model = CovariateDraws(rest[1][None], rest[2][None])
            scores = problem.gaps.draw_unseen(shift[None], model, rng)[0, :, : loadings.shape[1]]
        else:
            scores = rng.normal(problem.covariates @ shift)
        values = rng.normal(problem.at_visits(mean + scores @ loadings.T), noise[problem.curve] / np.sqrt(weights))
        return (values * problem.value_unit)[np.argsort(problem.visit_order)] + trend

    left_out = pt.zeros(len(cases)) + p.loadings.log_normaliser + (p.covariates.log_terms() if p.covariates else 0)
    kernel = [left_out, *(getattr(visits, name) for name in KernelInputs._fields if name != "value"), p.for_kernel(own)]
    curves = [p.noise, weights, p.loadings.whole.ravel(), p.mean, p.shift, *(p.covariates or ())[1:]]
    given = rows(observe("visits", data.value, "visit", [*curves, *kernel], logp, simulate), *kernel)
    return given[0, : len(cases)].inc(-_by_subject(problem, given[0])[cases])


def observed_outcome(units: Units) -> np.ndarray:
    y = units.response.y[~np.isnan(units.response.y)]
    return y.astype(np.int64) if units.response.family.discrete else y


def _add_outcome(units: Units, problem: Problem, records: Records, own: Own, rows: Array) -> None:
    family, scaling, n_predictors = problem.family, problem.outcome_scaling, problem.n_predictors
    known, cases = problem.rank[~np.isnan(units.response.y)], problem.case_subjects
    lanes = pad(cases, problem.n_subjects).astype(int)  # Spare lanes get a further subject, who has no outcome.

    def logp(value: Array, flat: Array, offset: Array, dispersion: Array, extra: Array, *rest: Array) -> Array:
        sizes, nodes, inputs = rest[0], rest[1], type(records.family)(*rest[2:])
        rows, own = flat.reshape((-1, len(lanes))), Own(dispersion, extra)
        y = pt.full(problem.n_subjects + 1, np.nan)[known].set((value - scaling.centre) / scaling.scale)[lanes]
        terms = family.graph_log_likelihood(inputs, own, given_visits(rows[1:], y, offset, sizes, nodes))
        terms += rows[0] + outcome_constant(family, inputs, y, own)
        return _by_subject(problem, terms)[known] - np.log(scaling.scale)

    def simulate(rng: np.random.Generator, flat: Any, offset: Any, dispersion: Any, extra: Any, *rest: Any) -> Any:
        by_case = flat.reshape(-1, len(lanes)).T[: len(cases)]
        moments = by_case[problem.gaps.pick(by_case[None, :, 0], rng)[0] if problem.gaps else cases, 1:]
        root = covariance_root(moments[:, n_predictors:].reshape(-1, n_predictors, n_predictors))
        eta = moments[:, :n_predictors] + np.einsum("nqr,nr->nq", root, rng.standard_normal(root.shape[:2]))
        level = rng.uniform(1e-12, 1, (1, problem.n_subjects))
        drawn = family.simulate(problem, Own(dispersion, extra[None]), eta[None] + problem.offset[:, None], level, rng)
        return scaling.centre + scaling.scale * drawn[0, known]

    parameters = [rows.ravel(), records.outcome.offset, *own, records.visits.sizes, records.outcome.nodes]
    observe("outcome", observed_outcome(units), "subject", [*parameters, *records.family], logp, simulate)


def build_for_user(units: Units, problem: Problem, inputs: Inputs) -> pm.Model:
    """`outcome` is given `visits`, so the two log likelihoods of a subject add up to that subject's whole."""
    data, response = units.data, units.response
    coords = {
        "time": time_grid(data),
        "subject": data.subjects.to_numpy()[~np.isnan(response.y)],
        "visit": np.arange(data.n_visits),
    }
    if data.schema.several_curves:
        coords["curve"] = np.array(data.schema.curves)
    if response.categories:
        coords["category"] = np.array(response.categories)
    unused = ("value", "y", "visit_counts", "spare_squares", "constant")  # The observed variables stand for these.
    with pytensor.config.change_flags(floatX="float64"), pm.Model(model=None, coords=coords) as model:
        add_data("identity", identity(inputs))
        records = inputs.records.map(lambda name, array: array if name in unused else add_data(name, array))
        p = _show(units, add_parameters(records, [name for name, start in inputs.point.items() if not start.size]))
        own = inputs.family.graph_variables(records.family, p.slopes)
        _add_outcome(units, problem, records, own, _add_visits(units, problem, inputs, records, p, own))
    return model
