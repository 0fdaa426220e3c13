"""The kernel's view of memory: records of pointers, laid out by `Sizes`."""

from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.engine.lanes import WIDTH, advance, inline, integers_at, pointer_at, raise_to
from misfit_bayes.kernel.codes import CHUNK


class Sizes(NamedTuple):
    """An integral needs only the first four. `widest` is the most scores on which any one curve loads."""

    n_blocks: int
    likelihood: int
    n_predictors: int
    n_nodes: int = 0
    task: int = 0
    n_curves: int = 0
    n_basis: int = 0
    n_scores: int = 0
    widest: int = 0
    n_covariates: int = 0
    most_slots: int = 0
    by_visit: int = 0
    has_precision: int = 0


class Visits(NamedTuple):
    """As `blocks.Blocks` describes them. `spans` has each curve's first score and its number of scores.

    `prior` (block, score, lane) is added to the scores' prior mean. It is read only with `codes.BY_PRIOR`.
    """

    spans: Any
    edges: Any
    basis: Any
    value: Any
    scale: Any
    covariates: Any
    prior: Any


class Parameters(NamedTuple):
    """The parts of the kernel's one flat vector of parameters, and of its gradient."""

    loadings: Any  # (curve, function, widest), on each curve's own span of scores
    mean: Any  # (curve, function)
    noise_sd: Any  # (curve,)
    shift: Any  # (covariate, score)
    slopes: Any  # (predictor, score)
    linear: Any  # (predictor, 1 + covariate)
    dispersion: Any  # (1,)
    normaliser: Any  # (1,): half the log determinant of the precision
    precision: Any  # (score, score); or absent, and taken as the identity


class Work(NamedTuple):
    """Lanes for one block. `sums` is the gradient so far."""

    rows: Any  # (slot, widest + 1): a visit's scaled loadings, and its residual
    by_rows: Any
    prior: Any  # (score,): the mean given the covariates
    centre: Any  # (score,): what the visits add to that
    expected: Any  # (score,)
    matrix: Any  # (score, score)
    root: Any  # (score, score)
    direction: Any  # (predictor, score): the scores' covariance with each predictor
    by_slopes: Any  # (predictor, score)
    by_predictors: Any  # (predictor + predictor^2,)
    sums: Any


@inline
def read_sizes(at: Any) -> Sizes:
    return Sizes(at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7], at[8], at[9], at[10], at[11], at[12])


@inline
def read_visits(args: Any) -> Visits:
    basis, value, scale = pointer_at(args[2]), pointer_at(args[3]), pointer_at(args[4])
    covariates, prior = pointer_at(args[5]), pointer_at(args[6])
    return Visits(integers_at(args[0]), integers_at(args[1]), basis, value, scale, covariates, prior)


@inline
def span(curve: int, sizes: Sizes, visits: Visits) -> tuple[int, int]:
    if sizes.widest == sizes.n_scores:
        return 0, sizes.n_scores
    return visits.spans[2 * curve], visits.spans[2 * curve + 1]


def count_parameters(sizes: Sizes) -> int:
    scores, covariates = sizes.n_scores, sizes.n_covariates
    curves = sizes.n_curves * (sizes.n_basis * (sizes.widest + 1) + 1)
    regression = sizes.n_predictors * (scores + covariates + 1) + 2
    return curves + covariates * scores + regression + scores * scores * sizes.has_precision


n_parameters = inline(count_parameters)


@inline
def split(start: Any, sizes: Sizes, unit: int) -> Parameters:
    """`unit` is the number of doubles in one entry."""
    rows, scores = sizes.n_curves * sizes.n_basis, sizes.n_scores
    mean = advance(start, unit * rows * sizes.widest)
    noise_sd = advance(mean, unit * rows)
    shift = advance(noise_sd, unit * sizes.n_curves)
    slopes = advance(shift, unit * sizes.n_covariates * scores)
    linear = advance(slopes, unit * sizes.n_predictors * scores)
    dispersion = advance(linear, unit * sizes.n_predictors * (sizes.n_covariates + 1))
    normaliser = advance(dispersion, unit)
    return Parameters(start, mean, noise_sd, shift, slopes, linear, dispersion, normaliser, advance(normaliser, unit))


@inline
def scratch(n_lanes: int) -> Any:
    """Zeroed memory, and a pointer to its first cache line. Its last entry stays zero: read it to keep it alive."""
    memory = np.zeros((n_lanes + 1) * WIDTH)
    return memory, pointer_at((np.int64(memory.ctypes.data) + 63) // 64 * 64)


@inline
def make_work(sizes: Sizes) -> Any:
    scores, predictors = sizes.n_scores, sizes.n_predictors
    slots, square, slopes = sizes.most_slots * (sizes.widest + 1), scores * scores, predictors * scores
    moments = predictors * (predictors + 1)
    memory, rows = scratch(2 * slots + 3 * scores + 2 * square + 2 * slopes + moments + n_parameters(sizes))
    by_rows = advance(rows, WIDTH * slots)
    prior = advance(by_rows, WIDTH * slots)
    centre = advance(prior, WIDTH * scores)
    expected = advance(centre, WIDTH * scores)
    matrix = advance(expected, WIDTH * scores)
    root = advance(matrix, WIDTH * square)
    direction = advance(root, WIDTH * square)
    by_slopes = advance(direction, WIDTH * slopes)
    by_predictors = advance(by_slopes, WIDTH * slopes)
    sums = advance(by_predictors, WIDTH * moments)
    return memory, Work(rows, by_rows, prior, centre, expected, matrix, root, direction, by_slopes, by_predictors, sums)


@inline
def chunks(sizes: Sizes) -> range:
    return range((sizes.n_blocks + CHUNK - 1) // CHUNK)


@inline
def claim(chunk: int, counter: int) -> bool:
    """Whether this thread is the first to reach the chunk. With fixed shares, all would wait for the slowest core.

    `counter` is the address at which threads count the chunks taken, or 0 if there is one thread.
    """
    return counter == 0 or raise_to(counter, chunk + 1) <= chunk


@inline
def blocks_of(chunk: int, sizes: Sizes) -> range:
    return range(chunk * CHUNK, min((chunk + 1) * CHUNK, sizes.n_blocks))
