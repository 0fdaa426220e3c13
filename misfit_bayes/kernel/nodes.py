"""What the integrals over several normal linear predictors share. Derivatives follow from Price's theorem."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from misfit_bayes.engine.lanes import WIDTH, advance, clip, if_less, inline, load, log, sqrt, store
from misfit_bayes.kernel.memory import Sizes


class Sums(NamedTuple):
    """Lanes for one block. Over the nodes, `first` sums the likelihood's slopes and `second`, below its diagonal, its
    second derivatives. `chosen` marks the predictor of the subject's level, and `spare` has room for three vectors."""

    root: Any
    second: Any
    first: Any
    chosen: Any
    spare: Any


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
    return 2 * size * size + 5 * size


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
def begin(sizes: Sizes, level: Any, covariance: Any, work: Any) -> Sums:
    size, stride = sizes.n_predictors, sizes.n_blocks
    second = advance(work, WIDTH * size * size)
    first = advance(second, WIDTH * size * size)
    chosen = advance(first, WIDTH * size)
    _cholesky(covariance, stride, size, work)
    for index in range(size * size + size):
        store(second, index, 0.0)
    for q in range(size):
        store(chosen, q, if_less((level - (q + 1.0)) * (level - (q + 1.0)), 0.25, 1.0, 0.0))
    return Sums(work, second, first, chosen, advance(chosen, WIDTH * size))


@inline
def at_node(sizes: Sizes, mean: Any, root: Any, nodes: Any, node: int, q: int) -> Any:
    """Predictor q."""
    size, eta = sizes.n_predictors, load(mean, q * sizes.n_blocks)
    for r in range(q + 1):
        eta += load(root, q * size + r) * load(nodes, node * (size + 1) + r)
    return eta


@inline
def finish(sizes: Sizes, level: Any, mass: Any, sums: Sums, result: Any) -> Any:
    """Fill `result` with the log integral and its derivatives, all zero where the level is NaN. Returns 1 / mass."""
    size, stride = sizes.n_predictors, sizes.n_blocks
    inverse = if_less(level, math.inf, 1.0 / mass, 0.0)
    store(result, 0, if_less(level, math.inf, log(mass), 0.0))
    for q in range(size):
        store(result, (1 + q) * stride, load(sums.first, q) * inverse)
        for r in range(size):
            entry = load(sums.second, max(q, r) * size + min(q, r))
            store(result, (1 + (q + 1) * size + r) * stride, 0.5 * entry * inverse)
    return inverse
