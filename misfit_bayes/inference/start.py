"""A quick EM fit of the curves. It picks the number of components and tells the sampler where to start."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, qr

from misfit_bayes.numerics.mixed import MixedModel, Visits
from misfit_bayes.priors import Priors
from misfit_bayes.standard.problem import Problem

_MOST_SUBJECTS, _MOST_CELLS = 15_000, 5_000_000
SPARE_DF = 2  # With scores of each curve's own, these keep their correlation matrix from being singular.


@dataclass(frozen=True, eq=False)
class Start:
    """EM estimates, with the Fisher information of each loading.

    Rows `pivots` of `loadings` form a lower-triangular matrix with a positive diagonal. If each curve has scores of its
    own, `counts` says how many, and `free` has the other rows' loadings on those; otherwise `free` is `loadings`.
    `noise_information` is that of each noise variance, and `mean_information` the mean's, times `loadings`.
    """

    loadings: np.ndarray
    free: np.ndarray
    pivots: np.ndarray
    counts: tuple[int, ...] | None
    mean: np.ndarray
    noise_sd: np.ndarray
    loading_information: np.ndarray
    noise_information: np.ndarray
    mean_information: np.ndarray
    weights: np.ndarray

    @property
    def n_components(self) -> int:
        return self.loadings.shape[1]


def _model(problem: Problem, priors: Priors, rank: int, robust: bool, curve: int | None, stride: int) -> MixedModel:
    """Of one curve or of all, for every so many subjects."""
    used = problem.subject % stride == 0
    if curve is not None:
        used &= problem.curve == curve
    curves, n_curves = (problem.curve[used], problem.n_curves) if curve is None else (0 * problem.curve[used], 1)
    visits = Visits(problem.subject[used] // stride, curves, problem.basis[used], problem.value[used])
    loading_sd = priors.loading_sd(problem.roughness_order[: problem.n_basis], priors.decay_mean, rank)
    design = np.ones((len(problem.counts[::stride]), 1))
    return MixedModel(visits, design, n_curves, rank, loading_sd, priors.noise_df if robust else None)


def _fit_shared(problem: Problem, priors: Priors, count: int | None, robust: bool, curve: int | None = None) -> Start:
    """Fit one curve, or all with shared scores; and choose the number of components unless it is given.

    Let r_i be the share of a component's variance that subject i's visits explain. A component is kept if the
    Wald statistic of its variance, sqrt(sum r_i^2 / 2), is above 3, or, as small samples need, if r_i averages
    over a quarter. At least four are kept, or three among more than three curves: a spare component costs only
    time, since the prior shrinks it, while a missing one biases beta and narrows its band.
    """
    seen = problem.counts.any(axis=1) if curve is None else problem.counts[:, curve] > 0
    stride = 1 if robust else -(-int(seen.sum()) // _MOST_SUBJECTS)
    fit = _model(problem, priors, count or min(8, problem.n_basis), robust, curve, stride)
    for _ in range(20):
        fit.step()

    covariance = fit.condition()[1][seen[::stride]]
    rotation = np.linalg.eigh(covariance.mean(axis=0))[1]
    explained = 1 - ((covariance @ rotation) * rotation).sum(axis=1)
    shown = ((explained**2).sum(axis=0) / 2 > 3**2) | (explained.mean(axis=0) > 0.25)
    least = 4 if problem.n_curves <= 3 else 3
    fit.loadings = fit.loadings @ rotation[:, : count or max(least, np.count_nonzero(shown))]

    # Pivot on the best-measured rows: a diagonal entry that could be zero would split the posterior in two.
    precision = np.sqrt(fit.information()[:, -1]) + 1e-9
    rotation, triangle, pivots = qr((fit.loadings * precision[:, None]).T, pivoting=True)
    fit.loadings = fit.loadings @ rotation * np.where(np.diag(triangle) < 0, -1, 1)
    return Start(
        loadings=fit.loadings,
        free=fit.loadings,
        pivots=pivots[: len(rotation)],
        counts=None,
        mean=fit.effects[0],
        noise_sd=fit.noise_sd,
        loading_information=fit.information()[:, :-1] * stride,
        noise_information=fit.noise_information() * stride,
        mean_information=fit.mean_information() * stride,
        weights=fit.weights if robust else np.ones(len(problem.value)),
    )


def _correlation(whole: MixedModel, own: np.ndarray, df: int) -> np.ndarray:
    """Of the scores behind the loadings `own`, by EM, as if `df` further subjects had shown none."""
    root = np.eye(own.shape[1])
    for _ in range(15):
        whole.loadings = own @ root
        covariance = whole.condition()[1]
        scores = whole.scores(covariance)
        second = root @ (scores.T @ scores + covariance.sum(axis=0)) @ root.T + df * np.eye(len(root))
        root = np.linalg.cholesky(second / np.sqrt(np.outer(np.diag(second), np.diag(second))))
    return root @ root.T


def _fit_apart(problem: Problem, priors: Priors, counts: Sequence[int | None], robust: bool) -> Start:
    """Fit each curve alone, and then the correlation of all their scores."""
    parts = [_fit_shared(problem, priors, count, robust, curve) for curve, count in enumerate(counts)]
    weights = np.ones(len(problem.value))
    for curve, part in enumerate(parts if robust else []):
        weights[problem.curve == curve] = part.weights

    # A better-measured pivot goes earlier in the one triangle: every curve's first, then every second, and so on.
    order = np.argsort(np.concatenate([np.arange(part.n_components) for part in parts]), kind="stable")
    pivots = np.concatenate([part.pivots + curve * problem.n_basis for curve, part in enumerate(parts)])[order]
    own = block_diag(*(part.loadings for part in parts))[:, order]

    stride = -(-problem.n_subjects * own.size // _MOST_CELLS)
    whole = _model(problem, priors, len(pivots), False, None, stride)
    whole.reweight(weights[problem.subject % stride == 0])
    whole.effects[0] = np.concatenate([part.mean for part in parts])
    whole.noise_sd = np.concatenate([part.noise_sd for part in parts])
    whole.loadings = own @ np.linalg.cholesky(_correlation(whole, own, len(pivots) + SPARE_DF))

    free, information = own.copy(), block_diag(*(part.loading_information for part in parts))[:, order]
    free[pivots], information[pivots] = whole.loadings[pivots], whole.information()[pivots, :-1] * stride
    return Start(
        loadings=whole.loadings,
        free=free,
        pivots=pivots,
        counts=tuple(part.n_components for part in parts),
        mean=whole.effects[0],
        noise_sd=whole.noise_sd,
        loading_information=information,
        noise_information=np.concatenate([part.noise_information for part in parts]),
        mean_information=whole.mean_information() * stride,
        weights=weights,
    )


def fit_start(problem: Problem, priors: Priors, n_components: int | Sequence[int] | None, robust: bool) -> Start:
    """`n_components` is shared by all curves, or is one number for each. By default, each has as many as show."""
    if isinstance(n_components, int):
        return _fit_shared(problem, priors, n_components, robust)
    counts: Sequence[int | None] = [None] * problem.n_curves if n_components is None else n_components
    if problem.n_curves == 1:
        return _fit_shared(problem, priors, counts[0], robust)
    return _fit_apart(problem, priors, counts, robust)
