"""The kernel's two entry points, which work on 16 subjects at a time. `calls` lays out their arguments.

Every array is passed by address. `codes` names the entries of `sizes`, and `memory` the parts of the parameters. A
"row" has a number for each subject, padded to whole blocks.
"""

from typing import Any

from misfit_bayes.engine.lanes import WIDTH, add_to, advance, inline, load, pointer_at, spread, store
from misfit_bayes.kernel.backward import add_gradient, flush
from misfit_bayes.kernel.codes import (
    COMPETING,
    LIKELIHOOD,
    MULTINOMIAL,
    N_BLOCKS,
    N_CURVES,
    N_PREDICTORS,
    N_SCORES,
    ONE_PASS,
    PREDICTORS,
    PULLBACK,
    SCORES,
    SPANS,
    TASK,
)
from misfit_bayes.kernel.competing import integrate_competing
from misfit_bayes.kernel.forward import condition, predictor
from misfit_bayes.kernel.memory import (
    Parameters,
    Visits,
    Work,
    blocks_of,
    chunks,
    claim,
    is_usual,
    make_work,
    scratch,
    split,
    usual_sizes,
)
from misfit_bayes.kernel.multinomial import integrate_multinomial
from misfit_bayes.kernel.nodes import scratch_lanes
from misfit_bayes.kernel.quadrature import integrate_block


@inline
def _store_scores(block: int, n_scores: int, work: Work, out: Any) -> None:
    """Their mean, and then a triangular root of their covariance."""
    out = advance(out, WIDTH * block * n_scores * (n_scores + 1))
    for j in range(n_scores):
        store(out, j, load(work.prior, j) + load(work.centre, j))
        for i in range(j + 1):
            store(out, (i + 1) * n_scores + j, load(work.root, j * n_scores + i))


@inline
def _store_moments(block: int, q: int, mean: Any, sizes: Any, p: Parameters, work: Work, out: Any) -> None:
    size, stride, n_scores = sizes[N_PREDICTORS], sizes[N_BLOCKS], sizes[N_SCORES]
    store(out, q * stride + block, mean)
    for r in range(size):
        entry = spread(0.0)
        for j in range(n_scores):
            entry += load(work.direction, q * n_scores + j) * p.slopes[r * n_scores + j]
        store(out, ((q + 1) * size + r) * stride + block, entry)


@inline
def _load_slopes(block: int, sizes: Any, by_mean: Any, by_covariance: Any, work: Work) -> None:
    size, stride = sizes[N_PREDICTORS], sizes[N_BLOCKS]
    for q in range(size):
        store(work.by_predictors, q, load(by_mean, q * stride + block))
        for r in range(size):
            entry = load(by_covariance, (q * size + r) * stride + block)
            mirror = load(by_covariance, (r * size + q) * stride + block)
            store(work.by_predictors, (q + 1) * size + r, 0.5 * (entry + mirror))


@inline
def _curves(args: Any, sizes: Any, edges: Any, counter: int) -> float:
    visits = Visits(edges, pointer_at(args[0]), pointer_at(args[1]), pointer_at(args[2]), pointer_at(args[3]))
    p, task = split(pointer_at(args[4]), sizes, 1), sizes[TASK]
    log_density, out = pointer_at(args[8]), pointer_at(args[9])
    memory, work = make_work(sizes)
    for chunk in chunks(sizes):
        if not claim(chunk, counter):
            continue
        for block in blocks_of(chunk, sizes):
            result = condition(block, sizes, visits, p, work)
            weight, mean, variance = spread(1.0), spread(0.0), spread(0.0)
            for q in range(sizes[N_PREDICTORS]):
                mean, variance = predictor(block, q, sizes, visits, p, work)
                if task == PREDICTORS:
                    _store_moments(block, q, mean, sizes, p, work, out)
            if task == SCORES:
                _store_scores(block, sizes[N_SCORES], work, out)
            elif task == PULLBACK:
                weight = load(pointer_at(args[5]), block)
                _load_slopes(block, sizes, pointer_at(args[6]), pointer_at(args[7]), work)
            elif task == ONE_PASS:
                y, offset = load(pointer_at(args[5]), block), load(pointer_at(args[6]), block)
                outcome, by_mean, by_variance, by_dispersion = integrate_block(
                    sizes[LIKELIHOOD], y, mean + offset, variance, p.dispersion[0]
                )
                result += outcome
                store(out, block, by_dispersion)
                store(out, sizes[N_BLOCKS] + block, by_mean)
                add_to(split(work.sums, sizes, WIDTH).dispersion, 0, by_dispersion)
                store(work.by_predictors, 0, by_mean)
                store(work.by_predictors, 1, by_variance)
            store(log_density, block, result)
            if task >= PULLBACK:
                add_gradient(block, weight, sizes, visits, p, work, pointer_at(args[11]))
        if task >= PULLBACK:
            flush(chunk, sizes, work, pointer_at(args[10]))
    return memory[-1]


@inline
def curves(args: Any, sizes: Any, _: Any, counter: int) -> None:
    """Condition the scores on the visits, and do the task. One function does all, so that they compile together."""
    edges = advance(sizes, SPANS + 2 * sizes[N_CURVES])
    if is_usual(sizes):
        _curves(args, usual_sizes(sizes), edges, counter)
    else:
        _curves(args, sizes, edges, counter)


@inline
def integrals(args: Any, sizes: Any, _: Any, counter: int) -> float:
    """From rows of y, means and covariances: those of the outcome's log integral, of its derivatives in the means and
    covariances, and of that in the dispersion (for a grouped time, y; for competing events, those in each row of y)."""
    dispersion, nodes = pointer_at(args[3])[0], pointer_at(args[4])
    memory, work = scratch(scratch_lanes(sizes[N_PREDICTORS]))
    for chunk in chunks(sizes):
        if not claim(chunk, counter):
            continue
        for block in blocks_of(chunk, sizes):
            first = 8 * WIDTH * block
            y, mean, covariance = pointer_at(args[0] + first), pointer_at(args[1] + first), pointer_at(args[2] + first)
            result = pointer_at(args[5] + first)
            if sizes[LIKELIHOOD] == MULTINOMIAL:
                integrate_multinomial(sizes, load(y, 0), mean, covariance, nodes, work, result)
            elif sizes[LIKELIHOOD] == COMPETING:
                integrate_competing(sizes, y, mean, covariance, nodes, work, result)
            else:
                terms = integrate_block(sizes[LIKELIHOOD], load(y, 0), load(mean, 0), load(covariance, 0), dispersion)
                for row in range(4):
                    store(result, row * sizes[N_BLOCKS], terms[row])
    return memory[-1]
