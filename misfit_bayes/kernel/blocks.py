"""Visits laid out for the score kernel, and calls of that kernel on arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from misfit_bayes.kernel.codes import N_NODES
from misfit_bayes.kernel.lanes import WIDTH
from misfit_bayes.kernel.native import call


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, which vector loads then never straddle."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


def pad(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Lengthen the first axis to a whole number of blocks."""
    return np.concatenate([values, np.full((-len(values) % WIDTH, *values.shape[1:]), fill)])


def reduce_visits(counts: np.ndarray, basis: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, ...]:
    """Shorten each record that has more visits than basis functions to that many rows, by QR.

    Rotating a record leaves its normal likelihood as it was. The rows dropped have a basis of zero, so only their
    squares count. Takes what `Blocks.arrange` does, and returns the same and each curve's sum of those squares.
    """
    size, flat = basis.shape[1], counts.ravel()
    rows, first, squares = np.column_stack([basis, value]), np.cumsum(flat) - flat, np.zeros(len(flat))
    for count in np.unique(flat[flat > size]):
        cells = np.flatnonzero(flat == count)
        places = first[cells, None] + np.arange(count)
        triangles = np.linalg.qr(rows[places], mode="r")
        rows[places[:, :size]], squares[cells] = triangles[:, :size], triangles[:, size, size] ** 2
    kept = np.arange(len(rows)) - np.repeat(first, flat) < size
    return np.minimum(counts, size), rows[kept, :size], rows[kept, size], squares.reshape(counts.shape).sum(axis=0)


def integral_sizes(n_blocks: int, likelihood: int, n_predictors: int = 1) -> np.ndarray:
    """The start of `sizes`, for one thread and no nodes."""
    return np.array([n_blocks, 0, 1, likelihood, n_predictors, 0], dtype=np.int64)


class Conditional(NamedTuple):
    """The scores given the visits, N(mean, root root'), and the visits' log density."""

    mean: np.ndarray
    root: np.ndarray
    log_density: np.ndarray

    def at(self, rows: np.ndarray) -> "Conditional":
        """These subjects of each draw, (draw, any)."""
        return Conditional(*(part[np.arange(len(rows))[:, None], rows] for part in self))


@dataclass(frozen=True, eq=False)
class Blocks:
    """Subjects in blocks of `WIDTH`, one to a vector lane.

    A slot holds one visit of each subject in a block. A block has as many slots for a curve as its
    busiest subject needs, and the spare ones have scale zero, so subjects should come sorted by their
    visit counts. Block b and curve c own the slots from edges[b * n_curves + c] to the next edge.
    """

    n_subjects: int
    n_curves: int
    edges: np.ndarray
    basis: np.ndarray  # (slot, function, lane)
    value: np.ndarray  # (slot * lane,)
    scale: np.ndarray  # (slot * lane,)
    covariates: np.ndarray  # (block, covariate, lane)
    position: np.ndarray  # Each visit's place in `value` and `scale`.
    counts: np.ndarray  # (subject, curve)

    @classmethod
    def arrange(cls, counts: np.ndarray, basis: np.ndarray, value: np.ndarray, covariates: np.ndarray) -> "Blocks":
        """Lay out visits that are sorted by subject and curve; `counts` is (subject, curve)."""
        n_subjects, n_curves = counts.shape
        slots = pad(counts).reshape(-1, WIDTH, n_curves).max(axis=1).astype(np.int64)
        edges = np.r_[0, np.cumsum(slots)].astype(np.int64)
        cell = np.repeat(np.arange(counts.size), counts.ravel())
        subject, curve = np.divmod(cell, n_curves)
        rank = np.arange(len(cell)) - (np.cumsum(counts) - counts.ravel())[cell]
        slot, lane = edges[subject // WIDTH * n_curves + curve] + rank, subject % WIDTH
        packed_basis = aligned_zeros(edges[-1], basis.shape[1], WIDTH)
        packed_basis[slot, :, lane] = basis
        position = slot * WIDTH + lane
        packed_value, scale = aligned_zeros(edges[-1] * WIDTH), aligned_zeros(edges[-1] * WIDTH)
        packed_value[position], scale[position] = value, 1.0
        lanes = pad(covariates).reshape(len(slots), WIDTH, covariates.shape[1]).transpose(0, 2, 1).copy()
        return cls(n_subjects, n_curves, edges, packed_basis, packed_value, scale, lanes, position, counts)

    def sizes(
        self, spans: np.ndarray, likelihood: int = 0, n_predictors: int = 1, scale_gradient: bool = False
    ) -> np.ndarray:
        """In the order of `codes`. `spans` has each curve's first score and its number of scores."""
        n_blocks, n_covariates, _ = self.covariates.shape
        most = np.diff(self.edges[:: self.n_curves]).max()
        shape = [self.n_curves, self.basis.shape[1], spans.sum(axis=1).max(), n_covariates, most, scale_gradient]
        whole = [*integral_sizes(n_blocks, likelihood, n_predictors), *shape, spans[:, 1].max(), *spans.ravel()]
        return np.array(whole, dtype=np.int64)

    def condition(
        self,
        loadings: np.ndarray,
        mean: np.ndarray,
        noise_sd: np.ndarray,
        shift: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> Conditional:
        """Condition the scores on the visits, for each parameter draw in the first axis.

        `weights`, (draw, visit), multiply the visits' precisions; the log density then lacks sum(log w) / 2.
        """
        n_draws, n_components, n_blocks = len(loadings), loadings.shape[-1], len(self.covariates)
        log_density = np.empty((n_draws, n_blocks * WIDTH))
        centres = np.empty((n_draws, n_blocks, n_components, WIDTH))
        roots = np.zeros((n_draws, n_blocks, n_components, n_components, WIDTH))
        sizes = self.sizes(np.tile([0, n_components], (self.n_curves, 1)), n_predictors=0)
        scale = self.scale if weights is None else self.scale.copy()
        for s in range(n_draws):
            if weights is not None:
                scale[self.position] = np.sqrt(weights[s])
            data = (sizes, self.edges, self.basis, self.value, scale, self.covariates)
            parameters = np.concatenate([loadings[s].ravel(), mean[s], noise_sd[s], shift[s].ravel()])
            call("moments", *data, parameters, log_density[s], centres[s], roots[s])

        def by_subject(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array, -1, 2).reshape(n_draws, -1, *array.shape[2:-1])[:, : self.n_subjects]

        constants = np.log(np.sqrt(2 * np.pi) * noise_sd) @ self.counts.T
        return Conditional(by_subject(centres), by_subject(roots), log_density[:, : self.n_subjects] - constants)


def log_integrals(
    likelihood: int, y: np.ndarray, moments: np.ndarray, dispersion: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """The kernel's `integrals`, (draw, subject). `y` and `moments` are (draw, subject, row)."""
    n_predictors, n_lanes = int(np.sqrt(moments.shape[2])), len(pad(y[0]))
    sizes, result = integral_sizes(n_lanes // WIDTH, likelihood, n_predictors), np.empty(y.shape[:2])
    sizes[N_NODES], rows = len(nodes), np.empty((1 + moments.shape[2] + y.shape[2], n_lanes))
    for s in range(len(y)):
        outcomes = pad(y[s])
        outcomes[y.shape[1] :, 0] = np.nan
        call("integrals", sizes, outcomes.T, pad(moments[s]).T, dispersion[s : s + 1], nodes, rows)
        result[s] = rows[0, : y.shape[1]]
    return result


def log_outcome_density(
    likelihood: int, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, dispersion: np.ndarray
) -> np.ndarray:
    """log of the integral of p(y | eta) N(eta; mean, variance), (draw, subject); zero where y is NaN.

    Terms of p(y | eta) that are free of eta are left out.
    """
    y = np.broadcast_to(y, mean.shape)[..., None]
    return log_integrals(likelihood, y, np.stack([mean, variance], axis=2), dispersion, np.zeros(0))
