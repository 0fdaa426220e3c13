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

DATA_PREFIX = "data_"  # Of the arrays' names in a model, which leaves the plain ones to users.
LATENT = ("visit_weights",)
WEIGHT_STRETCH = 5.0  # For `transforms.CubeRoot`: the usual weight then lies far from the softplus's bend.
DRAWN = (
    *("loadings", "mean_coefficients", "noise", "score_shift", "beta_coefficients", "linear_coefficients"),
    *("decay", "beta_scale", "beta_detail_scale", "covariate_slopes", "covariate_sd"),
)


class LoadingInputs(NamedTuple):
    """`loading_index` places a zero, the pivots and the other free entries in the (row, component) matrix."""

    row_curve: Array
    row_log_order: Array
    row_scale: Array
    decay_mean: Array
    decay_sd: Array
    decay_floor: Array
    pivot_rows: Array
    pivot_df: Array
    pivot_information: Array
    pivot_pull: Array
    entry_rows: Array
    entry_information: Array
    entry_pull: Array
    loading_index: Array


class GroupInputs(NamedTuple):
    """Where curves have scores of their own: each score's group, their order in the kernel, and the places of each
    curve's loadings among all."""

    score_group: Array
    score_order: Array
    kernel_index: Array


class CurveInputs(NamedTuple):
    """`noise_usual` and `noise_unit` are about the noise variance and its standard error.

    `shift_root`, (row, component), is a root of the information on a covariate's effect on the curves.
    """

    mean_sd: Array
    noise_chi: Array
    noise_scale: Array
    noise_usual: Array
    noise_unit: Array
    shift_sd: Array
    shift_root: Array
    shift_pull: Array


class RegressionInputs(NamedTuple):
    """The last three `beta_` arrays are a `shapes.BetaPrior`. "Linear" means the intercept and the covariates' effects.

    `slope_root`, (component, component), is a root of the information on the scores' slopes.
    """

    beta_scale_sd: Array
    beta_detail_sd: Array
    beta_span: Array
    beta_group: Array
    beta_sd: Array
    slope_root: Array
    slope_pull: Array
    linear_mean: Array
    linear_sd: Array


class WeightInputs(NamedTuple):
    """For Student-t noise: the prior of each visit's weight, the visits' number, and `Layout`'s places of them."""

    weight_shape: Array
    n_visits: Array
    visit_position: Array
    visit_source: Array


class GapInputs(NamedTuple):
    """For missing covariates, as `standard.gaps.Gaps` describes them. Plain columns are all but the incomplete amounts.

    Three indexes place a zero and the free slopes: `on_logits` (logit, 1 + plain), `on_amounts` (1 + plain, amount) and
    `among_amounts` (amount, earlier amount). The `amount_` arrays lengthen the kernel's parameters. Cases come last.
    """

    slope_sd: Array
    amount_sd: Array
    plain_columns: Array
    amount_columns: Array
    on_logits: Array
    on_amounts: Array
    among_amounts: Array
    logit_owners: Array
    n_with_levels: Array
    amount_loadings: Array
    amount_means: Array
    amount_noise: Array
    precision_size: Array
    case_subject: Array
    first_case: Array
    case_design: Array
    case_chosen: Array
    case_constant: Array


class KernelInputs(NamedTuple):
    """The kernel's data, in the order in which it takes them, as `kernel.blocks.Blocks` lays them out."""

    sizes: Array
    edges: Array
    basis: Array
    value: Array
    scale: Array
    covariates: Array


class OutcomeInputs(NamedTuple):
    """`y` is NaN where there is none; it and `offset` are padded to whole blocks. `nodes` is the integral's rule."""

    y: Array
    offset: Array
    nodes: Array


class NormaliserInputs(NamedTuple):
    """For the terms that the kernel leaves out: each curve's visits and their squares that no curve can explain, and
    the terms that hold no parameter."""

    visit_counts: Array
    spare_squares: Array
    constant: Array


class Records(NamedTuple):
    """`family` is that family's own record."""

    loadings: LoadingInputs
    groups: GroupInputs | NoInputs
    curves: CurveInputs
    regression: RegressionInputs
    family: Any
    weights: WeightInputs | NoInputs
    gaps: GapInputs | NoInputs
    visits: KernelInputs
    outcome: OutcomeInputs
    normaliser: NormaliserInputs

    def map(self, function: Callable[[str, Array], Array]) -> "Records":
        """The same records, with each array replaced by a function of its name and itself."""
        records: tuple[Any, ...] = self
        return Records(*(type(record)(*map(function, record._fields, record)) for record in records))


@dataclass(frozen=True, eq=False)
class Inputs:
    """Records of flat arrays, and the unconstrained start of each free variable, latent ones last.

    `places` are the `position` and `source` of the kernel's `Layout`.
    """

    family: Family
    noise: str
    records: Records
    point: dict[str, np.ndarray]
    places: tuple[np.ndarray, np.ndarray]

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for record in self.records for name, array in record._asdict().items()}

    @property
    def graph_name(self) -> str:
        """Inputs with the same name can share a compilation."""
        scores = "apart" if self.records.groups else "shared"
        return f"{self.family.graph_name}_{self.noise}_{scores}{'_gaps' if self.records.gaps else ''}"

    @property
    def one_pass(self) -> bool:
        """Whether one call of the kernel gives the whole likelihood."""
        return self.family.one_pass and not self.records.gaps

    @property
    def drawn(self) -> tuple[str, ...]:
        """The variables that `unpack` needs."""
        return (*DRAWN, *self.family.own_names())

    def unpack(self, values: dict[str, np.ndarray]) -> Draws:
        """From draws of each variable, (draw, ...)."""
        n, n_rows, n_components = values["loadings"].shape
        part = {name: values[name].reshape(n, -1 if values[name].size else 0) for name in self.drawn}
        n_predictors = part["beta_coefficients"].shape[1] // n_rows
        own = self.family.own_draws(part, n, self.records.family)
        return Draws(
            loadings=values["loadings"],
            mean=part["mean_coefficients"],
            noise_sd=part["noise"],
            shift=part["score_shift"].reshape(n, part["score_shift"].shape[1] // n_components, n_components),
            beta=part["beta_coefficients"].reshape(n, n_predictors, n_rows),
            linear=part["linear_coefficients"].reshape(n, n_predictors, -1),
            dispersion=own.dispersion,
            extra=own.extra,
            decay=part["decay"],
            beta_scale=np.hstack([part["beta_scale"], part["beta_detail_scale"]]),
            covariate_slopes=part["covariate_slopes"],
            covariate_sd=part["covariate_sd"],
        )
