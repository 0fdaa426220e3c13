"""A quick EM fit of the curves. It picks the number of components and tells the sampler where to start."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr

from misfit_bayes.numerics.mixed import MixedModel, Visits
from misfit_bayes.numerics.rejection import draw_beyond
from misfit_bayes.numerics.rounding import snap
from misfit_bayes.parallel import stream
from misfit_bayes.priors import Priors
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.waves import likeliest_noise

_MOST_SUBJECTS, _MOST_CELLS = 15_000, 5_000_000
SPARE_DF = 2  # With scores of each curve's own, these keep their correlation matrix from being singular.


@dataclass(frozen=True, eq=False)
class Start:
    """EM estimates, with the Fisher information of each loading.

    `free` is the loadings before any `Problem.loading_spans`. Its rows `pivots` form a lower-triangular matrix with a
    positive diagonal. If each curve has scores of its own, `counts` says how many, and its other rows load on those.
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


class _Fitter(NamedTuple):
    """`known_noise` has each curve's noise sd, or NaN."""

    problem: Problem
    priors: Priors
    robust: bool
    known_noise: np.ndarray

    def model(self, rank: int, curve: int | None, stride: int, span: np.ndarray | None = None) -> MixedModel:
        """Of one curve or of all, for every so many subjects. With a `span`, its columns serve as the basis."""
        problem, used = self.problem, self.problem.subject % stride == 0
        if curve is not None:
            used &= problem.curve == curve
        curves, n_curves = (problem.curve[used], problem.n_curves) if curve is None else (0 * problem.curve[used], 1)
        basis, order = problem.basis[used], problem.roughness_order[: problem.n_basis]
        if span is not None:
            basis, order = basis @ span, np.ones_like(order)
        visits = Visits(problem.subject[used] // stride, curves, basis, problem.value[used])
        design, df = np.ones((len(problem.counts[::stride]), 1)), self.priors.noise_df if self.robust else None
        return MixedModel(
            visits, design, n_curves, rank, self.priors.loading_sd(order, self.priors.decay_mean, rank), df
        )


def _settle(fit: MixedModel, noise_sd: np.ndarray | float, steps: int = 20) -> None:
    """With the noise sd held, unless it is NaN."""
    for _ in range(steps):
        fit.step()
        fit.noise_sd = np.where(np.isnan(noise_sd), fit.noise_sd, noise_sd)


def _shown_components(fit: MixedModel, seen: np.ndarray, count: int | None, least: int) -> np.ndarray:
    """The loadings of the best-seen components: `count`, or those that the visits of the `seen` subjects show.

    Let r_i be the share of a component's variance that subject i's visits explain. A component is kept if the
    Wald statistic of its variance, sqrt(sum r_i^2 / 2), is above 3, or, as small samples need, if r_i averages
    over a quarter. At `least` a few are kept: a spare component costs only time, since the prior shrinks it, while a
    missing one biases beta and narrows its band.
    """
    covariance = fit.condition()[1][seen]
    rotation = np.linalg.eigh(covariance.mean(axis=0))[1]
    explained = 1 - ((covariance @ rotation) * rotation).sum(axis=1)
    shown = ((explained**2).sum(axis=0) / 2 > 3**2) | (explained.mean(axis=0) > 0.25)
    return fit.loadings @ rotation[:, : count or max(least, np.count_nonzero(shown))]


def _fit_shared(fitter: _Fitter, count: int | None, curve: int | None = None) -> Start:
    """Fit one curve, or all with shared scores; and choose the number of components unless it is given."""
    problem, known = fitter.problem, fitter.known_noise if curve is None else fitter.known_noise[curve]
    seen = problem.counts.any(axis=1) if curve is None else problem.counts[:, curve] > 0
    stride = 1 if fitter.robust else -(-int(seen.sum()) // _MOST_SUBJECTS)
    times = np.zeros(0) if curve is None else problem.scaling.waves[curve]
    span = problem.loading_spans[curve or 0] if len(times) else None
    fit = fitter.model(len(times) or count or min(8, problem.n_basis), curve, stride, span)
    _settle(fit, known)
    if span is None:
        fit.loadings = _shown_components(fit, seen[::stride], count, least=4 if problem.n_curves <= 3 else 3)
    elif np.isnan(known):
        _settle(fit, likeliest_noise(times, span @ fit.loadings, fit.noise_sd[0]), 10)

    # Pivot on the best-measured rows: a diagonal entry that could be zero would split the posterior in two.
    precision = np.sqrt(fit.information()[:, -1]) + 1e-9
    rotation, triangle, pivots = qr((fit.loadings * precision[:, None]).T, pivoting=True)
    fit.loadings = fit.loadings @ rotation * np.where(np.diag(triangle) < 0, -1, 1)
    free, information = fit.loadings, fit.information()[:, :-1]
    if span is not None:  # The rest is wanted on the usual basis.
        spanned, fit = fit, fitter.model(len(times), curve, stride)
        fit.loadings, fit.effects, fit.noise_sd = span @ free, spanned.effects @ span.T, spanned.noise_sd
        fit.reweight(spanned.weights)
    return Start(
        loadings=fit.loadings,
        free=free,
        pivots=pivots[: len(rotation)],
        counts=None,
        mean=fit.effects[0],
        noise_sd=fit.noise_sd,
        loading_information=information * stride,
        noise_information=fit.noise_information() * stride,
        mean_information=fit.mean_information() * stride,
        weights=fit.weights if fitter.robust else np.ones(len(problem.value)),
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


def _fit_apart(fitter: _Fitter, counts: Sequence[int | None]) -> Start:
    """Fit each curve alone, and then the correlation of all their scores."""
    problem, parts = fitter.problem, [_fit_shared(fitter, count, curve) for curve, count in enumerate(counts)]
    weights = np.ones(len(problem.value))
    for curve, part in enumerate(parts if fitter.robust else []):
        weights[problem.curve == curve] = part.weights

    # A better-measured pivot goes earlier in the one triangle: every curve's first, then every second, and so on.
    order = np.argsort(np.concatenate([np.arange(part.n_components) for part in parts]), kind="stable")
    pivots = np.concatenate([part.pivots + curve * problem.n_basis for curve, part in enumerate(parts)])[order]
    own = block_diag(*(part.loadings for part in parts))[:, order]

    stride = -(-problem.n_subjects * own.size // _MOST_CELLS)
    whole = fitter._replace(robust=False).model(len(pivots), None, stride)
    whole.reweight(weights[problem.subject % stride == 0])
    whole.effects[0] = np.concatenate([part.mean for part in parts])
    whole.noise_sd = np.concatenate([part.noise_sd for part in parts])
    mixing = np.linalg.cholesky(_correlation(whole, own, len(pivots) + SPARE_DF))
    whole.loadings = own @ mixing

    free = block_diag(*(part.free for part in parts))[:, order]
    information, known = block_diag(*(part.loading_information for part in parts))[:, order], whole.information()
    in_waves = problem.in_waves[pivots, None]  # Their priors have no learnt scale, so a rough information will do.
    free[pivots] = free[pivots] @ mixing
    information[pivots] = np.where(in_waves, information[pivots].max(axis=1)[:, None], known[pivots, :-1] * stride)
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


def completed_values(problem: Problem, priors: Priors) -> np.ndarray:
    """`problem.value`, with a draw in place of each censored one, by stochastic EM of each curve alone."""
    fitter, values, rng = _Fitter(problem, priors, False, np.zeros(0)), problem.value.copy(), stream(0)
    for curve in np.unique(problem.curve[problem.side != 0]):
        fit, mine = fitter.model(min(4, problem.n_basis), curve, 1), problem.curve == curve
        censored = problem.side[mine] != 0
        (subject, _, basis, limit), side = (each[censored] for each in fit.visits), problem.side[mine][censored]
        for _ in range(30):
            fit.step()
            covariance = fit.condition()[1]
            spread = np.linalg.cholesky(covariance) @ rng.standard_normal((*covariance.shape[:2], 1))
            scores = (fit.scores(covariance) + spread[..., 0])[subject]
            mean, sd = (basis * (fit.effects + scores @ fit.loadings.T)).sum(axis=1), fit.noise_sd[0]
            fit.visits.value[censored] = mean + sd * draw_beyond((limit - mean) / sd, side, rng)
            fit.reweight(fit.weights)
        values[mine] = fit.visits.value
    return snap(values)


def fit_start(
    problem: Problem, priors: Priors, n_components: int | Sequence[int] | None, robust: bool, known_noise: np.ndarray
) -> Start:
    """`n_components` is shared by all curves, or is one number for each. By default, each has as many as show."""
    fitter = _Fitter(problem, priors, robust, known_noise)
    if isinstance(n_components, int):
        return _fit_shared(fitter, n_components, 0 if problem.n_curves == 1 else None)
    counts: Sequence[int | None] = [None] * problem.n_curves if n_components is None else n_components
    return _fit_shared(fitter, counts[0], 0) if problem.n_curves == 1 else _fit_apart(fitter, counts)
