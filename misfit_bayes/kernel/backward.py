"""The gradient of one block's terms, after `forward`.

The terms are a weight times the visits' log density, plus any function of the predictors' means and covariances. By
Fisher's identity, the gradient needs only E z and E z z' as that function tilts them.
"""

from typing import Any

from misfit_bayes.engine.lanes import WIDTH, add_to, advance, if_less, inline, load, prefetch, spread, store, total
from misfit_bayes.kernel.codes import AHEAD, BY_PRIOR, BY_SCALE, BY_VALUE
from misfit_bayes.kernel.matrices import invert, lower
from misfit_bayes.kernel.memory import Parameters, Sizes, Visits, Work, n_parameters, span, split


@inline
def _regression(block: int, n_predictors: int, sizes: Sizes, visits: Visits, work: Work, sums: Parameters) -> None:
    n_scores, n_covariates = sizes.n_scores, sizes.n_covariates
    for q in range(n_predictors):
        by_mean = load(work.by_predictors, q)
        add_to(sums.linear, q * (n_covariates + 1), by_mean)
        for k in range(n_covariates):
            add_to(
                sums.linear, q * (n_covariates + 1) + k + 1, by_mean * load(visits.covariates, block * n_covariates + k)
            )
        for j in range(n_scores):
            entry = by_mean * load(work.centre, j)
            for r in range(n_predictors):
                by_covariance = load(work.by_predictors, (q + 1) * n_predictors + r)
                entry += 2.0 * by_covariance * load(work.direction, r * n_scores + j)
            store(work.by_slopes, q * n_scores + j, entry)
            add_to(sums.slopes, q * n_scores + j, entry + by_mean * load(work.prior, j))


@inline
def _tilted_moments(weight: Any, n_predictors: int, n_scores: int, work: Work) -> None:
    """Of the scores less their prior mean: the first into `expected`, and the second into `matrix`."""
    invert(work.root, work.matrix, n_scores)
    for j in range(n_scores):
        first = weight * load(work.centre, j)
        for q in range(n_predictors):
            first += load(work.by_predictors, q) * load(work.direction, q * n_scores + j)
        store(work.expected, j, first)
        for i in range(j + 1):
            entry = weight * load(work.matrix, j * n_scores + i) + first * load(work.centre, i)
            for q in range(n_predictors):
                entry += load(work.by_slopes, q * n_scores + j) * load(work.direction, q * n_scores + i)
            store(work.matrix, j * n_scores + i, entry)


@inline
def _score_prior(block: int, sizes: Sizes, visits: Visits, p: Parameters, work: Work, out: Any) -> None:
    n_scores, n_covariates, sums = sizes.n_scores, sizes.n_covariates, split(work.sums, sizes, WIDTH)
    for j in range(n_scores):
        by_prior = load(work.expected, j)
        if sizes.has_precision:
            by_prior = spread(0.0)
            for i in range(n_scores):
                by_prior += load(work.expected, i) * p.precision[j * n_scores + i]
            for i in range(j + 1):  # The kernel reads only the lower triangle.
                add_to(sums.precision, j * n_scores + i, load(work.matrix, j * n_scores + i) * (0.5 * (i == j) - 1))
        if sizes.by_visit & BY_PRIOR:
            store(out[2], block * n_scores + j, by_prior)
        for k in range(n_covariates):
            add_to(sums.shift, k * n_scores + j, by_prior * load(visits.covariates, block * n_covariates + k))


@inline
def _curve(
    block: int, curve: int, weight: Any, sizes: Sizes, visits: Visits, p: Parameters, work: Work, out: Any
) -> None:
    n_basis, n_scores, widest = sizes.n_basis, sizes.n_scores, sizes.widest
    (low, count), width = span(curve, sizes, visits), widest + 1
    rows, first, sums = work.rows, visits.edges[block * sizes.n_curves], split(work.sums, sizes, WIDTH)
    start, stop = visits.edges[block * sizes.n_curves + curve], visits.edges[block * sizes.n_curves + curve + 1]
    inverse_sd, squared_errors = 1.0 / p.noise_sd[curve], spread(0.0)
    for slot in range(start, stop):  # The derivatives in each row of Psi and of B m.
        row, factor = (slot - first) * width, load(visits.scale, slot) * inverse_sd
        residual = load(rows, row + widest)
        error = weight * residual
        for j in range(count):
            error -= load(rows, row + j) * load(work.expected, low + j)
        squared_error = residual * error
        for j in range(count):
            entry = residual * load(work.expected, low + j)
            for i in range(count):
                entry -= load(work.matrix, lower(low + j, low + i, n_scores)) * load(rows, row + i)
            store(work.by_rows, row + j, (entry + error * load(work.prior, low + j)) * factor)
            squared_error -= load(rows, row + j) * entry
        store(work.by_rows, row + count, error * factor)
        squared_errors += squared_error
        if sizes.by_visit & BY_VALUE:
            store(out[0], slot, 0.0 - error * factor)
        if sizes.by_visit & BY_SCALE:
            store(out[1], slot, if_less(0.0, factor, 0.0 - squared_error / load(visits.scale, slot), 0.0))
    add_to(sums.noise_sd, curve, squared_errors * inverse_sd)
    for j in range(count + 1):
        target, stride = advance(sums.loadings, WIDTH * (curve * n_basis * widest + j)), widest
        if j == count:
            target, stride = advance(sums.mean, WIDTH * curve * n_basis), 1
        for k in range(0, n_basis, 2):
            other = min(k + 1, n_basis - 1)
            left, right = load(target, k * stride), load(target, other * stride)
            for slot in range(start, stop):
                entry = load(work.by_rows, (slot - first) * width + j)
                left += entry * load(visits.basis, slot * n_basis + k)
                right += entry * load(visits.basis, slot * n_basis + other)
                if j < 2:
                    prefetch(visits.basis, WIDTH * ((slot + AHEAD) * n_basis + k + j) + WIDTH // 2)
            store(target, k * stride, left)
            store(target, other * stride, right)


@inline
def add_gradient(block: int, weight: Any, sizes: Sizes, visits: Visits, p: Parameters, work: Work, out: Any) -> None:
    """`by_predictors` holds the function's derivatives in the means, and then, symmetric, in the covariances.

    `out` points at the derivatives in the visits' values, in their scales, and in the scores' prior means.
    """
    sums, n_predictors = split(work.sums, sizes, WIDTH), sizes.n_predictors
    add_to(sums.normaliser, 0, weight)
    _regression(block, n_predictors, sizes, visits, work, sums)
    _tilted_moments(weight, n_predictors, sizes.n_scores, work)
    _score_prior(block, sizes, visits, p, work, out)
    for curve in range(sizes.n_curves):
        _curve(block, curve, weight, sizes, visits, p, work, out)


@inline
def flush(chunk: int, sizes: Sizes, work: Work, gradients: Any) -> None:
    """Move the sums to this chunk's row of `gradients`."""
    count = n_parameters(sizes)
    for index in range(count):
        gradients[chunk * count + index] = total(load(work.sums, index))
        store(work.sums, index, 0.0)
