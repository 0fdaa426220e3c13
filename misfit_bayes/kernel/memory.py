"""The kernel's view of memory: records of pointers, laid out by `sizes`."""

from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.engine.lanes import WIDTH, advance, inline, pointer_at, raise_to
from misfit_bayes.kernel.codes import (
    CHUNK,
    LIKELIHOOD,
    MOST_SLOTS,
    N_BASIS,
    N_BLOCKS,
    N_COVARIATES,
    N_CURVES,
    N_PREDICTORS,
    N_SCORES,
    TASK,
    WANTS_BY_SCALE,
    WIDEST,
)


class Visits(NamedTuple):
    """As `blocks.Blocks` describes them."""

    edges: Any
    basis: Any
    value: Any
    scale: Any
    covariates: Any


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
    precision: Any  # (score, score); absent, and taken as the identity, if every curve loads on every score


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
def is_usual(sizes: Any) -> bool:
    return sizes[N_CURVES] == 1 and sizes[N_BASIS] == 10 and sizes[N_SCORES] == 4 and sizes[N_PREDICTORS] == 1


@inline
def usual_sizes(sizes: Any) -> Any:
    """The same sizes with those constants written out, so that the compiler can unroll the loops over them."""
    start = (sizes[N_BLOCKS], sizes[LIKELIHOOD], 1, 0, sizes[TASK])
    return start + (1, 10, 4, sizes[N_COVARIATES], sizes[MOST_SLOTS], sizes[WANTS_BY_SCALE], 4, 0, 4)  # noqa: RUF005


def count_parameters(sizes: Any) -> int:
    scores, covariates = sizes[N_SCORES], sizes[N_COVARIATES]
    curves = sizes[N_CURVES] * (sizes[N_BASIS] * (sizes[WIDEST] + 1) + 1)
    regression = sizes[N_PREDICTORS] * (scores + covariates + 1) + 2
    return curves + covariates * scores + regression + (scores * scores if sizes[WIDEST] < scores else 0)


n_parameters = inline(count_parameters)


@inline
def split(start: Any, sizes: Any, unit: int) -> Parameters:
    """`unit` is the number of doubles in one entry."""
    rows, scores = sizes[N_CURVES] * sizes[N_BASIS], sizes[N_SCORES]
    mean = advance(start, unit * rows * sizes[WIDEST])
    noise_sd = advance(mean, unit * rows)
    shift = advance(noise_sd, unit * sizes[N_CURVES])
    slopes = advance(shift, unit * sizes[N_COVARIATES] * scores)
    linear = advance(slopes, unit * sizes[N_PREDICTORS] * scores)
    dispersion = advance(linear, unit * sizes[N_PREDICTORS] * (sizes[N_COVARIATES] + 1))
    normaliser = advance(dispersion, unit)
    return Parameters(start, mean, noise_sd, shift, slopes, linear, dispersion, normaliser, advance(normaliser, unit))


@inline
def scratch(n_lanes: int) -> Any:
    """Zeroed memory, and a pointer to its first cache line. Its last entry stays zero: read it to keep it alive."""
    memory = np.zeros((n_lanes + 1) * WIDTH)
    return memory, pointer_at((np.int64(memory.ctypes.data) + 63) // 64 * 64)


@inline
def make_work(sizes: Any) -> Any:
    scores, predictors = sizes[N_SCORES], sizes[N_PREDICTORS]
    slots, square, slopes = sizes[MOST_SLOTS] * (sizes[WIDEST] + 1), scores * scores, predictors * scores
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
def chunks(sizes: Any) -> range:
    return range((sizes[N_BLOCKS] + CHUNK - 1) // CHUNK)


@inline
def claim(chunk: int, counter: int) -> bool:
    """Whether this thread is the first to reach the chunk. With fixed shares, all would wait for the slowest core.

    `counter` is the address at which threads count the chunks taken, or 0 if there is one thread.
    """
    return counter == 0 or raise_to(counter, chunk + 1) <= chunk


@inline
def blocks_of(chunk: int, sizes: Any) -> range:
    return range(chunk * CHUNK, min((chunk + 1) * CHUNK, sizes[N_BLOCKS]))
