"""The kernel's entry points as functions of arrays, any of which may be a tape's `Cells`.

`predictors`, `pullback` and `one_pass` take the arrays of `Visits`, and then those of `memory.Parameters`.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from misfit_bayes.engine.arithmetic import call, move, reduce, unflatten
from misfit_bayes.engine.lanes import WIDTH
from misfit_bayes.engine.loops import Loop, compile_loop
from misfit_bayes.kernel import entries
from misfit_bayes.kernel.codes import BY_SCALE, BY_VALUE, CHUNK, ONE_PASS, PREDICTORS, PULLBACK, SCORES
from misfit_bayes.kernel.memory import Parameters, Sizes, Visits, count_parameters

N_VISITS, N_INPUTS = len(Visits._fields), len(Visits._fields) + len(Parameters._fields)
_MISMATCH = "The model's arrays have sizes that don't fit together. Build a model for new data; don't use pm.set_data."
_UNUSED = np.zeros(0)
_ENTRIES: dict[str, Loop] = {}


def _entry(name: str) -> Loop:
    if name not in _ENTRIES:
        _ENTRIES[name] = compile_loop(name, ["kernel/*.py"], getattr(entries, name))
    return _ENTRIES[name]


def used_entries() -> list[Loop]:
    """Those that have been called so far. Threads can share the work of each."""
    return list(_ENTRIES.values())


def _sizes(visits: Visits, task: int, n_predictors: int = 0, likelihood: int = 0, by_visit: int = 0) -> Sizes:
    spans, (n_blocks, n_covariates, _) = visits.spans, visits.covariates.shape
    curves = len(spans), visits.basis.shape[1], spans.sum(axis=1).max(), spans[:, 1].max()
    most_slots = np.diff(visits.edges[:: len(spans)]).max()
    return Sizes(n_blocks, likelihood, n_predictors, 0, task, *curves, n_covariates, most_slots, by_visit)


def _curves(
    task: int, inputs: Sequence[Any], rows: Sequence[Any] = (), likelihood: int = 0, by_visit: int = 0
) -> list[Any]:
    """The row of log densities, the task's own output, and the derivatives in `value`, `scale` and each parameter."""
    visits, parts = Visits(*inputs[:N_VISITS]), Parameters(*inputs[N_VISITS:])
    n_predictors, n_blocks = parts.slopes.shape[0], len(visits.covariates)
    sizes = _sizes(visits, task, n_predictors, likelihood, by_visit)
    flat, lanes = move(lambda *each: np.concatenate(each, axis=None), *parts), n_blocks * WIDTH
    if flat.size != count_parameters(sizes):
        raise ValueError(_MISMATCH)
    n_rows = {PREDICTORS: (n_predictors + 1) * n_predictors, PULLBACK: 0, ONE_PASS: 3}[task]
    n_chunks = 0 if task == PREDICTORS else -(-n_blocks // CHUNK)
    by_visit_shapes = [(visits.scale.size * bool(by_visit & part),) for part in (BY_VALUE, BY_SCALE)]
    shapes = [(lanes,), (n_rows, lanes), (n_chunks, flat.size), *by_visit_shapes]
    given = [*visits, flat, *rows, *[_UNUSED] * (3 - len(rows))]
    log_density, out, gradients, *of_visits = call(_entry("curves"), given, shapes, sizes)
    if not n_chunks:
        return [log_density, out]
    return [log_density, out, *of_visits, *unflatten(reduce(np.add, gradients, [0]), [part.shape for part in parts])]


def scores(
    visits: Visits, parameters: np.ndarray, values: Iterable[np.ndarray], scales: Iterable[np.ndarray]
) -> Iterator[list[np.ndarray]]:
    """For each draw of the flat parameters, up to `normaliser`, and of `value` and `scale`: the row of the visits'
    log densities, and (block, 1 + score, score, lane) the scores' mean and a root of their covariance."""
    sizes, n_blocks = _sizes(visits, SCORES), len(visits.covariates)
    shapes = [(n_blocks * WIDTH,), (n_blocks, 1 + sizes.n_scores, sizes.n_scores, WIDTH)]
    for flat, value, scale in zip(parameters, values, scales, strict=True):
        yield call(_entry("curves"), [*visits._replace(value=value, scale=scale), flat, *[_UNUSED] * 3], shapes, sizes)


def predictors(*inputs: Any) -> list[Any]:
    """Rows of the visits' log density, and of the linear predictors' means and covariances given the visits."""
    (log_density, moments), size = _curves(PREDICTORS, inputs), Parameters(*inputs[N_VISITS:]).slopes.shape[0]
    return [log_density, moments[:size], moments[size:]]


def pullback(by_visit: int, *inputs: Any) -> list[Any]:
    """From a function's derivatives in the results of `predictors`, which come last, to those in its arguments."""
    return _curves(PULLBACK, inputs[:N_INPUTS], inputs[N_INPUTS:], by_visit=by_visit)[2:]


def one_pass(likelihood: int, by_visit: int, *inputs: Any) -> list[Any]:
    """The log likelihood of all visits and outcomes, for one linear predictor. Rows come last: of y, and of what is
    added to the predictor's mean and to its variance.

    Its derivatives follow it, in `value`, `scale`, each parameter and each row. That in y is for grouped times only.
    """
    terms, by_rows, *derivatives = _curves(ONE_PASS, inputs[:N_INPUTS], inputs[N_INPUTS:], likelihood, by_visit)
    return [reduce(np.add, terms, [0]), *derivatives, by_rows[:1], by_rows[1:2], by_rows[2:]]


def integrals(likelihood: int, y: Any, mean: Any, covariance: Any, dispersion: Any, nodes: Any) -> list[Any]:
    """The row of logs of the integral of p(y | eta) N(eta; mean, covariance), which is zero where y is NaN.

    Terms of p(y | eta) that are free of eta are left out. Rows of derivatives follow: in the mean, in the covariance,
    and in the dispersion, or else in y.
    """
    size, lanes = mean.shape
    if y.shape[1] != lanes or covariance.shape != (size**2, lanes):
        raise ValueError(_MISMATCH)
    sizes, last = Sizes(lanes // WIDTH, likelihood, size, len(nodes)), 1 + size + size**2
    (rows,) = call(_entry("integrals"), [y, mean, covariance, dispersion, nodes], [(last + y.shape[0], lanes)], sizes)
    return [rows[0], rows[1 : 1 + size], rows[1 + size : last], rows[last:]]


OPERATIONS = {each.__name__: each for each in (predictors, pullback, one_pass, integrals)}
