"""The score kernel: the likelihood with the scores integrated out, 16 subjects at a time.

For a subject with prior score mean z0, basis rows B, values x and visit precisions W, let Psi = B L,
r = x - B m, P = I + Psi' W Psi and h = z0 + Psi' W r. Given the visits, the scores are N(P^-1 h, P^-1),
and the visits' log density is (h' P^-1 h - r' W r - z0' z0 - log det P) / 2, plus terms in log W that
are left to the caller.

A visit's precision is (scale / noise_sd)^2. Sums are kept in registers wherever the loops allow, since
vector stores cost several times as much as arithmetic.

Every array is passed by address and laid out as `blocks.Blocks` describes. `codes` names the entries of `sizes`.
"""

from typing import Any

import numpy as np

from misfit_bayes.kernel.codes import (
    LIKELIHOOD,
    MOST_SLOTS,
    N_BASIS,
    N_BLOCKS,
    N_COVARIATES,
    N_CURVES,
    N_SCORES,
    WANTS_BY_SCALE,
)
from misfit_bayes.kernel.lanes import (
    WIDTH,
    add_to,
    if_less,
    inline,
    load,
    log,
    pointer_at,
    spread,
    sqrt,
    store,
    total,
)
from misfit_bayes.kernel.quadrature import integrate_block


@inline
def _scratch(n_lanes: int) -> Any:
    """Zeroed memory, and its first address on a cache line."""
    memory = np.zeros((n_lanes + 1) * WIDTH)
    return memory, (np.int64(memory.ctypes.data) + 63) // 64 * 64


@inline
def _take(address: int, n_lanes: int) -> Any:
    return pointer_at(address), address + 8 * WIDTH * n_lanes


@inline
def _factor(matrix: Any, root: Any, size: int) -> Any:
    """Fill `root` with the inverse of the lower Cholesky factor, and return the log determinant."""
    log_det, product = spread(0.0), spread(1.0)
    for j in range(size):
        pivot = load(matrix, j * size + j)
        for i in range(j):
            entry = load(matrix, j * size + i)
            for k in range(i):
                entry -= load(matrix, j * size + k) * load(matrix, i * size + k)
            entry *= load(root, i * size + i)
            store(matrix, j * size + i, entry)
            pivot -= entry * entry
        inverse = 1.0 / sqrt(pivot)
        store(root, j * size + j, inverse)
        for i in range(j):
            entry = spread(0.0)
            for k in range(i, j):
                entry -= load(matrix, j * size + k) * load(root, k * size + i)
            store(root, j * size + i, entry * inverse)
        product *= pivot
        if j % 8 == 7 or j == size - 1:
            log_det += log(product)
            product = spread(1.0)
    return log_det


@inline
def _condition(block: int, sizes: Any, data: Any, parameters: Any, work: Any) -> Any:
    """Fill `work` with the scaled rows of Psi and r, z0, the root of P^-1 and the scores' mean.

    Returns the visits' log density.
    """
    n_curves, n_basis, n_scores, n_covariates = sizes[N_CURVES], sizes[N_BASIS], sizes[N_SCORES], sizes[N_COVARIATES]
    edges, basis, value, scale, covariates = data
    loadings, mean, noise_sd, shift = parameters
    rows, prior, matrix, root, centre, h = work
    squares = spread(0.0)
    first, width = edges[block * n_curves], n_scores + 1
    for curve in range(n_curves):
        inverse_sd = 1.0 / noise_sd[curve]
        for slot in range(edges[block * n_curves + curve], edges[block * n_curves + curve + 1]):
            row, factor = (slot - first) * width, load(scale, slot) * inverse_sd
            residual = load(value, slot)
            for k in range(n_basis):
                residual -= load(basis, slot * n_basis + k) * mean[curve * n_basis + k]
            residual *= factor
            store(rows, row + n_scores, residual)
            squares += residual * residual
            for j in range(0, n_scores, 2):  # Two components a pass halve the loads.
                other = min(j + 1, n_scores - 1)
                left = right = spread(0.0)
                for k in range(n_basis):
                    entry = load(basis, slot * n_basis + k)
                    left += entry * loadings[(curve * n_basis + k) * n_scores + j]
                    right += entry * loadings[(curve * n_basis + k) * n_scores + other]
                store(rows, row + j, left * factor)
                store(rows, row + other, right * factor)
    n_slots = edges[(block + 1) * n_curves] - first
    for j in range(n_scores):
        z0 = spread(0.0)
        for p in range(n_covariates):
            z0 += load(covariates, block * n_covariates + p) * shift[p * n_scores + j]
        store(prior, j, z0)
        squares += z0 * z0
        diagonal = spread(1.0)
        for slot in range(n_slots):
            entry = load(rows, slot * width + j)
            z0 += entry * load(rows, slot * width + n_scores)
            diagonal += entry * entry
        store(h, j, z0)
        store(matrix, j * n_scores + j, diagonal)
        for i in range(j):
            entry = spread(0.0)
            for slot in range(n_slots):
                entry += load(rows, slot * width + j) * load(rows, slot * width + i)
            store(matrix, j * n_scores + i, entry)
    log_det = _factor(matrix, root, n_scores)
    squares -= _solve(root, h, centre, n_scores)
    return -0.5 * (squares + log_det)


@inline
def _solve(root: Any, vector: Any, result: Any, size: int) -> Any:
    """Fill `result` with P^-1 vector, and return vector' P^-1 vector."""
    form = spread(0.0)
    for j in range(size):
        entry = spread(0.0)
        for i in range(j + 1):
            entry += load(root, j * size + i) * load(vector, i)
        store(result, j, entry)
        form += entry * entry
    for j in range(size):
        entry = spread(0.0)
        for i in range(j, size):
            entry += load(root, i * size + j) * load(result, i)
        store(result, j, entry)
    return form


@inline
def _work(address: int, sizes: Any) -> Any:
    n_scores = sizes[N_SCORES]
    rows, address = _take(address, sizes[MOST_SLOTS] * (n_scores + 1))
    prior, address = _take(address, n_scores)
    matrix, address = _take(address, n_scores * n_scores)
    root, address = _take(address, n_scores * n_scores)
    centre, address = _take(address, n_scores)
    h, address = _take(address, n_scores)
    return (rows, prior, matrix, root, centre, h), address


@inline
def _work_size(sizes: Any) -> int:
    return sizes[MOST_SLOTS] * (sizes[N_SCORES] + 1) + sizes[N_SCORES] * (2 * sizes[N_SCORES] + 3)


def density(
    sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any, y: Any, offset: Any,
    loadings: Any, mean: Any, noise_sd: Any, shift: Any, slopes: Any, linear: Any, dispersion: Any,
    gradient: Any, by_scale: Any, by_y: Any, by_offset: Any,
) -> float:  # fmt: skip
    """The log likelihood of visits and outcomes, and its gradient, in one pass.

    eta = offset + linear[0] + linear[1:]' covariates + slopes' z. `gradient` receives the derivatives in
    the seven arguments from `loadings` to `dispersion`, end to end. `by_y` means something for a grouped time only.
    """
    n_curves, n_basis, n_scores, n_covariates = sizes[N_CURVES], sizes[N_BASIS], sizes[N_SCORES], sizes[N_COVARIATES]
    width = n_scores + 1
    at_mean = n_curves * n_basis * n_scores
    at_noise = at_mean + n_curves * n_basis
    at_shift = at_noise + n_curves
    at_slopes = at_shift + n_covariates * n_scores
    at_linear = at_slopes + n_scores
    at_dispersion = at_linear + n_covariates + 1
    memory, address = _scratch(_work_size(sizes) + 2 * n_scores + sizes[MOST_SLOTS] * width + at_dispersion + 1)
    work, address = _work(address, sizes)
    slope_lanes, address = _take(address, n_scores)
    direction, address = _take(address, n_scores)
    by_rows, address = _take(address, sizes[MOST_SLOTS] * width)
    sums = pointer_at(address)
    rows, prior, moment, root, centre, expected = work
    for j in range(n_scores):
        store(slope_lanes, j, slopes[j])
    result = spread(0.0)
    for block in range(sizes[N_BLOCKS]):
        data, parameters = (edges, basis, value, scale, covariates), (loadings, mean, noise_sd, shift)
        result += _condition(block, sizes, data, parameters, work)

        eta, variance = load(offset, block) + linear[0], _solve(root, slope_lanes, direction, n_scores)
        for p in range(n_covariates):
            eta += load(covariates, block * n_covariates + p) * linear[p + 1]
        for j in range(n_scores):
            eta += load(centre, j) * slopes[j]
        outcome, by_eta, by_variance, by_dispersion = integrate_block(
            sizes[LIKELIHOOD], load(y, block), eta, variance, dispersion[0]
        )
        result += outcome
        store(by_y, block, by_dispersion)
        store(by_offset, block, by_eta)
        add_to(sums, at_linear, by_eta)
        add_to(sums, at_dispersion, by_dispersion)

        # By Fisher's identity, the rest needs only E z and E z z' given the visits and the outcome.
        for j in range(n_scores):
            mu, a = load(centre, j), load(direction, j)
            first_moment, by_slope = mu + by_eta * a, by_eta * mu + 2.0 * by_variance * a
            store(expected, j, first_moment)
            add_to(sums, at_slopes + j, by_slope)
            for i in range(j + 1):
                entry = first_moment * load(centre, i) + by_slope * load(direction, i)
                for k in range(j, n_scores):
                    entry += load(root, k * n_scores + j) * load(root, k * n_scores + i)
                store(moment, j * n_scores + i, entry)
                store(moment, i * n_scores + j, entry)
        for p in range(n_covariates):
            covariate = load(covariates, block * n_covariates + p)
            add_to(sums, at_linear + p + 1, covariate * by_eta)
            for j in range(n_scores):
                add_to(sums, at_shift + p * n_scores + j, covariate * (load(expected, j) - load(prior, j)))

        first = edges[block * n_curves]
        for curve in range(n_curves):
            start, stop = edges[block * n_curves + curve], edges[block * n_curves + curve + 1]
            inverse_sd, squared_errors = 1.0 / noise_sd[curve], spread(0.0)
            for slot in range(start, stop):  # The derivatives in each row of Psi and of B m.
                row, factor = (slot - first) * width, load(scale, slot) * inverse_sd
                residual = load(rows, row + n_scores)
                error, excess = residual, spread(0.0)
                for j in range(n_scores):
                    entry = residual * load(expected, j)
                    for i in range(n_scores):
                        entry -= load(moment, j * n_scores + i) * load(rows, row + i)
                    store(by_rows, row + j, entry * factor)
                    error -= load(rows, row + j) * load(expected, j)
                    excess += load(rows, row + j) * entry
                store(by_rows, row + n_scores, error * factor)
                squared_error = residual * error - excess
                squared_errors += squared_error
                if sizes[WANTS_BY_SCALE]:
                    store(by_scale, slot, if_less(0.0, factor, 0.0 - squared_error / load(scale, slot), 0.0))
            add_to(sums, at_noise + curve, squared_errors * inverse_sd)
            for j in range(width):
                stride = n_scores if j < n_scores else 1
                target = curve * n_basis * stride + (j if j < n_scores else at_mean)
                for k in range(0, n_basis, 2):
                    other = min(k + 1, n_basis - 1)
                    left, right = load(sums, target + k * stride), load(sums, target + other * stride)
                    for slot in range(start, stop):
                        entry = load(by_rows, (slot - first) * width + j)
                        left += entry * load(basis, slot * n_basis + k)
                        right += entry * load(basis, slot * n_basis + other)
                    store(sums, target + k * stride, left)
                    store(sums, target + other * stride, right)
    for index in range(at_dispersion + 1):
        gradient[index] = total(load(sums, index))
    return total(result) + memory[-1]  # The last entry is zero; reading it keeps the memory alive.


def moments(
    sizes: Any, edges: Any, basis: Any, value: Any, scale: Any, covariates: Any,
    loadings: Any, mean: Any, noise_sd: Any, shift: Any, log_density: Any, centres: Any, roots: Any,
) -> float:  # fmt: skip
    """Per subject: the visits' log density, the scores' mean, and a triangular root of their covariance."""
    n_scores = sizes[N_SCORES]
    memory, address = _scratch(_work_size(sizes))
    work = _work(address, sizes)[0]
    root, centre = work[3], work[4]
    for block in range(sizes[N_BLOCKS]):
        data, parameters = (edges, basis, value, scale, covariates), (loadings, mean, noise_sd, shift)
        store(log_density, block, _condition(block, sizes, data, parameters, work))
        for j in range(n_scores):
            store(centres, block * n_scores + j, load(centre, j))
            for i in range(j + 1):
                store(roots, (block * n_scores + i) * n_scores + j, load(root, j * n_scores + i))
    return memory[-1]


def integrals(sizes: Any, y: Any, mean: Any, variance: Any, dispersion: Any, result: Any) -> float:
    """The outcome's integral for each subject; `sizes` holds the number of blocks and the family."""
    for block in range(sizes[0]):
        terms = integrate_block(sizes[1], load(y, block), load(mean, block), load(variance, block), dispersion[0])
        store(result, block, terms[0])
    return 0.0
