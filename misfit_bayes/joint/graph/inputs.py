"""Every array that the PyMC graph reads, in a record for each part of the model.

The graph holds no data and no sizes, so that one compilation serves all data sets. A "row" is a basis function of one
curve. Each pair of `information` and `pull` tells `transforms.Centring` roughly what the data say of a variable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.families.base import Family
from misfit_bayes.families.records import Array, NoInputs
from misfit_bayes.joint.standard.draws import Draws
from misfit_bayes.numerics.hazard import random_walk

LATENT = ("visit_weights", "scores")


class LoadingInputs(NamedTuple):
    """`loading_index` places a zero, the pivots and the other free entries in the (row, component) matrix."""

    row_curve: Array
    row_log_order: Array
    row_scale: Array
    decay_mean: Array
    decay_sd: Array
    pivot_rows: Array
    pivot_df: Array
    pivot_information: Array
    pivot_pull: Array
    entry_rows: Array
    entry_information: Array
    entry_pull: Array
    loading_index: Array


class CurveInputs(NamedTuple):
    mean_sd: Array
    noise_scale: Array
    shift_sd: Array


class RegressionInputs(NamedTuple):
    """`beta_group` says which scale each coefficient has. "Linear" means the intercept and the covariates' effects."""

    beta_scale_sd: Array
    beta_detail_sd: Array
    beta_group: Array
    beta_shape: Array
    beta_information: Array
    beta_pull: Array
    linear_mean: Array
    linear_sd: Array


class WeightInputs(NamedTuple):
    """For Student-t noise: the prior of each visit's weight, and the visit's place in the kernel's arrays."""

    weight_shape: Array
    visit_position: Array


class KernelInputs(NamedTuple):
    """The kernel's data, in the order in which it takes them, as `kernel.blocks.Blocks` lays them out."""

    sizes: Array
    edges: Array
    basis: Array
    value: Array
    scale: Array
    covariates: Array
    y: Array
    offset: Array


class NormaliserInputs(NamedTuple):
    """For the terms that the kernel leaves out: the visits of each curve, and the terms that hold no parameter."""

    visit_counts: Array
    constant: Array


class ExplicitInputs(NamedTuple):
    """The data, for a model that samples the scores. `basis` is (visit, row), and `design` (subject, 1 + covariate)."""

    score_information: Array
    score_pull: Array
    visit_subject: Array
    visit_curve: Array
    value: Array
    basis: Array
    design: Array


class Records(NamedTuple):
    """`family` is that family's own record."""

    loadings: LoadingInputs
    curves: CurveInputs
    regression: RegressionInputs
    family: Any
    weights: WeightInputs | NoInputs
    visits: KernelInputs | ExplicitInputs
    normaliser: NormaliserInputs | NoInputs

    def map(self, function: Callable[[str, Array], Array]) -> "Records":
        """The same records, with each array replaced by a function of its name and itself."""
        records: tuple[Any, ...] = self
        return Records(*(type(record)(*map(function, record._fields, record)) for record in records))


@dataclass(frozen=True, eq=False)
class Inputs:
    """Records of flat arrays, and the unconstrained start of each free variable, latent ones last."""

    family: Family
    noise: str
    records: Records
    point: dict[str, np.ndarray]

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for record in self.records for name, array in record._asdict().items()}

    @property
    def n_global(self) -> int:
        """The number of parameters that belong to no one subject or visit."""
        return sum(len(value) for name, value in self.point.items() if name not in LATENT)

    def unpack(self, flat: np.ndarray) -> Draws:
        """Name the columns of constrained draws, (draw, n_global)."""
        n, sizes = len(flat), {name: len(value) for name, value in self.point.items() if name not in LATENT}
        part = dict(zip(sizes, np.split(flat, np.cumsum(list(sizes.values()))[:-1], axis=1), strict=True))
        n_rows, n_components = sizes["mean_coefficients"], sizes["loading_pivots"]
        n_predictors = sizes["beta_coefficients"] // n_rows
        entries = np.hstack([np.zeros((n, 1)), part["loading_pivots"], part["loading_entries"]])
        steps = part.get("baseline_steps")
        return Draws(
            loadings=entries[:, self.records.loadings.loading_index].reshape(n, n_rows, n_components),
            mean=part["mean_coefficients"],
            noise_sd=part["noise"],
            shift=part["score_shift"].reshape(n, sizes["score_shift"] // n_components, n_components),
            beta=part["beta_coefficients"].reshape(n, n_predictors, n_rows),
            linear=part["linear_coefficients"].reshape(n, n_predictors, -1),
            dispersion=part.get("dispersion", np.ones((n, 1)))[:, 0],
            baseline=np.zeros((n, 0)) if steps is None else steps @ random_walk(steps.shape[1] + 1).T,
            decay=part["decay"],
            beta_scale=np.hstack([part["beta_scale"], part["beta_detail_scale"]]),
        )
