"""The observed outcome, where the hazard follows the curves.

The kernel's state has each cause's part of eta that is free of the curves, and then the scores.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from misfit_bayes.families.records import Array, Own
from misfit_bayes.kernel.ops import Sequential
from misfit_bayes.model.covariates import sum_over_cases
from misfit_bayes.model.inputs import Inputs
from misfit_bayes.model.observed import Rows, derive_outcome_rows, observe, observed_outcome
from misfit_bayes.model.parameters import Parameters
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.terms.base import Arrays
from misfit_bayes.terms.history import FLOORS, at_entry


def _table(p: Parameters, own: Own) -> Array:
    """(group, step, state + 1): each step's slopes on the state, and then its constant."""
    assert p.steps
    n_causes, slopes = p.linear.shape[0], p.loadings.on_kernel_scores(p.steps.rows)
    cause = pt.arange(slopes.shape[0]) // (own.extra.size // n_causes) % n_causes
    constants = (p.steps.constants.reshape((-1, own.extra.size)) + own.extra).reshape((-1, 1))
    table = pt.concatenate([pt.eye(n_causes)[cause], slopes, constants], axis=1)
    return table.reshape((-1, own.extra.size, table.shape[1]))


def add_hazards(inputs: Inputs, p: Parameters, own: Own, condition: Callable[..., list[Array]], data: Arrays) -> None:
    """With delayed entry, the likelihood is divided by the chance of surviving to entry, given the covariates alone."""
    problem, term = inputs.problem, inputs.term
    cases = problem.case_subjects

    def logp(value: Array, table: Array, intercepts: Array, nodes: Array, causes: Array, *moments: Array) -> Array:
        rows = Rows(derive_outcome_rows(inputs), inputs.outcome_rows).of(value)

        def integral(end: str, log_density: Array, mean: Array, covariance: Array) -> Array:
            mean = mean[:1].inc(intercepts[rows["cluster"]]) if p.clusters else mean
            floors = causes + FLOORS[end]
            state = (each[:, rows[f"{end}_source"]] for each in (mean, covariance))
            terms = Sequential()(*state, table, rows[f"{end}_records"], rows[f"{end}_extents"], nodes, floors)
            terms = terms[rows[f"{end}_place"]]
            if "mixed" not in rows:
                return terms
            log_density = log_density[: terms.size]
            return sum_over_cases(log_density + terms, rows) - sum_over_cases(log_density, rows)

        terms = integral("exit", *moments[:3]) - (integral("entry", *moments[3:]) if moments[3:] else 0)
        return terms[rows["known"]] + rows["outcome_constant"]

    def simulate(rng: np.random.Generator, table: Any, intercepts: Any, *rest: Any) -> Any:
        log_density, mean, covariance = rest[2:5]
        chosen = problem.gaps.pick(log_density[None, : len(cases)], rng)[0] if problem.gaps else cases
        slopes, mean = table[problem.group, :, :-1], mean.T[chosen]
        eta = (slopes @ mean[..., None])[..., 0] + table[problem.group, :, -1]
        eta += intercepts[problem.cluster, None] if p.clusters else 0
        root = slopes @ covariance_root(covariance.T[chosen].reshape(*mean.shape, -1))
        unused, entered = Own(np.ones(1), np.zeros(0)), replace(at_entry(problem), y=np.zeros(problem.n_subjects))
        normals = term.condition_normals(np.zeros((1, *mean.shape)), entered, unused, eta[None], root[None], rng)
        eta = eta + (root @ normals[..., None])[..., 0]
        drawn = term.simulate(problem, unused, eta, rng.uniform(1e-12, 1, eta.shape[:2]), rng)
        return drawn[0, inputs.outcome_rows["known"]]

    moments = [*condition(), *(condition(unseen=True) if problem.enter_late else [])]
    intercepts, causes = p.clusters.intercepts if p.clusters else pt.zeros(0), pt.zeros(p.linear.shape[:1])
    parameters = [_table(p, own), intercepts, data["nodes"], causes, *moments]
    observe("outcome", observed_outcome(inputs.units), "subject", parameters, logp, simulate)
