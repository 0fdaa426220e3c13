"""A symmetric matrix for each subject of a block. Only its lower triangle is kept.

With many curves the matrices outgrow the fastest cache, so the cubic loops take three rows or columns at a time.
"""

from typing import Any

from misfit_bayes.engine.lanes import WIDTH, advance, inline, load, log, spread, sqrt, store

_LARGE = 12


@inline
def lower(j: int, k: int, size: int) -> int:
    """Where an entry is kept."""
    return max(j, k) * size + min(j, k)


@inline
def _three_sums(three: Any, apart: int, step: int, other: Any, other_step: int, start: int, stop: int) -> Any:
    """The products of three vectors, which lie `apart`, with another."""
    first = second = third = spread(0.0)
    for k in range(start, stop):
        entry = load(other, k * other_step)
        first += entry * load(three, k * step)
        second += entry * load(three, k * step + apart)
        third += entry * load(three, k * step + 2 * apart)
    return first, second, third


@inline
def _three_rows(j: int, matrix: Any, root: Any, size: int) -> None:
    """Left of column j: the factor's rows from j, and what the rows above them add to those of its inverse."""
    rows = advance(matrix, WIDTH * j * size)
    for i in range(j):
        sums = _three_sums(rows, size, 1, advance(matrix, WIDTH * i * size), 1, 0, i)
        store(rows, i, (load(rows, i) - sums[0]) * load(root, i * size + i))
        store(rows, size + i, (load(rows, size + i) - sums[1]) * load(root, i * size + i))
        store(rows, 2 * size + i, (load(rows, 2 * size + i) - sums[2]) * load(root, i * size + i))
    for i in range(j):
        sums = _three_sums(rows, size, 1, advance(root, WIDTH * i), size, i, j)
        store(root, j * size + i, sums[0])
        store(root, (j + 1) * size + i, sums[1])
        store(root, (j + 2) * size + i, sums[2])


@inline
def factor(matrix: Any, root: Any, size: int) -> Any:
    """Fill `root` with the inverse of the lower Cholesky factor, and return the log determinant."""
    log_det, product, done = spread(0.0), spread(1.0), 0
    for j in range(size):
        if size >= _LARGE and (size - j) % 3 == 0:
            _three_rows(j, matrix, root, size)
            done = j
        for i in range(done, j):
            entry = load(matrix, j * size + i)
            for k in range(i):
                entry -= load(matrix, j * size + k) * load(matrix, i * size + k)
            store(matrix, j * size + i, entry * load(root, i * size + i))
        pivot = load(matrix, j * size + j)
        for i in range(j):
            pivot -= load(matrix, j * size + i) * load(matrix, j * size + i)
        inverse = 1.0 / sqrt(pivot)
        store(root, j * size + j, inverse)
        for i in range(j):
            entry = load(root, j * size + i) if i < done else spread(0.0)
            for k in range(max(i, done), j):
                entry += load(matrix, j * size + k) * load(root, k * size + i)
            store(root, j * size + i, 0.0 - entry * inverse)
        product *= pivot
        if j % 8 == 7 or j == size - 1:
            log_det += log(product)
            product = spread(1.0)
    return log_det


@inline
def invert(root: Any, result: Any, size: int) -> None:
    """Fill `result` with the inverse of the matrix that `factor` had."""
    threes = size - size % 3 if size >= _LARGE else 0
    for i in range(0, threes, 3):
        for j in range(i, size):
            sums = _three_sums(advance(root, WIDTH * i), 1, size, advance(root, WIDTH * j), size, j, size)
            store(result, j * size + i, sums[0])
            store(result, j * size + i + 1, sums[1])
            store(result, j * size + i + 2, sums[2])
    for j in range(threes, size):
        for i in range(threes, j + 1):
            entry = spread(0.0)
            for k in range(j, size):
                entry += load(root, k * size + j) * load(root, k * size + i)
            store(result, j * size + i, entry)


@inline
def solve(root: Any, vector: Any, result: Any, size: int) -> Any:
    """Fill `result` with P^-1 vector, for the P that `factor` had, and return vector' P^-1 vector."""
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
