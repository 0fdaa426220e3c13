"""The loadings L, which with scores z ~ N(0, I) give the curves' covariance L L'.

Only L L' matters, so the rotation is fixed by making some rows, the pivots, triangular. By Bartlett's decomposition,
chi-distributed diagonal entries then keep the prior of independent Normal entries.

With several curves, each has a few scores of its own. They span its pivot rows, and its other rows load on them alone.
The pivots of all curves still form one triangle, which carries the correlations between the curves.
"""

from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt

from misfit_bayes.families.records import Array, NoInputs
from misfit_bayes.joint.graph.inputs import GroupInputs, LoadingInputs
from misfit_bayes.kernel.small_matrices import Cholesky, LowerInverse
from misfit_bayes.priors import DECAY_BEND
from misfit_bayes.transforms import centred_chi, centred_normal

# The least share of a score's variance that no other curve explains. The kernel inverts their correlation matrix.
_OWN_SHARE = 1e-4


class ForKernel(NamedTuple):
    """The kernel's parameters, with each curve's scores side by side. The first three are flat.

    `shift` is (covariate, score), `slopes` (predictor, score) and `linear` (predictor, 1 + covariate). The scores'
    precision is root' root, or the identity if `root` is None.
    """

    loadings: Array
    mean: Array
    noise: Array
    shift: Array
    slopes: Array
    linear: Array
    root: Array


class Loadings(NamedTuple):
    """`whole` is L: `own` (row, score) times `mixing` (score, component), which is None if all scores are shared."""

    own: Array
    mixing: Array | None
    whole: Array
    groups: GroupInputs | NoInputs

    def for_kernel(self, mean: Array, noise: Array, shift: Array, beta: Array, linear: Array) -> ForKernel:
        slopes, size = beta.reshape((-1, self.own.shape[0])) @ self.own, self.own.shape[1]
        shift, linear = shift.reshape((shift.size // size, size)), linear.reshape((slopes.shape[0], -1))
        if self.mixing is None or not isinstance(self.groups, GroupInputs):
            return ForKernel(self.own.ravel(), mean, noise, shift, slopes, linear, None)
        order, own = self.groups.score_order, self.own.ravel()[self.groups.kernel_index]
        shift, root = shift @ self.mixing.T, LowerInverse()(self.mixing)
        return ForKernel(own, mean, noise, shift[:, order], slopes[:, order], linear, root[:, order])

    @property
    def log_normaliser(self) -> Array:
        """Half the log determinant of the scores' precision, which the kernel leaves out of each subject's density."""
        return 0.0 if self.mixing is None else -pt.log(pt.diagonal(self.mixing)).sum()


def add_loadings(inputs: LoadingInputs, groups: GroupInputs | NoInputs) -> Loadings:
    decay = pm.Normal("decay", inputs.decay_mean, inputs.decay_sd)
    decay = inputs.decay_floor + pt.softplus(DECAY_BEND * (decay - inputs.decay_floor)) / DECAY_BEND
    row_sd = inputs.row_scale * pt.exp(-decay[inputs.row_curve] * inputs.row_log_order)
    pivot_sd, entry_sd = row_sd[inputs.pivot_rows], row_sd[inputs.entry_rows]
    pivots = centred_chi("loading_pivots", inputs.pivot_df, pivot_sd, inputs.pivot_information, inputs.pivot_pull)
    entries = centred_normal("loading_entries", 0, entry_sd, inputs.entry_information, inputs.entry_pull)
    return arrange(inputs, groups, pivots, entries)


def arrange(inputs: LoadingInputs, groups: GroupInputs | NoInputs, pivots: Array, entries: Array) -> Loadings:
    flat = pt.concatenate([pt.zeros(1), pivots, entries])[inputs.loading_index]
    matrix = flat.reshape((inputs.row_curve.size, inputs.pivot_rows.size))
    if not isinstance(groups, GroupInputs):
        return Loadings(matrix, None, matrix, groups)
    triangle, group = matrix[inputs.pivot_rows], groups.score_group
    within = Cholesky()(triangle @ triangle.T * pt.eq(group[:, None], group))  # Each curve's own triangle.
    mixing = LowerInverse()(within) @ triangle
    correlation = (1 - _OWN_SHARE) * (mixing @ mixing.T) + _OWN_SHARE * pt.eye(mixing.shape[0])
    own, mixing = matrix[inputs.pivot_rows].set(within), Cholesky()(correlation)
    return Loadings(own, mixing, own @ mixing, groups)
