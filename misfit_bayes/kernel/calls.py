"""The kernel's entry points as functions of arrays, any of which may be a tape's `Cells`.

`predictors`, `pullback` and `one_pass` take the arrays of `Visits`, of `Strata`, and then of `memory.Parameters`.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.engine.arithmetic import call, call_each, move, reduce, set_at, unflatten
from misfit_bayes.engine.lanes import WIDTH
from misfit_bayes.engine.loops import Loop, compile_loop
from misfit_bayes.kernel import entries, splines
from misfit_bayes.kernel import sequential as steps
from misfit_bayes.kernel.codes import BY_PRIOR, BY_SCALE, BY_VALUE, CHUNK, ONE_PASS, PREDICTORS, PULLBACK, SCORES
from misfit_bayes.kernel.memory import Parameters, Sizes, Visits, count_parameters
from misfit_bayes.numerics.bends import KNOTS


class Strata(NamedTuple):
    """Subjects whose noise, slopes and precision differ lie in blocks of their own. Those parameters then have a part
    for each stratum, end to end.

    `starts` has each stratum's first block, and last the end. `lanes` has the lane of each entry of a caller's rows.
    """

    starts: Any
    lanes: Any


N_VISITS = len(Visits._fields) + len(Strata._fields)
N_INPUTS = N_VISITS + len(Parameters._fields)
_BY_STRATUM = ("noise_sd", "slopes", "normaliser", "precision")
_MISMATCH = "The model's arrays have sizes that don't fit together. Build a model for new data; don't use pm.set_data."
_UNUSED = np.zeros(0)
_ENTRIES: dict[str, Loop] = {}


def _entry(name: str) -> Loop:
    if name not in _ENTRIES:
        module = {"splines": splines, "sequential": steps}.get(name, entries)
        _ENTRIES[name] = compile_loop(getattr(module, name))
    return _ENTRIES[name]


def used_entries() -> list[Loop]:
    """Those that have been called so far. Threads can share the work of each."""
    return list(_ENTRIES.values())


def _sizes(visits: Visits, task: int, has_precision: bool, likelihood: int, n_predictors: int, by_visit: int) -> Sizes:
    spans, (n_blocks, n_covariates, _) = visits.spans, visits.covariates.shape
    curves = len(spans), visits.basis.shape[1], spans.sum(axis=1).max(), spans[:, 1].max()
    most_slots = np.diff(visits.edges[:: len(spans)]).max()
    return Sizes(
        n_blocks, likelihood, n_predictors, 0, task, *curves, n_covariates, most_slots, by_visit, has_precision
    )


def _between(visits: Visits, first: int, stop: int) -> Visits:
    """Those of these blocks."""
    edges = visits.edges[first * len(visits.spans) : stop * len(visits.spans) + 1]
    cells, blocks = slice(edges[0] * WIDTH, edges[-1] * WIDTH), slice(first, stop)
    by_slot = visits.basis[edges[0] : edges[-1]], visits.value[..., cells], visits.scale[..., cells]
    return Visits(visits.spans, edges - edges[0], *by_slot, visits.covariates[blocks], visits.prior[..., blocks, :, :])


def _join(parts: Sequence[Any], axis: int | None = 0) -> Any:
    return move(lambda *each: np.concatenate(each, axis), *parts)


def _stratum(task: int, visits: Visits, p: Parameters, rows: Sequence[Any], likelihood: int, by_visit: int) -> Any:
    n_predictors, n_blocks = p.slopes.shape[0], len(visits.covariates)
    sizes = _sizes(visits, task, p.precision.size > 0, likelihood, n_predictors, by_visit)
    flat, lanes = _join(p, None), n_blocks * WIDTH
    if flat.size != count_parameters(sizes):
        raise ValueError(_MISMATCH)
    n_rows = {PREDICTORS: (n_predictors + 1) * n_predictors, PULLBACK: 0, ONE_PASS: 3}[task]
    n_chunks = 0 if task == PREDICTORS else -(-n_blocks // CHUNK)
    by_visit_shapes = [(visits.scale.size * bool(by_visit & part),) for part in (BY_VALUE, BY_SCALE)]
    shapes = [(lanes,), (n_rows, lanes), (n_chunks, flat.size), *by_visit_shapes, visits.prior.shape]
    given = [*visits, flat, *rows, *[_UNUSED] * (3 - len(rows))]
    name = "usual_states" if sizes[5:9] == (1, 10, 4, 4) and n_predictors == 5 else "curves"
    log_density, out, gradients, *of_visits = call(_entry(name), given, shapes, sizes)
    if not n_chunks:
        return [log_density, out]
    return [log_density, out, *of_visits, *unflatten(reduce(np.add, gradients, [0]), [part.shape for part in p])]


def _curves(
    task: int, inputs: Sequence[Any], rows: Sequence[Any] = (), likelihood: int = 0, by_visit: int = 0
) -> list[Any]:
    """The row of log densities, the task's own output, and the derivatives in `value`, `scale`, `prior` and each
    parameter."""
    visits, (starts, lanes) = Visits(*inputs[: N_VISITS - 2]), inputs[N_VISITS - 2 : N_VISITS]
    p, count = Parameters(*inputs[N_VISITS:]), len(starts) - 1
    by_visit |= BY_PRIOR * (visits.prior.size > 0)
    if count == 1:
        return _stratum(task, visits, p, rows, likelihood, by_visit)
    fills = [np.nan if task == ONE_PASS else 0.0, 0.0, 0.0]
    rows = [
        set_at(np.full((*row.shape[:-1], starts[-1] * WIDTH), fill), (..., lanes), row)
        for row, fill in zip(rows, fills, strict=False)
    ]
    parts, results = {name: move(lambda at: np.split(at, count), getattr(p, name)) for name in _BY_STRATUM}, []
    for stratum, (first, stop) in enumerate(pairwise(starts)):
        own = p._replace(**{name: each[stratum] for name, each in parts.items()})
        own_rows = [row[..., first * WIDTH : stop * WIDTH] for row in rows]
        results.append(_stratum(task, _between(visits, first, stop), own, own_rows, likelihood, by_visit))
    log_density, out, *derivatives = zip(*results, strict=True)
    joined = [
        _join(each) if name in ("value", "scale", "prior", *_BY_STRATUM) else reduce(np.add, move(_stack, *each), [0])
        for name, each in zip(("value", "scale", "prior", *p._fields), derivatives, strict=False)
    ]
    return [_join(log_density)[lanes], _join(out, 1)[:, lanes], *joined]


def _stack(*parts: np.ndarray) -> np.ndarray:
    return np.stack(parts)


def scores(visits: Visits, starts: np.ndarray, parameters: np.ndarray, has_precision: bool) -> list[np.ndarray]:
    """For each draw: the row of the visits' log densities, and (block, 1 + score, score, lane) the scores' mean and a
    root of their covariance.

    `parameters` are flat, (draw, stratum, parameter). The visits' `value`, `scale` and `prior` have a further first
    axis, of the draws or of length 1.
    """

    def of_stratum(own: Visits, flat: np.ndarray) -> list[np.ndarray]:
        sizes = _sizes(own, SCORES, has_precision, 0, 0, BY_PRIOR * (own.prior.size > 0))
        shapes = [(sizes.n_blocks * WIDTH,), (sizes.n_blocks, 1 + sizes.n_scores, sizes.n_scores, WIDTH)]
        inputs = [part if name in ("value", "scale", "prior") else part[None] for name, part in own._asdict().items()]
        return call_each(_entry("curves"), [*inputs, flat, *[_UNUSED[None]] * 3], shapes, sizes)

    ends = zip(starts, starts[1:], parameters.swapaxes(0, 1), strict=False)
    results = [of_stratum(_between(visits, first, stop), flat) for first, stop, flat in ends if stop > first]
    return [np.concatenate(each, axis=1) for each in zip(*results, strict=True)]


def predictors(*inputs: Any) -> list[Any]:
    """Rows of the visits' log density, and of the linear predictors' means and covariances given the visits."""
    log_density, moments = _curves(PREDICTORS, inputs)
    size = math.isqrt(moments.shape[0])
    return [log_density, moments[:size], moments[size:]]


def pullback(by_visit: int, *inputs: Any) -> list[Any]:
    """From a function's derivatives in the results of `predictors`, which come last, to those in its arguments."""
    return _curves(PULLBACK, inputs[:N_INPUTS], inputs[N_INPUTS:], by_visit=by_visit)[2:]


def one_pass(likelihood: int, by_visit: int, *inputs: Any) -> list[Any]:
    """The log likelihood of all visits and outcomes, for one linear predictor. Rows come last: of y, and of what is
    added to the predictor's mean and to its variance.

    Its derivatives follow it, in `value`, `scale`, `prior`, each parameter and each row. That in y is for grouped
    times only.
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


def spline(x: Any, group: Any, pieces: Any) -> list[Any]:
    """The values and slopes at x (node, subject) of each subject's group's spline, with coefficients (group, piece)."""
    dims = x.shape[1] // WIDTH, x.shape[0], pieces.shape[0], 0
    return call(_entry("splines"), [x, group, KNOTS, pieces], [x.shape, x.shape], dims)


def spline_pullback(x: Any, group: Any, pieces: Any, by_value: Any) -> list[Any]:
    dims = x.shape[1] // WIDTH, x.shape[0], pieces.shape[0], 1
    return call(_entry("splines"), [x, group, KNOTS, by_value], [pieces.shape], dims)


def _sequential(inputs: Sequence[Any], weights: Any) -> list[Any]:
    mean, _, table, records, _, nodes, floors = inputs
    (size, lanes), (n_groups, n_steps, _), backward = mean.shape, table.shape, int(weights.size > 0)
    if table.shape[2] != size + 1 or records.shape != (lanes // WIDTH, 3 * n_steps, WIDTH):
        raise ValueError(_MISMATCH)
    shape = steps.Shape(len(records), floors.size, n_steps // floors.size, len(nodes) // 2, n_groups, backward, size)
    shapes = [(lanes,), (size * (size + 1), lanes), (-(-len(records) // CHUNK), *table.shape)]
    return call(_entry("sequential"), [*inputs, weights], shapes if backward else shapes[:1], shape)


def sequential(*inputs: Any) -> list[Any]:
    """The row of log likelihoods of hazards that follow a normal state, but for the exposure of an event's interval.

    It takes rows of the state's mean and covariance; the `table` (group, step, state + 1) of each step's slopes and
    constant; `records` (block, step * 3, lane) of each step's exposure, whether it has the event, and the share of that
    exposure which is in the event's interval; `extents` (block, 2), each block's group and number of pieces; the
    nodes; and the least value to return, repeated for each cause.
    """
    return _sequential(inputs, _UNUSED)


def sequential_sum(*inputs: Any) -> list[Any]:
    """Their sum with weights, which come last; and its derivatives in the mean, the covariance and the table."""
    (terms, by_state, by_table), size = _sequential(inputs[:-1], inputs[-1]), inputs[0].shape[0]
    return [reduce(np.add, terms, [0]), by_state[:size], by_state[size:], reduce(np.add, by_table, [0])]


OPERATIONS = {
    each.__name__: each
    for each in (predictors, pullback, one_pass, integrals, spline, spline_pullback, sequential, sequential_sum)
}
