"""The parameters in which a large sample's log likelihood is nearly quadratic.

Above all, they are the means and covariances of the curves and of eta. The data fix these, and so leave the loadings
and beta on curved ridges. Nor does the likelihood see the priors' scales, whose posterior no sample makes normal.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.linalg import solve_triangular

from misfit_bayes.families.records import Array
from misfit_bayes.terms.base import Arrays, Term

_SHIFTS = ("score_shift", "cluster_shifts")
_AS_THEY_ARE = (
    "linear_coefficients",
    "cluster_intercepts",
    "own/extra",
    "covariate_slopes",
    "bend_coefficients",
    "memory_position",
)
_SDS = ("noise", "own/residual_sd", "covariate_sd")


def _group_covariances(loadings: Array, roots: Array) -> Array:
    """(group, row, row), for scores with the precisions root' root."""
    count, size = roots.shape[:2]
    joined = (roots[:, :, None] * pt.eye(count)[:, None, :, None]).reshape((count * size, -1))
    own = solve_triangular(joined.T, pt.tile(loadings.T, (count, 1))).reshape((count, size, -1))
    return (own[..., None] * own[:, :, None]).sum(axis=1)


def natural_parameters(drawn: Arrays, triangle: Array, term: Term, has_history: bool) -> Array:
    """From `Writer.drawn_variables`. `triangle` picks each distinct entry of a flat covariance matrix."""
    loadings, mean, beta = drawn["loadings"], drawn["mean_coefficients"], drawn["beta_coefficients"]
    if has_history:
        parts = [beta]
    else:
        parts, loadings, mean = [], pt.concatenate([loadings, beta @ loadings]), pt.concatenate([mean, beta @ mean])
    parts += [drawn[name].reshape((-1, loadings.shape[1])) @ loadings.T for name in _SHIFTS if name in drawn]
    if "own/group_root" in drawn:
        covariances = _group_covariances(loadings, drawn["own/group_root"])
        parts.append((drawn["noise"] * drawn["own/group_noise"]) ** 2)
    else:
        covariances = (loadings @ loadings.T)[None]
    parts += [mean, covariances.reshape((covariances.shape[0], -1))[:, triangle]]
    parts += [drawn[name] for name in _AS_THEY_ARE if name in drawn]
    parts += [drawn[name] ** 2 for name in _SDS if name in drawn]
    parts.append(term.variance(drawn["own/dispersion"]))
    return pt.concatenate([np.zeros(0), *(part.ravel() for part in parts)])
