"""Visits laid out for the score kernel, and calls of that kernel on arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from misfit_bayes.engine.lanes import WIDTH, aligned_zeros
from misfit_bayes.kernel.calls import scores
from misfit_bayes.kernel.memory import Visits


def pad(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Lengthen the first axis to a whole number of blocks."""
    return np.concatenate([values, np.full((-len(values) % WIDTH, *values.shape[1:]), fill)])


def reduce_visits(counts: np.ndarray, basis: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, ...]:
    """Shorten each record that has more visits than basis functions to that many rows, by QR.

    Rotating a record leaves its normal likelihood as it was. The rows dropped have a basis of zero, so only their
    squares count. Takes what `Blocks.arrange` does, and returns the same and those squares' sums, like `counts`.
    """
    size, flat = basis.shape[1], counts.ravel()
    rows, first, squares = np.column_stack([basis, value]), np.cumsum(flat) - flat, np.zeros(len(flat))
    for count in np.unique(flat[flat > size]):
        cells = np.flatnonzero(flat == count)
        places = first[cells, None] + np.arange(count)
        triangles = np.linalg.qr(rows[places], mode="r")
        rows[places[:, :size]], squares[cells] = triangles[:, :size], triangles[:, size, size] ** 2
    kept = np.arange(len(rows)) - np.repeat(first, flat) < size
    return np.minimum(counts, size), rows[kept, :size], rows[kept, size], squares.reshape(counts.shape)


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

    def visits(self, spans: np.ndarray) -> Visits:
        return Visits(spans, self.edges, self.basis, self.value, self.scale, self.covariates)

    def _placed(self, by_visit: np.ndarray) -> np.ndarray:
        placed = np.zeros(len(self.scale))
        placed[self.position] = by_visit
        return placed

    def condition(
        self,
        loadings: np.ndarray,
        mean: np.ndarray,
        noise_sd: np.ndarray,
        shift: np.ndarray,
        weights: np.ndarray | None = None,
        values: np.ndarray | None = None,
    ) -> Conditional:
        """Condition the scores on the visits, for each parameter draw in the first axis.

        `weights`, (draw, visit), multiply the visits' precisions; the log density then lacks sum(log w) / 2.
        `values`, of the same shape, take the place of the visits' own.
        """
        n_draws, size = len(loadings), loadings.shape[-1]
        parts = (loadings, mean, noise_sd, shift, np.zeros((n_draws, 2)))
        flat = np.hstack([part.reshape(n_draws, part[0].size) for part in parts])
        scales = [self.scale] * n_draws if weights is None else map(self._placed, np.sqrt(weights))
        placed = [self.value] * n_draws if values is None else map(self._placed, values)
        results = scores(self.visits(np.tile([0, size], (self.n_curves, 1))), flat, placed, scales)
        log_density, moments = map(np.array, zip(*results, strict=True))
        moments = np.moveaxis(moments, -1, 2).reshape(n_draws, -1, size + 1, size)[:, : self.n_subjects]
        constants = np.log(np.sqrt(2 * np.pi) * noise_sd) @ self.counts.T
        return Conditional(moments[:, :, 0], moments[:, :, 1:], log_density[:, : self.n_subjects] - constants)
