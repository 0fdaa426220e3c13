"""Every array that the model reads, in a record for each of its parts.

The model's graph holds no data and no sizes, so that one program serves all data sets. A "row" is a basis function of
one curve. Each pair of `information` and `pull` tells `transforms.Centring` roughly what the data say of a variable.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.families.records import Array, Own
from misfit_bayes.model.layout import outcome_rows, visit_rows
from misfit_bayes.numerics.bends import normal_rule
from misfit_bayes.priors import Prior
from misfit_bayes.standard.draws import FIELDS, Draws
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.units import Units
from misfit_bayes.terms.base import Arrays, Term

DATA_PREFIX = "data_"  # Of the arrays' names in a model, which leaves the plain ones to users.
DRAWN = (*FIELDS, "beta_scale", "beta_detail_scale")  # The variables that `Inputs.unpack` reads, if a model has them.
OWN = tuple(f"own/{field}" for field in Own._fields)  # And the term's `Own`, by names that no variable may have.
LATENT = ("visit_weights", "censored_depths")
OF_CLUSTERS = ("cluster_shifts", "cluster_intercepts", "set_rates")
MOST_FRAMED = 500  # Beyond this many, such parameters are sampled as they are, like the latent ones.
WEIGHT_STRETCH = 5.0  # For `transforms.CubeRoot`: the usual weight then lies far from the softplus's bend.


def rules(term: Term, n_predictors: int, n_bent: int, resolution: int) -> Arrays:
    """The nodes of the term's integral, and of that over any bends."""
    outer = {"bend_nodes": normal_rule(n_bent, resolution)} if n_bent else {}
    return {"nodes": term.rule(n_predictors, resolution)} | outer


class LoadingInputs(NamedTuple):
    """`loading_index` places a zero, the pivots and the other free entries in the (row, component) matrix."""

    row_curve: Array
    row_log_order: Array
    row_scale: Array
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


class CentringInputs(NamedTuple):
    """`noise_usual` and `noise_unit` are about the noise variance and its standard error. A `known_noise` other than
    zero takes that variable's place, which no data then see. The `beta_` arrays are a `shapes.BetaPrior`.

    `shift_root`, (row, component), is a root of the information on a covariate's effect on the curves, and
    `slope_root`, (component, component), of that on the scores' slopes.
    """

    known_noise: Array
    noise_usual: Array
    noise_unit: Array
    shift_root: Array
    shift_pull: Array
    beta_span: Array
    beta_group: Array
    beta_sd: Array
    slope_root: Array
    slope_pull: Array


class SpreadInputs(NamedTuple):
    """With `by`. `contrasts` (group, group - 1) are orthonormal. `spread_index` places a zero, the diagonal and the
    entries below it in a (component, component) matrix, and `spread_sd` is their prior's."""

    contrasts: Array
    spread_index: Array
    spread_sd: Array
    noise_spread_sd: Array


class ClusterInputs(NamedTuple):
    """For the sds between clusters, of the scores and of eta; for the `shifts`, (cluster, component); and for the
    `intercepts`.

    Each pull is at coefficients of zero. That on the shifts falls with `cluster_design`, each cluster's mean of a
    constant and the covariates; that on the intercepts by `intercepts_design` times the linear coefficients and beta.
    """

    shift_scale_information: Array
    shift_scale_pull: Array
    scale_information: Array
    scale_pull: Array
    shifts_information: Array
    shifts_pull: Array
    cluster_design: Array
    mean_start: Array
    mean_to_scores: Array
    intercepts_information: Array
    intercepts_pull: Array
    intercepts_design: Array


class GapInputs(NamedTuple):
    """For missing covariates, as `standard.gaps.Gaps` describes them. Plain columns are all but the incomplete amounts.

    Three indexes place a zero and the free slopes: `on_logits` (logit, 1 + plain), `on_amounts` (1 + plain, amount) and
    `among_amounts` (amount, earlier amount). The `amount_` arrays lengthen the kernel's parameters. Cases come last.
    """

    plain_columns: Array
    amount_columns: Array
    on_logits: Array
    on_amounts: Array
    among_amounts: Array
    logit_owners: Array
    amount_loadings: Array
    amount_means: Array
    amount_noise: Array
    case_design: Array
    case_chosen: Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """`other` has the arrays of the term, of waves and of Student-t noise. `spans` is as in `kernel.memory.Visits`.

    `point` is the unconstrained start of each free variable, latent ones last.
    """

    units: Units
    problem: Problem
    term: Term
    priors: dict[str, Prior]
    loadings: LoadingInputs
    groups: GroupInputs | None
    centring: CentringInputs
    gaps: GapInputs | None
    spread: SpreadInputs | None
    clusters: ClusterInputs | None
    other: Arrays
    spans: np.ndarray
    point: dict[str, np.ndarray]

    def is_framed(self, name: str) -> bool:
        """Whether `inference.frame` allows for a variable's correlations with the others."""
        if name in OF_CLUSTERS:
            return sum(self.point[each].size for each in OF_CLUSTERS if each in self.point) <= MOST_FRAMED
        return name not in LATENT

    @property
    def weighted(self) -> bool:
        """Whether each visit has a weight of its own, which makes its noise Student-t."""
        return "visit_weights" in self.point

    @property
    def censored(self) -> bool:
        """Whether any visit has a latent value, at some depth beyond its limit."""
        return "censored_depths" in self.point

    @cached_property
    def data(self) -> Arrays:
        """The model's data variables."""
        records: list[Any] = [self.loadings, self.groups, self.centring, self.gaps, self.spread, self.clusters]
        arrays = {name: array for record in records if record for name, array in record._asdict().items()} | self.other
        for name, prior in self.priors.items():
            arrays |= {f"{name}_prior_{part}": getattr(prior, part) for part in ("sd", "mean", "df")}
        return {name: np.asarray(array, np.result_type(array, np.int64)) for name, array in arrays.items()}

    @cached_property
    def visit_rows(self) -> Arrays:
        return visit_rows(self.problem, self.spans, self.weighted)

    @cached_property
    def outcome_rows(self) -> Arrays:
        return outcome_rows(self.problem, self.term)

    @cached_property
    def arrays(self) -> Arrays:
        """The data variables, and what the model derives from the observed values.

        The constants are zero. They hold the user's units, which would change the rounding, and so the draws.
        """
        arrays = self.data | self.visit_rows | self.outcome_rows
        return arrays | {name: 0 * arrays[name] for name in ("visit_constant", "outcome_constant")}

    @property
    def kind(self) -> str:
        """Inputs of one kind have the same graph."""
        family = self.problem.family
        return " ".join(
            [
                type(family).__name__,
                getattr(family, "key", ""),
                *["bend"] * len(self.problem.bent),
                *self.point,
                *self.arrays,
            ]
        )

    def unpack(self, values: dict[str, np.ndarray]) -> Draws:
        """From draws of each variable, (draw, ...)."""
        (n, _, n_components), problem = values["loadings"].shape, self.problem
        part = {name: values[name].reshape(n, -1) if name in values else np.zeros((n, 0)) for name in DRAWN}
        fields = {field: part[name] for name, field in FIELDS.items()} | {
            "loadings": values["loadings"],
            "shift": part["score_shift"].reshape(n, problem.covariates.shape[1], n_components),
            "beta": part["beta_coefficients"].reshape(n, problem.n_betas, -1),
            "linear": part["linear_coefficients"].reshape(n, problem.n_predictors, -1),
            "beta_scale": np.hstack([part["beta_scale"], part["beta_detail_scale"]]),
        }
        fields |= {name: values.get(f"own/{name}", np.zeros((n, 0))) for name in ("group_root", "group_noise")}
        if "own/cluster_intercepts" in values:
            fields |= {"cluster_intercepts": values["own/cluster_intercepts"], "linear": values["own/linear"]}
        dispersion, extra, residual_sd = (values[name] for name in OWN)
        return Draws(**fields, dispersion=dispersion[:, 0], extra=extra, residual_sd=residual_sd)
