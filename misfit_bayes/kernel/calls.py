"""The kernel's entry points as functions of arrays, any of which may be a tape's `Cells`.

All but `integrals` take the arrays of `blocks.Visits`, and then those of `memory.Parameters`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from misfit_bayes.engine.arithmetic import call, move, reduce
from misfit_bayes.engine.lanes import WIDTH
from misfit_bayes.engine.loops import Loop, compile_loop
from misfit_bayes.kernel import entries
from misfit_bayes.kernel.codes import CHUNK, ONE_PASS, PREDICTORS, PULLBACK, SCORES
from misfit_bayes.kernel.memory import Parameters, Visits, count_parameters

N_VISITS, N_INPUTS = 1 + len(Visits._fields), 1 + len(Visits._fields) + len(Parameters._fields)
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


def _curves(
    task: int, inputs: Sequence[Any], rows: Sequence[Any] = (), likelihood: int = 0, weighted: bool = False
) -> list[Any]:
    """The row of log densities, the task's own output, the derivatives in `scale`, and those in each parameter."""
    spans, edges, basis, value, scale, covariates, *parts = inputs
    (n_blocks, n_covariates, _), n_predictors = covariates.shape, Parameters(*parts).slopes.shape[0]
    n_scores, most = spans.sum(axis=1).max(), np.diff(edges[:: len(spans)]).max()
    shape = [task, len(spans), basis.shape[1], n_scores, n_covariates, most, weighted, spans[:, 1].max()]
    sizes = np.concatenate([[n_blocks, likelihood, n_predictors, 0, *shape], spans.ravel(), edges])
    flat, lanes = move(lambda *each: np.concatenate(each, axis=None), *parts), n_blocks * WIDTH
    if flat.size != count_parameters(sizes) or scale.size != value.size:
        raise ValueError(_MISMATCH)
    own = {SCORES: (n_scores + 1) * n_scores, PREDICTORS: (n_predictors + 1) * n_predictors, PULLBACK: 0, ONE_PASS: 2}
    n_chunks = -(-n_blocks // CHUNK) if task >= PULLBACK else 0
    shapes = [(lanes,), (own[task], lanes), (n_chunks, flat.size), (scale.size * weighted,)]
    given = [basis, value, scale, covariates, flat, *rows, *[_UNUSED] * (3 - len(rows))]
    log_density, out, gradients, by_scale = call(_entry("curves"), given, shapes, sizes)
    if not n_chunks:
        return [log_density, out]

    def split(gradient: np.ndarray) -> list[np.ndarray]:
        pieces = np.split(gradient, np.cumsum([part.size for part in parts]))
        return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=False)]

    return [log_density, out, by_scale, *move(split, reduce(np.add, gradients, [0]))]


def scores(*inputs: np.ndarray) -> list[np.ndarray]:
    """The visits' log density, and (block, 1 + score, score, lane) the scores' mean and a root of their covariance."""
    return _curves(SCORES, inputs)


def predictors(*inputs: Any) -> list[Any]:
    """Rows of the visits' log density, and of the linear predictors' means and covariances given the visits."""
    (log_density, moments), size = _curves(PREDICTORS, inputs), Parameters(*inputs[N_VISITS:]).slopes.shape[0]
    return [log_density, moments[:size], moments[size:]]


def pullback(weighted: bool, *inputs: Any) -> list[Any]:
    """From a function's derivatives in the results of `predictors`, which come last, to those in its arguments."""
    return _curves(PULLBACK, inputs[:N_INPUTS], inputs[N_INPUTS:], weighted=weighted)[2:]


def one_pass(likelihood: int, weighted: bool, *inputs: Any) -> list[Any]:
    """The log likelihood of all visits and outcomes, for one linear predictor. Rows of y and of an offset come last.

    Its derivatives follow it, in `scale`, each parameter, y and the offset. That in y is for a grouped time only.
    """
    terms, by_rows, *derivatives = _curves(ONE_PASS, inputs[:N_INPUTS], inputs[N_INPUTS:], likelihood, weighted)
    return [reduce(np.add, terms, [0]), *derivatives, by_rows[:1], by_rows[1:]]


def integrals(likelihood: int, y: Any, mean: Any, covariance: Any, dispersion: Any, nodes: Any) -> list[Any]:
    """The row of logs of the integral of p(y | eta) N(eta; mean, covariance), which is zero where y is NaN.

    Terms of p(y | eta) that are free of eta are left out. Rows of derivatives follow: in the mean, in the covariance,
    and in the dispersion, or else in y.
    """
    size, lanes = mean.shape
    if y.shape[1] != lanes or covariance.shape != (size**2, lanes):
        raise ValueError(_MISMATCH)
    sizes, last = [lanes // WIDTH, likelihood, size, len(nodes)], 1 + size + size**2
    (rows,) = call(_entry("integrals"), [y, mean, covariance, dispersion, nodes], [(last + y.shape[0], lanes)], sizes)
    return [rows[0], rows[1 : 1 + size], rows[1 + size : last], rows[last:]]


OPERATIONS = {each.__name__: each for each in (predictors, pullback, one_pass, integrals)}
