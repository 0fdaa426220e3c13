"""The PyMC model as users get it: with observed variables, and with results in their units."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from misfit_bayes.families.records import Array, Own
from misfit_bayes.joint.graph.in_python import observe
from misfit_bayes.joint.graph.inputs import Inputs, KernelInputs, Records
from misfit_bayes.joint.graph.model import Parameters, add_data, add_parameters, given_visits, weighted_visits
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.joint.standard.units import Units
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.kernel.ops import Predictors
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.results.labels import time_grid


@dataclass(frozen=True, eq=False)
class Shown:
    """A deterministic in the user's units: `matrix` @ a flat standardised variable + `origin`."""

    variable: str
    dims: tuple[str, ...]
    matrix: np.ndarray
    origin: np.ndarray | float = 0.0

    def standardised(self, shown: Array) -> Array:
        by_predictor = shown.reshape((-1, len(self.matrix))) - self.origin
        return (by_predictor @ np.linalg.pinv(self.matrix).T).ravel()


def shown_variables(units: Units) -> dict[str, Shown]:
    data, time = units.data, time_grid(units.data)
    curve, category = (
        ("curve",) if data.schema.several_curves else (),
        ("category",) if units.response.categories else (),
    )
    functions = np.kron(np.eye(data.n_curves), units.basis(time))  # (curve * time, row)
    return {
        "beta": Shown("beta_coefficients", (*category, *curve, "time"), functions * units.slope / units.size),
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


def _add_visits(units: Units, problem: Problem, records: Records, p: Parameters, own: Own) -> Array:
    """Returns the rows of the predictors' means and covariances given the visits."""
    data, blocks = units.data, problem.blocks
    trend, n_lanes = units.scaling.trends.at_visits(data), len(pad(problem.y))
    visits = weighted_visits(records, p)

    def rows(value: Array, sizes: Array, edges: Array, basis: Array, scale: Array, *rest: Array) -> Array:
        standard = (value - trend)[problem.visit_order] / problem.value_unit
        packed = pt.zeros(blocks.value.size)[blocks.position].set(standard)
        return Predictors()(sizes, edges, basis, packed, scale, *rest).reshape((-1, n_lanes))

    def logp(
        value: Array, noise: Array, normaliser: Array, loadings: Array, mean: Array, shift: Array, *kernel: Array
    ) -> Array:
        scales = kernel[3][blocks.position] / (np.sqrt(2 * np.pi) * problem.value_unit)
        terms = rows(value, *kernel)[0, : problem.n_subjects] + normaliser[0] - problem.counts @ pt.log(noise)
        return terms[problem.subject].inc(pt.log(scales))[problem.rank]

    def simulate(
        rng: np.random.Generator, noise: Any, _: Any, loadings: Any, mean: Any, shift: Any, *kernel: Any
    ) -> Any:
        loadings = loadings.reshape(len(mean), -1)  # (row, component)
        scores = problem.covariates @ shift.reshape(-1, loadings.shape[1])
        curves = mean + (scores + rng.standard_normal(scores.shape)) @ loadings.T
        values = rng.normal(problem.at_visits(curves), noise[problem.curve] / kernel[3][blocks.position])
        return (values * problem.value_unit)[np.argsort(problem.visit_order)] + trend

    kernel = [getattr(visits, name) for name in KernelInputs._fields if name != "value"] + [p.for_kernel(own)]
    curves = [p.noise, pt.stack([p.loadings.log_normaliser]), p.loadings.whole.ravel(), p.mean, p.shift]
    observed = observe("visits", data.value, "visit", [*curves, *kernel], logp, simulate)
    return rows(observed, *kernel)[1:]


def observed_outcome(units: Units) -> np.ndarray:
    y = units.response.y[~np.isnan(units.response.y)]
    return y.astype(np.int64) if units.response.family.discrete else y


def _add_outcome(units: Units, problem: Problem, records: Records, own: Own, moments: Array) -> None:
    family, scaling, n_predictors = problem.family, problem.outcome_scaling, problem.n_predictors
    lanes, blank = problem.rank[~np.isnan(units.response.y)], np.full(len(pad(problem.y)), np.nan)

    def logp(value: Array, flat: Array, offset: Array, dispersion: Array, extra: Array, *rest: Array) -> Array:
        sizes, nodes, inputs = rest[0], rest[1], type(records.family)(*rest[2:])
        y = pt.as_tensor(blank)[lanes].set((value - scaling.centre) / scaling.scale)
        given = given_visits(flat.reshape((-1, len(blank))), y, offset, sizes, nodes)
        terms = family.graph_log_likelihood(inputs, Own(dispersion, extra), given)
        terms += family.graph_constant(inputs, pt.where(pt.isnan(y), 1.0, y), dispersion[0])
        return terms[lanes] - np.log(scaling.scale)

    def simulate(rng: np.random.Generator, flat: Any, offset: Any, dispersion: Any, extra: Any, *rest: Any) -> Any:
        by_subject = flat.reshape(-1, len(blank)).T[: problem.n_subjects]
        root = covariance_root(by_subject[:, n_predictors:].reshape(-1, n_predictors, n_predictors))
        eta = by_subject[:, :n_predictors] + np.einsum("nqr,nr->nq", root, rng.standard_normal(root.shape[:2]))
        level = rng.uniform(1e-12, 1, (1, problem.n_subjects))
        drawn = family.simulate(problem, Own(dispersion, extra[None]), eta[None] + problem.offset[:, None], level, rng)
        return scaling.centre + scaling.scale * drawn[0, lanes]

    parameters = [moments.ravel(), records.outcome.offset, *own, records.visits.sizes, records.outcome.nodes]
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
        _add_outcome(units, problem, records, own, _add_visits(units, problem, records, p, own))
    return model
