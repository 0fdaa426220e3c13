"""The loadings L, which with scores z ~ N(0, I) give the curves' covariance L L'.

Only L L' matters, so the rotation is fixed by making some rows, the pivots, triangular. By Bartlett's decomposition,
chi-distributed diagonal entries then keep the prior of independent Normal entries.

With several curves, each has a few scores of its own. They span its pivot rows, and its other rows load on them alone.
The pivots of all curves still form one triangle, which carries the correlations between the curves.
"""

from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.tensor.linalg import cholesky, solve_triangular

from misfit_bayes.families.records import Array
from misfit_bayes.model.inputs import GroupInputs, LoadingInputs
from misfit_bayes.priors import DECAY_BEND
from misfit_bayes.transforms import centred_chi, centred_normal

# The least share of a score's variance that no other curve explains. The kernel inverts their correlation matrix.
_OWN_SHARE = 1e-4


class ForKernel(NamedTuple):
    """The kernel's parameters, with each curve's scores side by side.

    The scores' precision is root' root + rest' rest, or the identity if `root` is None. `normaliser` is half its log
    determinant. With groups, `noise`, `slopes`, `root` and `normaliser` have each one's in turn.
    """

    loadings: Array
    mean: Array
    noise: Array
    shift: Array
    slopes: Array
    linear: Array
    root: Array
    normaliser: Array
    rest: Array = None

    @property
    def n_groups(self) -> Array:
        return self.normaliser.size

    def precision(self, in_groups: bool) -> Array:
        if self.root is None:
            return pt.zeros(0)
        roots = self.root.reshape((self.n_groups, -1, self.root.shape[1]))
        whole = (roots[..., None] * roots[:, :, None]).sum(axis=1) if in_groups else self.root.T @ self.root
        return (whole if self.rest is None else whole + self.rest.T @ self.rest).ravel()

    def with_spread(self, root: Array, noise: Array) -> "ForKernel":
        """See `groups.Spread`."""
        stacked = root.reshape((-1, root.shape[2]))
        return self._replace(
            noise=(self.noise * noise).ravel(),
            root=stacked if self.root is None else stacked @ self.root,
            normaliser=self.normaliser + pt.log(pt.diagonal(root, axis1=1, axis2=2)).sum(axis=1),
        )


def lower_inverse(matrix: Array) -> Array:
    return solve_triangular(matrix, pt.eye(matrix.shape[0]), lower=True)


class Loadings(NamedTuple):
    """`whole` is L: `own` (row, score) times `mixing` (score, component), which is None if all scores are shared."""

    own: Array
    mixing: Array
    whole: Array
    groups: GroupInputs | None

    def in_kernel_order(self, shift: Array) -> Array:
        """From effects on the components, (any, component), to those on the kernel's scores."""
        return shift if self.groups is None else (shift @ self.mixing.T)[:, self.groups.score_order]

    def on_kernel_scores(self, rows: Array) -> Array:
        """From weights on the curves' coefficients, (any, row), to slopes on the kernel's scores."""
        return rows @ self.own if self.groups is None else (rows @ self.own)[:, self.groups.score_order]

    def for_kernel(self, mean: Array, noise: Array, shift: Array, slopes: Array, linear: Array) -> ForKernel:
        shift = self.in_kernel_order(shift)
        if self.groups is None:
            return ForKernel(self.own, mean, noise, shift, slopes, linear, None, pt.zeros(1))
        order, own = self.groups.score_order, self.own.ravel()[self.groups.kernel_index]
        root, normaliser = lower_inverse(self.mixing), -pt.log(pt.diagonal(self.mixing)).sum()
        return ForKernel(own, mean, noise, shift, slopes, linear, root[:, order], normaliser[None])


def add_loadings(inputs: LoadingInputs, decay: Array) -> None:
    decay = inputs.decay_floor + pt.softplus(DECAY_BEND * (decay - inputs.decay_floor)) / DECAY_BEND
    row_sd = inputs.row_scale * pt.exp(-decay[inputs.row_curve] * inputs.row_log_order)
    pivot_sd, entry_sd = row_sd[inputs.pivot_rows], row_sd[inputs.entry_rows]
    centred_chi("loading_pivots", inputs.pivot_df, pivot_sd, inputs.pivot_information, inputs.pivot_pull)
    centred_normal("loading_entries", entry_sd, inputs.entry_information, inputs.entry_pull)


def arrange(inputs: LoadingInputs, groups: GroupInputs | None, span: Array, pivots: Array, entries: Array) -> Loadings:
    """`span` is None unless a curve has the model of `standard.waves`."""
    matrix = pt.concatenate([pt.zeros(1), pivots, entries])[inputs.loading_index]
    if groups is None:
        matrix = matrix if span is None else span @ matrix
        return Loadings(matrix, None, matrix, groups)
    triangle, group = matrix[inputs.pivot_rows], groups.score_group
    within = cholesky(triangle @ triangle.T * pt.eq(group[:, None], group))  # Each curve's own triangle.
    mixing = solve_triangular(within, triangle, lower=True)
    correlation = (1 - _OWN_SHARE) * (mixing @ mixing.T) + _OWN_SHARE * pt.eye(mixing.shape[0])
    own, mixing = matrix[inputs.pivot_rows].set(within), cholesky(correlation)
    own = own if span is None else span @ own
    return Loadings(own, mixing, own @ mixing, groups)
