"""Draws of the joint model's parameters, on the standardised scale."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from misfit_bayes.families.records import Own
from misfit_bayes.numerics.samples import spaced
from misfit_bayes.standard.gaps import CovariateDraws

_CHUNK_CELLS = 100_000
# The model's variables that are fields of `Draws` as they stand, but for their shapes.
FIELDS = {
    "loadings": "loadings",
    "mean_coefficients": "mean",
    "noise": "noise_sd",
    "score_shift": "shift",
    "beta_coefficients": "beta",
    "linear_coefficients": "linear",
    "decay": "decay",
    "covariate_slopes": "covariate_slopes",
    "covariate_sd": "covariate_sd",
    "bend_coefficients": "bend_coefficients",
    "memory_position": "memory",
    **{name: name for name in ("cluster_shift_scale", "cluster_shifts", "cluster_scale", "cluster_intercepts")},
    "cluster_slopes": "cluster_slopes",
}


def slopes_on_shifts(cluster_slopes: Any, loadings: Any) -> Any:
    """For one draw, in NumPy or PyTensor. A curve's first two functions are a constant and a rise."""
    by_curve = loadings.reshape((cluster_slopes.size // 2, -1, loadings.shape[1]))
    return cluster_slopes @ by_curve[:, :2].reshape((-1, loadings.shape[1]))


@dataclass(frozen=True, eq=False)
class Draws:
    """Each array has the draw in its first axis. A "row" is a basis function of one curve.

    A subject with covariates w has scores z ~ N(shift' w, I), curve coefficients mean + loadings z, and
    linear predictors linear (1, w) + beta loadings z. With `by`, there is a beta for each group, whose scores have the
    precision group_root' group_root, and whose noise sd is times group_noise. A cluster adds its shifts to the scores,
    and its intercept to eta, each less their mean over the clusters.
    """

    loadings: np.ndarray  # (row, component)
    mean: np.ndarray  # (row,)
    noise_sd: np.ndarray  # (curve,)
    shift: np.ndarray  # (covariate, component)
    beta: np.ndarray  # (predictor or group, row); with a history, (predictor or group, curve * kind)
    linear: np.ndarray  # (predictor, 1 + covariate)
    dispersion: np.ndarray  # (), and 1 for a family that has none
    extra: np.ndarray  # (any,): the family's further parameters
    residual_sd: np.ndarray  # (1,), or (0,) if eta has no residual
    decay: np.ndarray  # (curve,)
    beta_scale: np.ndarray  # (tau,), as in `Priors.beta_scales`
    covariate_slopes: np.ndarray  # (any,), and `covariate_sd` (any,): the model of missing covariates, as in `Gaps`
    covariate_sd: np.ndarray
    group_root: np.ndarray  # (group, component, component), and `group_noise` (group, curve); or (0,) without `by`
    group_noise: np.ndarray
    cluster_shift_scale: np.ndarray  # (component,): the sd of `cluster_shifts`. All five are (0,) without clusters.
    cluster_shifts: np.ndarray  # (cluster * component,)
    cluster_scale: np.ndarray  # (1,): the sd of `cluster_intercepts`, given the shifts
    cluster_slopes: np.ndarray  # (curve * 2,): those intercepts' slopes on a cluster's level and rise; or (0,)
    cluster_intercepts: np.ndarray  # (cluster,)
    bend_coefficients: np.ndarray  # (group * effect * function,), as in `numerics.bends`
    memory: np.ndarray  # (beta * curve,): the positions of `numerics.history`; (0,) unless a weight on lag is learnt

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, index: Any) -> "Draws":
        return Draws(**{name: array[index] for name, array in vars(self).items()})

    @property
    def slopes(self) -> np.ndarray:
        """The effect of each score on each linear predictor, (draw, predictor, component)."""
        return self.beta @ self.loadings

    @property
    def precision(self) -> np.ndarray | None:
        """That of each group's scores, (draw, group, component, component); None if it is the identity."""
        return self.group_root.mT @ self.group_root if self.group_root.size else None

    @property
    def noise_by_group(self) -> np.ndarray:
        """(draw, group, curve)."""
        return self.noise_sd[:, None] * (self.group_noise if self.group_noise.size else 1)

    @property
    def intercept_slopes(self) -> np.ndarray:
        """Those of the clusters' intercepts on their shifts, (draw, component)."""
        if not self.cluster_slopes.size:
            return np.zeros(self.cluster_shift_scale.shape)
        return np.array(list(map(slopes_on_shifts, self.cluster_slopes, self.loadings)))

    @property
    def of_family(self) -> Own:
        return Own(self.dispersion, self.extra, self.residual_sd)

    @property
    def of_covariates(self) -> CovariateDraws:
        return CovariateDraws(self.covariate_slopes, self.covariate_sd)

    def variable(self, name: str) -> np.ndarray:
        """One of those in `Problem.priors`."""
        if name in FIELDS:
            return getattr(self, FIELDS[name])
        return np.split(self.beta_scale, [self.decay.shape[1]], axis=1)[name == "beta_detail_scale"]

    def thin(self, most: int) -> "Draws":
        """At most this many draws, evenly spaced."""
        return self[spaced(len(self), min(most, len(self)))]

    def chunks(self, cells_per_draw: int) -> Iterator["Draws"]:
        """Runs of draws, short enough that an array of draws by subjects stays small."""
        size = max(1, _CHUNK_CELLS // max(cells_per_draw, 1))
        return (self[first : first + size] for first in range(0, len(self), size))
