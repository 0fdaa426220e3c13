"""The score kernel's entry points: the likelihood with the scores integrated out, 16 subjects at a time.

Every array is passed by address. `codes` names the entries of `sizes`, and `memory` the parts of `parameters`. A "row"
has a number for each subject, padded to whole blocks. `gradients` has the parameters' derivatives for each chunk.
"""

from typing import Any

from misfit_bayes.kernel.backward import add_gradient, flush
from misfit_bayes.kernel.codes import COMPETING, LIKELIHOOD, MULTINOMIAL, N_BLOCKS, N_PREDICTORS, N_SCORES
from misfit_bayes.kernel.competing import integrate_competing
from misfit_bayes.kernel.forward import condition, predictor
from misfit_bayes.kernel.lanes import WIDTH, add_to, advance, inline, load, spread, store, total
from misfit_bayes.kernel.memory import (
    Visits,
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
def _density(sizes: Any, visits: Visits, parameters: Any, y: Any, offset: Any, results: Any) -> float:
    totals, gradients, by_scale, by_y, by_offset = results
    p = split(parameters, sizes, 1)
    memory, work = make_work(sizes)
    for chunk in chunks(sizes):
        if not claim(chunk, sizes):
            continue
        result = spread(0.0)
        for block in blocks_of(chunk, sizes):
            result += condition(block, sizes, visits, p, work)
            mean, variance = predictor(block, 0, sizes, visits, p, work)
            outcome, by_mean, by_variance, by_dispersion = integrate_block(
                sizes[LIKELIHOOD], load(y, block), mean + load(offset, block), variance, p.dispersion[0]
            )
            result += outcome
            store(by_y, block, by_dispersion)
            store(by_offset, block, by_mean)
            add_to(split(work.sums, sizes, WIDTH).dispersion, 0, by_dispersion)
            store(work.by_predictors, 0, by_mean)
            store(work.by_predictors, 1, by_variance)
            add_gradient(block, spread(1.0), 1, sizes, visits, p, work, by_scale)
        totals[chunk] = total(result)
        flush(chunk, sizes, work, gradients)
    return memory[-1]


def density(
    sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, parameters: Any, y: Any, offset: Any,
    totals: Any, gradients: Any, by_scale: Any, by_y: Any, by_offset: Any,
) -> float:  # fmt: skip
    """Each chunk's log likelihood of visits and outcomes, and its gradient, in one pass, for one linear predictor.

    `by_y` means something for a grouped time only.
    """
    visits, results = Visits(edges, basis, value, scale, covariates), (totals, gradients, by_scale, by_y, by_offset)
    if is_usual(sizes):
        return _density(usual_sizes(sizes), visits, parameters, y, offset, results)
    return _density(sizes, visits, parameters, y, offset, results)


def predictors(
    sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, parameters: Any, rows: Any
) -> float:
    """Rows of the visits' log density, and of the linear predictors' means and covariances given the visits."""
    visits, p = Visits(edges, basis, value, scale, covariates), split(parameters, sizes, 1)
    memory, work = make_work(sizes)
    size, stride, n_scores = sizes[N_PREDICTORS], sizes[N_BLOCKS], sizes[N_SCORES]
    for chunk in chunks(sizes):
        if not claim(chunk, sizes):
            continue
        for block in blocks_of(chunk, sizes):
            store(rows, block, condition(block, sizes, visits, p, work))
            for q in range(size):
                store(rows, (1 + q) * stride + block, predictor(block, q, sizes, visits, p, work)[0])
                for r in range(size):
                    entry = spread(0.0)
                    for j in range(n_scores):
                        entry += load(work.direction, q * n_scores + j) * p.slopes[r * n_scores + j]
                    store(rows, (1 + (q + 1) * size + r) * stride + block, entry)
    return memory[-1]


def pullback(
    sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, parameters: Any, by_rows: Any,
    gradients: Any, by_scale: Any,
) -> float:  # fmt: skip
    """The gradient of any function of the rows of `predictors`, from its derivatives in them."""
    visits, p = Visits(edges, basis, value, scale, covariates), split(parameters, sizes, 1)
    memory, work = make_work(sizes)
    size, stride = sizes[N_PREDICTORS], sizes[N_BLOCKS]
    for chunk in chunks(sizes):
        if not claim(chunk, sizes):
            continue
        for block in blocks_of(chunk, sizes):
            condition(block, sizes, visits, p, work)
            for q in range(size):
                predictor(block, q, sizes, visits, p, work)
                store(work.by_predictors, q, load(by_rows, (1 + q) * stride + block))
                for r in range(size):
                    entry = load(by_rows, (1 + (q + 1) * size + r) * stride + block)
                    mirror = load(by_rows, (1 + (r + 1) * size + q) * stride + block)
                    store(work.by_predictors, (q + 1) * size + r, 0.5 * (entry + mirror))
            add_gradient(block, load(by_rows, block), size, sizes, visits, p, work, by_scale)
        flush(chunk, sizes, work, gradients)
    return memory[-1]


def moments(
    sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, parameters: Any,
    log_density: Any, centres: Any, roots: Any,
) -> float:  # fmt: skip
    """Per subject: the visits' log density, the scores' mean, and a triangular root of their covariance."""
    visits, p = Visits(edges, basis, value, scale, covariates), split(parameters, sizes, 1)
    memory, work = make_work(sizes)
    n_scores = sizes[N_SCORES]
    for block in range(sizes[N_BLOCKS]):
        store(log_density, block, condition(block, sizes, visits, p, work))
        for j in range(n_scores):
            store(centres, block * n_scores + j, load(work.prior, j) + load(work.centre, j))
            for i in range(j + 1):
                store(roots, (block * n_scores + i) * n_scores + j, load(work.root, j * n_scores + i))
    return memory[-1]


def integrals(sizes: Any, y: Any, given: Any, dispersion: Any, nodes: Any, rows: Any) -> float:
    """From rows of means and covariances: those of the outcome's log integral, of its derivatives in each of them,
    and of that in the dispersion (for a grouped time, y; for competing events, those in each row of y)."""
    stride = sizes[N_BLOCKS]
    memory, work = scratch(scratch_lanes(sizes[N_PREDICTORS]))
    for chunk in chunks(sizes):
        if not claim(chunk, sizes):
            continue
        for block in blocks_of(chunk, sizes):
            own, result = advance(given, WIDTH * block), advance(rows, WIDTH * block)
            if sizes[LIKELIHOOD] == MULTINOMIAL:
                integrate_multinomial(sizes, load(y, block), own, nodes, work, result)
                continue
            if sizes[LIKELIHOOD] == COMPETING:
                integrate_competing(sizes, advance(y, WIDTH * block), own, nodes, work, result)
                continue
            terms = integrate_block(sizes[LIKELIHOOD], load(y, block), load(own, 0), load(own, stride), dispersion[0])
            for row in range(4):
                store(result, row * stride, terms[row])
    return memory[-1]
