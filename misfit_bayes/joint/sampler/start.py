"""A quick EM fit of the curves. It picks the number of components and tells the sampler where to start."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.numerics.mixed import MixedModel, Visits
from misfit_bayes.priors import Priors

_MOST_SUBJECTS = 15_000


@dataclass(frozen=True, eq=False)
class Start:
    """EM estimates, with the Fisher information of each loading.

    Rows `pivots` of the loadings form a lower-triangular matrix with a positive diagonal.
    """

    loadings: np.ndarray
    pivots: np.ndarray
    mean: np.ndarray
    noise_sd: np.ndarray
    loading_information: np.ndarray
    weights: np.ndarray

    @property
    def n_components(self) -> int:
        return self.loadings.shape[1]


def fit_start(problem: Problem, priors: Priors, n_components: int | None, robust: bool) -> Start:
    """Fit the curves by EM, and choose the number of components unless it is given.

    Let r_i be the share of a component's variance that subject i's visits explain. A component is kept if the
    Wald statistic of its variance, sqrt(sum r_i^2 / 2), is above 3, or, as small samples need, if r_i averages
    over a quarter. At least four are kept, and three more for each further curve: a spare component costs only
    time, since the prior shrinks it, while a missing one biases beta and narrows its band.
    """
    extra, stride = problem.n_curves - 1, 1 if robust else -(-problem.n_subjects // _MOST_SUBJECTS)
    rank = n_components or min(8 + 4 * extra, problem.n_curves * problem.n_basis)
    used = problem.subject % stride == 0
    visits = Visits(problem.subject[used] // stride, problem.curve[used], problem.basis[used], problem.value[used])
    loading_sd = priors.loading_sd(problem.roughness_order[: problem.n_basis], priors.decay_mean, rank)
    design = np.ones((len(problem.counts[::stride]), 1))
    fit = MixedModel(visits, design, problem.n_curves, rank, loading_sd, priors.noise_df if robust else None)
    for _ in range(20):
        fit.step()

    covariance = fit.condition()[1]
    rotation = np.linalg.eigh(covariance.mean(axis=0))[1]
    explained = 1 - ((covariance @ rotation) * rotation).sum(axis=1)
    shown = ((explained**2).sum(axis=0) / 2 > 3**2) | (explained.mean(axis=0) > 0.25)
    fit.loadings = fit.loadings @ rotation[:, : n_components or max(4 + 3 * extra, np.count_nonzero(shown))]

    # Pivot on the best-measured rows: a diagonal entry that could be zero would split the posterior in two.
    precision = np.sqrt(fit.information()[:, -1]) + 1e-9
    rotation, triangle, pivots = qr((fit.loadings * precision[:, None]).T, pivoting=True)
    fit.loadings = fit.loadings @ rotation * np.where(np.diag(triangle) < 0, -1, 1)
    weights = fit.weights if robust else np.ones(len(problem.value))
    information = fit.information()[:, :-1] * stride
    return Start(fit.loadings, pivots[: len(rotation)], fit.effects[0], fit.noise_sd, information, weights)
