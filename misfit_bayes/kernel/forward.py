"""The scores and the linear predictors given the visits, for one block of subjects.

Take a subject whose scores have prior mean z0 and precision Q, with basis rows B, values x and visit precisions W. Let
Psi = B L, r = x - B m - Psi z0, P = Q + Psi' W Psi and h = Psi' W r. Given the visits, the scores are
N(z0 + P^-1 h, P^-1), and the visits' log density is (h' P^-1 h - r' W r - log det P + log det Q) / 2, plus terms in
log W that are left to the caller.

A visit's precision is (scale / noise_sd)^2. Sums are kept in registers wherever the loops allow, since vector stores
cost several times as much as arithmetic.
"""

from typing import Any

from misfit_bayes.engine.lanes import WIDTH, add_to, advance, inline, load, prefetch, spread, store
from misfit_bayes.kernel.codes import AHEAD, BY_PRIOR, PULLBACK
from misfit_bayes.kernel.matrices import factor, solve
from misfit_bayes.kernel.memory import Parameters, Sizes, Visits, Work, span


@inline
def _add_curve(block: int, curve: int, sizes: Sizes, visits: Visits, p: Parameters, work: Work) -> Any:
    """Fill the curve's rows of Psi and r, and add its part to P and h. Returns its part of r' W r."""
    n_basis, n_scores, widest = sizes.n_basis, sizes.n_scores, sizes.widest
    (low, count), width = span(curve, sizes, visits), widest + 1
    rows, first = work.rows, visits.edges[block * sizes.n_curves]
    start, stop = visits.edges[block * sizes.n_curves + curve], visits.edges[block * sizes.n_curves + curve + 1]
    loadings, mean = advance(p.loadings, curve * n_basis * widest), advance(p.mean, curve * n_basis)
    squares, inverse_sd = spread(0.0), 1.0 / p.noise_sd[curve]
    for slot in range(start, stop):
        row, weight = (slot - first) * width, load(visits.scale, slot) * inverse_sd
        residual = load(visits.value, slot)
        for k in range(n_basis):
            residual -= load(visits.basis, slot * n_basis + k) * mean[k]
            prefetch(visits.basis, WIDTH * ((slot + AHEAD) * n_basis + k))
            if sizes.task < PULLBACK:  # No backward pass will ask for the other half.
                prefetch(visits.basis, WIDTH * ((slot + AHEAD) * n_basis + k) + WIDTH // 2)
        prefetch(visits.value, WIDTH * (slot + AHEAD))
        prefetch(visits.scale, WIDTH * (slot + AHEAD))
        residual *= weight
        for j in range(0, count, 2):  # Two components a pass halve the loads.
            other = min(j + 1, count - 1)
            left = right = spread(0.0)
            for k in range(n_basis):
                entry = load(visits.basis, slot * n_basis + k)
                left += entry * loadings[k * widest + j]
                right += entry * loadings[k * widest + other]
            store(rows, row + j, left * weight)
            store(rows, row + other, right * weight)
        for j in range(count if sizes.n_covariates or sizes.by_visit & BY_PRIOR else 0):
            residual -= load(rows, row + j) * load(work.prior, low + j)
        store(rows, row + widest, residual)
        squares += residual * residual
    for j in range(count):
        pull, diagonal = spread(0.0), spread(0.0)
        for slot in range(start - first, stop - first):
            entry = load(rows, slot * width + j)
            pull += entry * load(rows, slot * width + widest)
            diagonal += entry * entry
        add_to(work.expected, low + j, pull)
        add_to(work.matrix, (low + j) * (n_scores + 1), diagonal)
        for i in range(j):
            entry = spread(0.0)
            for slot in range(start - first, stop - first):
                entry += load(rows, slot * width + j) * load(rows, slot * width + i)
            add_to(work.matrix, (low + j) * n_scores + low + i, entry)
    return squares


@inline
def condition(block: int, sizes: Sizes, visits: Visits, p: Parameters, work: Work) -> Any:
    """Fill `rows`, `prior`, `centre`, and `root` with that of P^-1. Returns the visits' log density."""
    n_scores, n_covariates = sizes.n_scores, sizes.n_covariates
    for j in range(n_scores):
        prior = load(visits.prior, block * n_scores + j) if sizes.by_visit & BY_PRIOR else spread(0.0)
        for k in range(n_covariates):
            prior += load(visits.covariates, block * n_covariates + k) * p.shift[k * n_scores + j]
        store(work.prior, j, prior)
        store(work.expected, j, 0.0)  # For now, h.
        for i in range(j + 1):
            precision = p.precision[j * n_scores + i] if sizes.has_precision else 1.0 * (i == j)
            store(work.matrix, j * n_scores + i, precision)
    squares = spread(0.0)
    for curve in range(sizes.n_curves):
        squares += _add_curve(block, curve, sizes, visits, p, work)
    log_det = factor(work.matrix, work.root, n_scores)
    squares -= solve(work.root, work.expected, work.centre, n_scores)
    return p.normaliser[0] - 0.5 * (squares + log_det)


@inline
def predictor(block: int, q: int, sizes: Sizes, visits: Visits, p: Parameters, work: Work) -> Any:
    """After `condition`: the mean and variance of linear[q]' (1, covariates) + slopes[q]' z. Fills its `direction`."""
    n_scores, n_covariates = sizes.n_scores, sizes.n_covariates
    linear, slopes = advance(p.linear, q * (n_covariates + 1)), advance(p.slopes, q * n_scores)
    mean = spread(linear[0])
    for k in range(n_covariates):
        mean += load(visits.covariates, block * n_covariates + k) * linear[k + 1]
    for j in range(n_scores):
        mean += (load(work.prior, j) + load(work.centre, j)) * slopes[j]
        store(work.expected, j, slopes[j])
    return mean, solve(work.root, work.expected, advance(work.direction, WIDTH * q * n_scores), n_scores)
