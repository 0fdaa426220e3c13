"""Visits laid out for the score kernel, and calls of that kernel on arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from misfit_bayes.engine.lanes import WIDTH, aligned_zeros
from misfit_bayes.kernel.calls import Strata, scores
from misfit_bayes.kernel.memory import Visits


def pad(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Lengthen the first axis to a whole number of blocks."""
    return np.concatenate([values, np.full((-len(values) % WIDTH, *values.shape[1:]), fill)])


def in_strata(stratum: np.ndarray) -> Strata:
    """Each stratum's subjects stay in order."""
    sizes, order = np.bincount(stratum), np.argsort(stratum, kind="stable")
    starts, lanes = np.r_[0, np.cumsum(-(-sizes // WIDTH))], np.empty(len(stratum), dtype=np.int64)
    lanes[order] = np.arange(len(order)) + np.repeat(starts[:-1] * WIDTH - (np.cumsum(sizes) - sizes), sizes)
    spare = np.flatnonzero(np.bincount(lanes, minlength=starts[-1] * WIDTH) == 0)
    return Strata(starts, np.r_[lanes, spare[: -len(lanes) % WIDTH]])


def in_lanes(values: np.ndarray, strata: Strata) -> np.ndarray:
    """From (subject, column) to (block, column, lane), with zeros in the spare lanes."""
    placed = np.zeros((strata.starts[-1] * WIDTH, values.shape[1]), dtype=values.dtype)
    placed[strata.lanes[: len(values)]] = values
    return placed.reshape(strata.starts[-1], WIDTH, values.shape[1]).transpose(0, 2, 1).copy()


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

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean + np.einsum("snjk,snk->snj", self.root, rng.standard_normal(self.root[:, :, 0].shape))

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
    strata: Strata
    edges: np.ndarray
    basis: np.ndarray  # (slot, function, lane)
    value: np.ndarray  # (slot * lane,)
    scale: np.ndarray  # (slot * lane,)
    covariates: np.ndarray  # (block, covariate, lane)
    position: np.ndarray  # Each visit's place in `value` and `scale`.
    counts: np.ndarray  # (subject, curve)
    stratum: np.ndarray  # (subject,)

    @classmethod
    def arrange(
        cls, counts: np.ndarray, basis: np.ndarray, value: np.ndarray, covariates: np.ndarray,
        stratum: np.ndarray | None = None,
    ) -> "Blocks":  # fmt: skip
        """Lay out visits that are sorted by subject and curve; `counts` is (subject, curve)."""
        n_subjects, n_curves = counts.shape
        stratum = np.zeros(n_subjects, dtype=np.int64) if stratum is None else stratum
        strata = in_strata(stratum)
        slots = in_lanes(counts, strata).max(axis=2).astype(np.int64)
        edges = np.r_[0, np.cumsum(slots)].astype(np.int64)
        cell = np.repeat(np.arange(counts.size), counts.ravel())
        subject, curve = np.divmod(cell, n_curves)
        rank = np.arange(len(cell)) - (np.cumsum(counts) - counts.ravel())[cell]
        block, lane = np.divmod(strata.lanes[subject], WIDTH)
        slot = edges[block * n_curves + curve] + rank
        packed_basis = aligned_zeros(edges[-1], basis.shape[1], WIDTH)
        packed_basis[slot, :, lane] = basis
        position = slot * WIDTH + lane
        packed_value, scale = aligned_zeros(edges[-1] * WIDTH), aligned_zeros(edges[-1] * WIDTH)
        packed_value[position], scale[position] = value, 1.0
        by_slot = packed_basis, packed_value, scale
        covariates = in_lanes(1.0 * covariates, strata)
        return cls(n_subjects, n_curves, strata, edges, *by_slot, covariates, position, counts, stratum)

    def visits(self, spans: np.ndarray) -> Visits:
        return Visits(spans, self.edges, self.basis, self.value, self.scale, self.covariates, np.zeros((0, 0, 0)))

    def _placed(self, by_visit: np.ndarray) -> np.ndarray:
        placed = np.zeros((len(by_visit), len(self.scale)))
        placed[:, self.position] = by_visit
        return placed

    def condition(
        self,
        loadings: np.ndarray,
        mean: np.ndarray,
        noise_sd: np.ndarray,
        shift: np.ndarray,
        weights: np.ndarray | None = None,
        values: np.ndarray | None = None,
        precision: np.ndarray | None = None,
        prior: np.ndarray | None = None,
    ) -> Conditional:
        """Condition the scores on the visits, for each parameter draw in the first axis.

        `weights`, (draw, visit), multiply the visits' precisions; the log density then lacks sum(log w) / 2.
        `values`, of the same shape, take the place of the visits' own. `noise_sd` may be (draw, stratum, curve).
        The scores have the `precision` (draw, stratum, score, score), and `prior` (draw, subject, score) is added to
        their mean.
        """
        n_draws, size, n_strata = len(loadings), loadings.shape[-1], len(self.strata.starts) - 1

        def each(part: np.ndarray, own: bool = False) -> np.ndarray:
            flat = part.reshape(n_draws, part.shape[1] if own else 1, part[0].size // (part.shape[1] if own else 1))
            return np.broadcast_to(flat[:, :n_strata], (n_draws, n_strata, flat.shape[2]))

        noise_sd, ending = each(noise_sd, noise_sd.ndim == 3), [each(np.zeros((n_draws, 2)))]
        if precision is not None:
            normaliser = np.linalg.slogdet(precision)[1] / 2
            ending = [each(np.zeros(n_draws)), each(normaliser, True), each(precision, True)]
        flat = np.concatenate([each(loadings), each(mean), noise_sd, each(shift), *ending], axis=2)
        visits = self.visits(np.tile([0, size], (self.n_curves, 1)))
        drawn = visits._replace(
            value=visits.value[None] if values is None else self._placed(values),
            scale=visits.scale[None] if weights is None else self._placed(np.sqrt(weights)),
            prior=visits.prior[None] if prior is None else np.array([in_lanes(own, self.strata) for own in prior]),
        )
        log_density, moments = scores(drawn, self.strata.starts, flat, precision is not None)
        lanes = self.strata.lanes[: self.n_subjects]
        moments = np.moveaxis(moments, -1, 2).reshape(n_draws, -1, size + 1, size)[:, lanes]
        constants = (np.log(np.sqrt(2 * np.pi) * noise_sd)[:, self.stratum] * self.counts).sum(axis=2)
        return Conditional(moments[:, :, 0], moments[:, :, 1:], log_density[:, lanes] - constants)
