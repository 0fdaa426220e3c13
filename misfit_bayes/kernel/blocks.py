"""Visits laid out for the score kernel, and calls of that kernel on arrays."""

import ctypes
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite.binding import add_symbol
from numba import njit, types

from misfit_bayes.kernel import density
from misfit_bayes.kernel.cache import compile_native, fingerprint
from misfit_bayes.kernel.lanes import WIDTH

SOURCES = [f"kernel/{name}.py" for name in ("cache", "codes", "lanes", "quadrature", "density")]


@cache
def native(name: str) -> Any:
    """One of the kernel's three functions as a C callback."""
    function = getattr(density, name)
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    kinds = [types.CPointer(types.int64 if n in ("sizes", "edges") else types.float64) for n in names]
    source = f"def entry({', '.join(names)}):\n    return body({', '.join(names)})\n"
    key = f"{name}_{fingerprint(SOURCES, ['numba'])}"
    options = {"forceinline": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return compile_native(key, types.float64(*kinds), source, lambda: njit(**options)(function))


@cache
def link_density() -> str:
    """Make `density.density` known to the linker, for compiled graphs to call; returns its symbol."""
    symbol = "misfit_bayes_density"
    add_symbol(symbol, native("density").address)
    return symbol


@cache
def _pointer_function(name: str) -> Any:
    callback = native(name)
    return ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * len(callback.ctypes.argtypes))(callback.address)


def call(name: str, *arrays: np.ndarray) -> float:
    """Call the kernel. Arrays that it writes to must be contiguous already."""
    kept = [np.ascontiguousarray(array) for array in arrays]
    return _pointer_function(name)(*(array.ctypes.data for array in kept))


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, which vector loads then never straddle."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)


def pad(values: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """Lengthen the first axis to a whole number of blocks."""
    return np.concatenate([values, np.full((-len(values) % WIDTH, *values.shape[1:]), fill)])


class Conditional(NamedTuple):
    """The scores given the visits, N(mean, root root'), and the visits' log density."""

    mean: np.ndarray
    root: np.ndarray
    log_density: np.ndarray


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

    def sizes(self, n_components: int, likelihood: int = 0, scale_gradient: bool = False) -> np.ndarray:
        n_blocks, n_covariates, _ = self.covariates.shape
        most = np.diff(self.edges[:: self.n_curves]).max()
        shape = [n_blocks, self.n_curves, self.basis.shape[1], n_components, n_covariates, most]
        return np.array([*shape, likelihood, scale_gradient], dtype=np.int64)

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
        sizes, scale = self.sizes(n_components), self.scale if weights is None else self.scale.copy()
        for s in range(n_draws):
            if weights is not None:
                scale[self.position] = np.sqrt(weights[s])
            data = (sizes, self.edges, self.basis, self.value, scale, self.covariates)
            parameters = (loadings[s], mean[s], noise_sd[s], shift[s])
            call("moments", *data, *parameters, log_density[s], centres[s], roots[s])

        def by_subject(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array, -1, 2).reshape(n_draws, -1, *array.shape[2:-1])[:, : self.n_subjects]

        constants = np.log(np.sqrt(2 * np.pi) * noise_sd) @ self.counts.T
        return Conditional(by_subject(centres), by_subject(roots), log_density[:, : self.n_subjects] - constants)


def log_outcome_density(
    likelihood: int, y: np.ndarray, mean: np.ndarray, variance: np.ndarray, dispersion: np.ndarray
) -> np.ndarray:
    """log of the integral of p(y | eta) N(eta; mean, variance), (draw, subject); zero where y is NaN.

    Terms of p(y | eta) that are free of eta are left out.
    """
    y = np.broadcast_to(y, mean.shape)
    outcomes, means, variances = pad(y.T, np.nan).T.copy(), pad(mean.T).T.copy(), pad(variance.T).T.copy()
    sizes = np.array([means.shape[1] // WIDTH, likelihood], dtype=np.int64)
    result = np.empty_like(means)
    for s in range(len(mean)):
        call("integrals", sizes, outcomes[s], means[s], variances[s], dispersion[s : s + 1], result[s])
    return result[:, : y.shape[1]]
