"""The integral of a multinomial logit over several normal linear predictors, for one block of subjects."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.kernel.codes import N_BLOCKS, N_NODES, N_PREDICTORS
from misfit_bayes.kernel.lanes import WIDTH, add_to, advance, clip, exp, if_less, inline, load, log, spread, sqrt, store


@cache
def normal_nodes(dimension: int, resolution: int) -> np.ndarray:
    """A rule for the standard normal: (node, dimension + 1, lane), with the weight after the coordinates.

    Up to three dimensions it is a Gauss-Hermite product, and beyond that quasi-Monte Carlo with exact second moments.
    Each lane has it in another rotation, so that the subjects' errors tend to cancel.
    """
    from scipy.stats import qmc

    rng = np.random.default_rng(0)
    if dimension <= 3:
        line, masses = special.roots_hermitenorm((7, 11, 17, 27)[resolution])
        index = np.indices([len(line)] * dimension).reshape(dimension, -1).T
        points, weights = line[index], (masses / masses.sum())[index].prod(axis=1)
        kept = weights > 10.0 ** (-5 - resolution)
        points, weights = points[kept], weights[kept]
    else:
        count = max(64, 2 ** math.ceil(math.log2(2 * dimension))) * 3**resolution
        half = special.ndtri(qmc.Halton(dimension, rng=rng).random(count))
        points = np.linalg.qr(np.vstack([half, -half]))[0] * np.sqrt(2 * count)
        weights = np.ones(len(points))
    rotations = np.linalg.qr(rng.standard_normal((WIDTH, dimension, dimension)))[0]
    weights = np.broadcast_to(weights[:, None, None] / weights.sum(), (len(points), 1, WIDTH))
    return np.concatenate([np.einsum("nj,lij->nil", points, rotations), weights], axis=1)


@inline
def scratch_lanes(size: int) -> int:
    return 2 * size * size + 3 * size


@inline
def _cholesky(covariance: Any, stride: int, size: int, root: Any) -> None:
    """The covariance is singular if there are more predictors than scores."""
    for q in range(size):
        for r in range(q + 1):
            entry = load(covariance, (q * size + r) * stride)
            for k in range(r):
                entry -= load(root, q * size + k) * load(root, r * size + k)
            if r < q:
                store(root, q * size + r, entry / load(root, r * size + r))
            else:
                store(root, q * size + q, sqrt(clip(entry, 1e-10, math.inf)))


@inline
def integrate_multinomial(sizes: Any, y: Any, moments: Any, nodes: Any, work: Any, result: Any) -> None:
    """Fill `result` with the log integral and its derivatives in `moments`, by Price's theorem. y is the level.

    `moments` and `result` point at this block in their first rows.
    """
    size, stride = sizes[N_PREDICTORS], sizes[N_BLOCKS]
    root, second = work, advance(work, WIDTH * size * size)
    first = advance(second, WIDTH * size * size)
    chosen, chance = advance(first, WIDTH * size), advance(first, 2 * WIDTH * size)
    _cholesky(advance(moments, WIDTH * size * stride), stride, size, root)
    for index in range(size * size + size):
        store(second, index, 0.0)
    for q in range(size):
        store(chosen, q, if_less((y - (q + 1.0)) * (y - (q + 1.0)), 0.25, 1.0, 0.0))
    mass = spread(1e-300)
    for node in range(sizes[N_NODES]):
        odds, own = spread(1.0), if_less(y, 0.5, 1.0, 0.0)
        for q in range(size):
            eta = load(moments, q * stride)
            for r in range(q + 1):
                eta += load(root, q * size + r) * load(nodes, node * (size + 1) + r)
            entry = exp(eta)
            store(chance, q, entry)
            odds += entry
            own += entry * load(chosen, q)
        inverse = 1.0 / odds
        term = own * inverse * load(nodes, node * (size + 1) + size)
        mass += term
        for q in range(size):
            p = load(chance, q) * inverse
            store(chance, q, p)
            slope = term * (load(chosen, q) - p)
            add_to(first, q, slope)
            for r in range(q):
                add_to(second, q * size + r, slope * (load(chosen, r) - load(chance, r)) + term * p * load(chance, r))
            add_to(second, q * size + q, slope * (1.0 - 2.0 * p))
    inverse = if_less(y, math.inf, 1.0 / mass, 0.0)  # A subject whose outcome is NaN contributes zero.
    store(result, 0, if_less(y, math.inf, log(mass), 0.0))
    for q in range(size):
        store(result, (1 + q) * stride, load(first, q) * inverse)
        for r in range(size):
            entry = load(second, max(q, r) * size + min(q, r))
            store(result, (1 + (q + 1) * size + r) * stride, 0.5 * entry * inverse)
    store(result, (1 + size + size * size) * stride, 0.0)
