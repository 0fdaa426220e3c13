"""The kernel's main entry points, which work on 16 subjects at a time. `calls` lays out their arguments.

Every array is passed by address, and `memory` names their parts. A "row" has a number for each subject, padded to
whole blocks.
"""

from typing import Any

from misfit_bayes.engine.lanes import WIDTH, add_to, advance, inline, load, pointer_at, spread, store
from misfit_bayes.kernel import memory
from misfit_bayes.kernel.backward import add_gradient, flush
from misfit_bayes.kernel.codes import COMPETING, MULTINOMIAL, ONE_PASS, PREDICTORS, PULLBACK, SCORES
from misfit_bayes.kernel.competing import integrate_competing
from misfit_bayes.kernel.forward import condition, predictor
from misfit_bayes.kernel.memory import Parameters, Sizes, Work, blocks_of, chunks, claim, split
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
def _store_moments(block: int, q: int, mean: Any, sizes: Sizes, p: Parameters, work: Work, out: Any) -> None:
    size, stride, n_scores = sizes.n_predictors, sizes.n_blocks, sizes.n_scores
    store(out, q * stride + block, mean)
    for r in range(size):
        entry = spread(0.0)
        for j in range(n_scores):
            entry += load(work.direction, q * n_scores + j) * p.slopes[r * n_scores + j]
        store(out, ((q + 1) * size + r) * stride + block, entry)


@inline
def _load_slopes(block: int, sizes: Sizes, by_mean: Any, by_covariance: Any, work: Work) -> None:
    size, stride = sizes.n_predictors, sizes.n_blocks
    for q in range(size):
        store(work.by_predictors, q, load(by_mean, q * stride + block))
        for r in range(size):
            entry = load(by_covariance, (q * size + r) * stride + block)
            mirror = load(by_covariance, (r * size + q) * stride + block)
            store(work.by_predictors, (q + 1) * size + r, 0.5 * (entry + mirror))


@inline
def _curves(args: Any, sizes: Sizes, counter: int) -> float:
    visits = memory.read_visits(args)
    p, task = split(pointer_at(args[7]), sizes, 1), sizes.task
    log_density, out = pointer_at(args[11]), pointer_at(args[12])
    by_visit = pointer_at(args[14]), pointer_at(args[15]), pointer_at(args[16])
    owner, work = memory.make_work(sizes)
    for chunk in chunks(sizes):
        if not claim(chunk, counter):
            continue
        for block in blocks_of(chunk, sizes):
            result = condition(block, sizes, visits, p, work)
            weight, mean, variance = spread(1.0), spread(0.0), spread(0.0)
            for q in range(sizes.n_predictors):
                mean, variance = predictor(block, q, sizes, visits, p, work)
                if task == PREDICTORS:
                    _store_moments(block, q, mean, sizes, p, work, out)
            if task == SCORES:
                _store_scores(block, sizes.n_scores, work, out)
            elif task == PULLBACK:
                weight = load(pointer_at(args[8]), block)
                _load_slopes(block, sizes, pointer_at(args[9]), pointer_at(args[10]), work)
            elif task == ONE_PASS:
                y, offset = load(pointer_at(args[8]), block), load(pointer_at(args[9]), block)
                outcome, by_mean, by_variance, by_dispersion = integrate_block(
                    sizes.likelihood, y, mean + offset, variance + load(pointer_at(args[10]), block), p.dispersion[0]
                )
                result += outcome
                store(out, block, by_dispersion)
                store(out, sizes.n_blocks + block, by_mean)
                store(out, 2 * sizes.n_blocks + block, by_variance)
                add_to(split(work.sums, sizes, WIDTH).dispersion, 0, by_dispersion)
                store(work.by_predictors, 0, by_mean)
                store(work.by_predictors, 1, by_variance)
            store(log_density, block, result)
            if task >= PULLBACK:
                add_gradient(block, weight, sizes, visits, p, work, by_visit)
        if task >= PULLBACK:
            flush(chunk, sizes, work, pointer_at(args[13]))
    return owner[-1]


@inline
def curves(args: Any, dims: Any, _: Any, counter: int) -> None:
    """Condition the scores on the visits, and do the task. One function does all, so that they compile together.

    The usual sizes are written out, so that the compiler can unroll the loops over them.
    """
    sizes = memory.read_sizes(dims)
    blocks, likelihood, predictors, _, task, curves, _, scores, widest, covariates, slots, by_visit, precision = sizes
    usual = Sizes(blocks, likelihood, 1, 0, task, 1, 10, 4, 4, covariates, slots, by_visit, precision)
    usual_basis = Sizes(
        blocks, likelihood, predictors, 0, task, curves, 10, scores, widest, covariates, slots, by_visit, precision
    )
    if sizes == usual:
        _curves(args, usual, counter)
    elif sizes == usual_basis:
        _curves(args, usual_basis, counter)
    else:
        _curves(args, sizes, counter)


@inline
def usual_states(args: Any, dims: Any, _: Any, counter: int) -> None:
    """`curves` for the usual sizes where the hazard follows the curve. Only such a fit waits for it to compile."""
    blocks, likelihood, _, _, task, _, _, _, _, covariates, slots, by_visit, precision = memory.read_sizes(dims)
    _curves(args, Sizes(blocks, likelihood, 5, 0, task, 1, 10, 4, 4, covariates, slots, by_visit, precision), counter)


@inline
def integrals(args: Any, dims: Any, _: Any, counter: int) -> float:
    """From rows of y, means and covariances: those of the outcome's log integral, of its derivatives in the means and
    covariances, and of that in the dispersion (for a grouped time, y; for competing events, those in each row of y)."""
    sizes, dispersion, nodes = memory.read_sizes(dims), pointer_at(args[3])[0], pointer_at(args[4])
    owner, work = memory.scratch(scratch_lanes(sizes.n_predictors))
    for chunk in chunks(sizes):
        if not claim(chunk, counter):
            continue
        for block in blocks_of(chunk, sizes):
            first = 8 * WIDTH * block
            y, mean, covariance = pointer_at(args[0] + first), pointer_at(args[1] + first), pointer_at(args[2] + first)
            result = pointer_at(args[5] + first)
            if sizes.likelihood == MULTINOMIAL:
                integrate_multinomial(sizes, load(y, 0), mean, covariance, nodes, work, result)
            elif sizes.likelihood == COMPETING:
                integrate_competing(sizes, y, mean, covariance, nodes, work, result)
            else:
                terms = integrate_block(sizes.likelihood, load(y, 0), load(mean, 0), load(covariance, 0), dispersion)
                for row in range(4):
                    store(result, row * sizes.n_blocks, terms[row])
    return owner[-1]
