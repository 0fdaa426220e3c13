"""The model's two observed variables. The scores are integrated out of both."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from misfit_bayes.data.limits import as_recorded
from misfit_bayes.engine.ops import PythonOp
from misfit_bayes.families.records import Array, Maths, Own
from misfit_bayes.kernel.codes import BY_PRIOR, BY_SCALE, BY_VALUE
from misfit_bayes.kernel.memory import Visits
from misfit_bayes.kernel.ops import Integrals, Predictors
from misfit_bayes.model.bends import around
from misfit_bayes.model.covariates import sum_over_cases
from misfit_bayes.model.inputs import Inputs
from misfit_bayes.model.layout import BY_SLOT, outcome_rows, visit_rows
from misfit_bayes.model.parameters import Parameters
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.numerics.rounding import snap
from misfit_bayes.standard.bends import bent
from misfit_bayes.standard.gaps import CovariateDraws, ScorePrior
from misfit_bayes.standard.units import Units
from misfit_bayes.terms.base import Arrays, Given

_PYTENSOR = Maths(pt.exp, pt.log, pt.gammaln, pt.where, pt.concatenate, lambda code, *each: Integrals(code)(*each)[0])


class Rows(PythonOp):
    """Arrays that NumPy derives from an observed variable's value. `usual` are those of the fitted data."""

    def __init__(self, derive: Callable[[np.ndarray], Arrays], usual: Arrays) -> None:
        super().__init__(lambda value: list(derive(value).values()), list(usual.values()))
        self.names = list(usual)

    def of(self, value: Array) -> Arrays:
        return dict(zip(self.names, self(value), strict=True))


def observe(
    name: str, values: np.ndarray, dim: str, parameters: list[Array], logp: Callable[..., Array],
    simulate: Callable[..., np.ndarray],
) -> Array:  # fmt: skip
    """An observed vector, with `logp(value, *parameters)` and, in NumPy, `simulate(rng, *parameters)`."""
    draw = PythonOp(lambda seed, *given: [simulate(np.random.default_rng(int(seed)), *given)], [values])

    def dist(*inputs: Array) -> Array:
        return pt.specify_shape(draw(pm.Uniform.dist(0, 2.0**53), *inputs[1:-1]), len(values))

    # The first parameter only tells PyMC the length. The vector is one draw, since its parameters are shared.
    parameters = list(map(pt.as_tensor, [np.zeros(len(values)), *parameters]))
    axes = (",".join(f"a{index}_{axis}" for axis in range(each.ndim)) for index, each in enumerate(parameters))
    return pm.CustomDist(
        name, *parameters,
        dist=dist,
        logp=lambda value, _, *given: logp(value, *given),
        support_point=lambda *_: pt.as_tensor(values),
        signature=f"({'),('.join(axes)})->(a0_0)", observed=values, dims=dim,
    )  # fmt: skip


def add_visits(inputs: Inputs, p: Parameters) -> Callable[..., list[Array]]:
    """The result gives rows of each case's log density, and of eta's means and covariances given the visits; or with
    `unseen`, given the covariates alone."""
    problem, data, none = inputs.problem, inputs.units.data, pt.zeros(0)
    trend = problem.scaling.trends.at_visits(data)

    def derive(value: np.ndarray) -> Arrays:
        standard = snap((value - trend) / problem.scaling.value_scale[data.visit_curve])[problem.visit_order]
        return visit_rows(replace(problem, value=standard / problem.noise_factor), inputs.spans, inputs.weighted)

    def condition(rows: Arrays, weights: Array, depths: Array, chances: Array, shifts: Array, *rest: Array) -> Any:
        visits = Visits(*(rows[name] for name in Visits._fields))
        if "position" in rows:
            visits = visits._replace(scale=visits.scale[rows["position"]].set(pt.sqrt(weights)[rows["source"]]))
        if "side" in rows:
            beyond = rows["side"] * depths[rows["depth_source"]]
            visits = visits._replace(value=visits.value[rows["censored_position"]].inc(beyond))
        if p.clusters:
            visits = visits._replace(prior=shifts[rows["lane_cluster"]].transpose(0, 2, 1))
        by_visit = BY_VALUE * ("side" in rows) + BY_SCALE * ("position" in rows) + BY_PRIOR * bool(p.clusters)
        log_density, *moments = Predictors(by_visit)(*visits, rows["starts"], rows["lanes"], *rest)
        return [log_density[: chances.size].inc(chances) if "mixed" in rows else log_density, *moments]

    def logp(value: Array, noise: Array, weights: Array, *rest: Array) -> Array:
        rows = derived.of(value)
        terms = sum_over_cases(condition(rows, *rest[-len(kernel) :])[0], rows)[: rows["rank"].size]
        terms -= pt.concatenate([pt.log(noise), 0.5 / noise**2]) @ rows["tallies"]
        if inputs.weighted:
            terms = terms[rows["owner"]].inc(pt.log(weights) / 2)
        return terms[rows["rank"]] + rows["visit_constant"]

    def simulate(rng: np.random.Generator, noise: Any, weights: Any, loadings: Any, mean: Any, *rest: Any) -> Any:
        shift, of_clusters, root, slopes, spreads = (each[None] for each in rest[:5])
        expected = problem.covariates @ shift + (of_clusters[:, problem.cluster] if p.clusters else 0)
        prior = ScorePrior(expected, shift, root.mT @ root if root.size else None, problem.group)
        if problem.gaps:
            scores = problem.gaps.draw_unseen(prior, CovariateDraws(slopes, spreads), rng)[0, :, : loadings.shape[1]]
        else:
            scores = prior.unseen().draw(rng)[0]
        sd = noise.reshape(problem.n_groups, -1)[problem.group[problem.subject], problem.curve]
        sd /= np.sqrt(weights if inputs.weighted else 1)
        values = rng.normal(problem.at_visits(mean + scores @ loadings.T), sd)
        return as_recorded(data, problem.in_users_units(values, data))

    derived = Rows(derive, inputs.visit_rows)
    of_covariates = [none if each is None else each for each in (p.covariates or ())[1:]]
    chances, shifts = (
        p.covariates.log_chances() if p.covariates else none,
        p.shifts_for_kernel() if p.clusters else none,
    )
    kernel = [p.weights, p.depths, chances, shifts, *p.for_kernel()]
    of_scores = [p.shift, p.clusters.shifts if p.clusters else none, p.spread.root if p.spread else none]
    of_scores += of_covariates or [none, none]
    curves = [p.noise_by_group.ravel(), p.weights, p.loadings.whole, p.mean, *of_scores]
    visits = observe("visits", data.value, "visit", [*curves, *kernel], logp, simulate)
    rows = derived.of(visits)

    def given(unseen: bool = False) -> list[Array]:
        if not unseen:
            return condition(rows, *kernel)
        plain = {name: each for name, each in rows.items() if name not in ("position", "side")}
        return condition(plain | {name: rows[f"unseen_{name}"] for name in BY_SLOT}, *kernel)

    return given


def observed_outcome(units: Units) -> np.ndarray:
    y = units.response.y[~np.isnan(units.response.y)]
    return y.astype(np.int64) if units.response.family.discrete else y


class _Outcome(NamedTuple):
    """The outcome's parameters: rows given the visits, and then the term's. Those that a model lacks are empty."""

    log_density: Array
    mean: Array
    covariance: Array
    nodes: Array
    dispersion: Array
    extra: Array
    intercepts: Array
    bends: Array
    bend_nodes: Array


def _averaging(average: Callable[..., Array]) -> Maths:
    def integral(code: int, y: Array, mean: Array, variance: Array, *rest: Array) -> Array:
        return average(lambda m, v, own: _PYTENSOR.integral(code, own, m, v, *rest), mean, variance, y)

    return _PYTENSOR._replace(integral=integral, average=average)


def derive_outcome_rows(inputs: Inputs) -> Callable[[np.ndarray], Arrays]:
    def derive(value: np.ndarray) -> Arrays:
        problem, y = inputs.problem, inputs.problem.y.copy()
        y[inputs.outcome_rows["known"]] = problem.family.standardise(value, problem.outcome_scaling)
        return outcome_rows(replace(problem, y=y), inputs.term)

    return derive


def add_outcome(inputs: Inputs, p: Parameters, own: Own, condition: Callable[..., list[Array]], data: Arrays) -> None:
    problem, term, known = inputs.problem, inputs.term, inputs.outcome_rows["known"]
    scaling, cases, size = problem.outcome_scaling, problem.case_subjects, problem.n_predictors + len(problem.bent)
    given_visits, residual = condition(), own.residual_variance
    given_visits[2] = given_visits[2][0].inc(residual) if problem.bent else given_visits[2] + residual

    def logp(value: Array, *parameters: Array) -> Array:
        rows, maths = Rows(derive_outcome_rows(inputs), inputs.outcome_rows).of(value), _PYTENSOR
        log_density, mean, covariance, nodes, dispersion, extra, intercepts, bends, bend_nodes = parameters
        if problem.bent:
            covariance, average = around(mean, covariance, bends, bend_nodes, rows, len(problem.bent))
            maths, mean = _averaging(average), mean[:1]
        offset = rows["offset"] + intercepts[rows["cluster"]] if p.clusters else rows["offset"]
        terms = term.log_likelihood(maths, rows, Own(dispersion, extra), Given(mean + offset, covariance, nodes))
        if "mixed" in rows:
            terms = sum_over_cases(log_density + terms, rows) - sum_over_cases(log_density, rows)
        return terms[rows["known"]] + rows["outcome_constant"]

    def simulate(rng: np.random.Generator, *parameters: Any) -> Any:
        at = _Outcome(*parameters)
        chosen = problem.gaps.pick(at.log_density[None, : len(cases)], rng)[0] if problem.gaps else cases
        root = covariance_root(at.covariance.T[chosen].reshape(-1, size, size))
        rows = at.mean.T[chosen] + np.einsum("nqr,nr->nq", root, rng.standard_normal(root.shape[:2]))
        eta = (bent(rows, at.bends[problem.group]) if problem.bent else rows) + problem.offset[:, None]
        if p.clusters:
            eta += at.intercepts[problem.cluster, None]
        level = rng.uniform(1e-12, 1, (1, problem.n_subjects))
        drawn = term.simulate(problem, Own(at.dispersion, at.extra[None]), eta[None], level, rng)
        return scaling.centre + scaling.scale * drawn[0, known]

    none = pt.zeros(0)
    bending = (p.bends, data["bend_nodes"]) if problem.bent else (none, none)
    parameters = [*given_visits, data["nodes"], *own[:2], p.clusters.intercepts if p.clusters else none, *bending]
    observe("outcome", observed_outcome(inputs.units), "subject", parameters, logp, simulate)
