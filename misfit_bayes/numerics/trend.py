"""The curve that all subjects share, as a spline that gains knots wherever the visits show a sharp feature.

Both estimators take it from the values first, so that neither their scale nor their ten basis functions depend on it.
The fit has no penalty, which would shrink a steep curve by more than a flat one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import solve_triangular

from misfit_bayes.numerics.basis import Basis, NaturalSpline, SplineBasis, covariance_root
from misfit_bayes.numerics.series import Series

_SMOOTH_KNOTS, _MOST_FIXED_KNOTS, _MOST_KNOTS = 8, 24, 300
_KNOT_PRICE = 9.0  # The fall in the weighted sum of squares that a further knot must bring.
_LEAST_SUPPORT = 16  # Visits on the two pieces beside a fixed knot.
_MOST_ERROR = 3.0  # The squared error, summed over visits, that a fixed knot may add; in variances of the values.
_TERM_RIDGE = 1.0  # As if the subject-level terms had priors as wide as the noise.
_MOST_VISITS, _MOST_COVARIANCE_VISITS = 100_000, 10_000


@dataclass(frozen=True, eq=False)
class Trend:
    """Two splines through one curve's visits.

    `close` is what the values lose. It has far more knots than most data need, since only a fit that is linear in the
    values leaves the same residuals whatever curve is added to them. `smooth` is what results show: the same without
    its needless knots. `covariance` is the sampling covariance of that one's heights. `entanglement` is the most by
    which free knots multiply the sampling variance of a subject-level term: it is large if groups are seen apart.
    """

    close: NaturalSpline
    smooth: NaturalSpline
    covariance: np.ndarray
    entanglement: float = 1.0

    def noise_correction(self, n_visits: int) -> float:
        """The noise sd over that of the residuals, which lack a degree of freedom for each knot of `close`.

        An estimator's own smooth mean allows for the first few.
        """
        return (1 - max(len(self.close.knots) - _SMOOTH_KNOTS, 0) / n_visits) ** -0.5

    def coefficient_sd(self, basis: Basis) -> np.ndarray:
        """The sampling error of the coefficients of `smooth` on a basis."""
        nodes, weights = basis.quadrature()
        errors = replace(self.smooth, heights=covariance_root(self.covariance))(nodes)
        return np.linalg.norm((basis(nodes).T * weights) @ errors, axis=1)

    def error_beyond(self, functions: np.ndarray) -> NaturalSpline:
        """Splines whose sum with N(0, 1) weights is the error of `smooth` that a model's own mean does not carry.

        That mean adds `functions` (knot, function) with N(0, 1) priors. For C = `covariance`, the heights of the rest
        have covariance C (C + functions functions')^-1 C.
        """
        values, vectors = np.linalg.eigh(self.covariance + functions @ functions.T)
        kept = values > 1e-12 * values[-1]
        root = self.covariance @ (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
        return replace(self.smooth, heights=root)


class _Fit(NamedTuple):
    """`root` root' times the residual variance is the covariance of the heights and then the subject-level terms."""

    knots: np.ndarray
    estimate: np.ndarray
    root: np.ndarray
    residual: np.ndarray
    squares: float

    @property
    def variance(self) -> float:
        return max(self.squares / max(len(self.residual) - len(self.estimate), 1), 1e-24)

    @property
    def term_variances(self) -> np.ndarray:
        return (self.root[len(self.knots) :] ** 2).sum(axis=1)


class _Regression:
    """Generalised least squares of the values on a natural spline and on what is known of each subject.

    A subject's visits have covariance proportional to I + U U', for its rows U of `factors`. The inverse of that is
    I - W'W, where W is the subject's block of `shared`.
    """

    def __init__(self, sample: Series, known: np.ndarray, factors: np.ndarray) -> None:
        self.sample, self.terms = sample, sparse.csr_array(known[sample.subject])
        (n_visits, rank), subject = factors.shape, np.unique(sample.subject, return_inverse=True)[1]
        precision = np.tile(np.eye(rank), (int(subject.max()) + 1, 1, 1))
        np.add.at(precision, subject, factors[:, :, None] * factors[:, None, :])
        entries = np.einsum("vij,vj->vi", np.linalg.inv(np.linalg.cholesky(precision))[subject], factors)
        places = (subject[:, None] * rank + np.arange(rank)).ravel(), np.repeat(np.arange(n_visits), rank)
        self.shared = sparse.csr_array((entries.ravel(), places))

    def fit(self, knots: np.ndarray) -> _Fit:
        natural, value, n_terms = (
            NaturalSpline(knots, np.eye(len(knots))).pieces,
            self.sample.value,
            self.terms.shape[1],
        )
        splines = BSpline.design_matrix(np.clip(self.sample.time, knots[0], knots[-1]), natural.t, 3)
        design = sparse.hstack([splines, self.terms], format="csr")
        change = np.eye(design.shape[1], design.shape[1] - 2, -2)  # From heights and terms to the design's columns.
        change[: len(natural.c), : len(knots)] = natural.c
        common = self.shared @ design
        gram = change.T @ (design.T @ design - common.T @ common).toarray() @ change
        gram += np.diag(np.r_[np.full(len(knots), 1e-10), np.full(n_terms, _TERM_RIDGE)])
        root = solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True).T
        estimate = root @ root.T @ change.T @ (design.T @ value - common.T @ (self.shared @ value))
        residual = value - design @ (change @ estimate)
        return _Fit(knots, estimate, root, residual, float(residual @ residual - ((self.shared @ residual) ** 2).sum()))


def _nearest(sites: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The site nearest each wanted time, if it is near. Knots lie at visits, so that the data fix each height."""
    found = sites[np.abs(sites - wanted[:, None]).argmin(axis=1)]
    return np.unique(found[np.abs(found - wanted) < 0.45 * np.gradient(wanted)])


def _fixed_knots(sample: Series, n: int) -> np.ndarray:
    """A knot to 40 of `n` visits, evenly spread, and three more near each end, where growth curves bend most.

    `n` counts gross errors too. Which visits pass for those depends on the mean curve, and must not move every knot.
    """
    sites = sample.sites
    count = max(min(n // 40, _MOST_FIXED_KNOTS), min(n // 15, _SMOOTH_KNOTS), 2)
    near_end = np.array([0.16, 0.36, 0.62]) / max(count - 1, 2)
    shares = np.sort(np.r_[np.linspace(0, 1, count), near_end, 1 - near_end])
    knots, times = _nearest(sites, sites[0] + np.ptp(sites) * shares), np.sort(sample.time)
    slack = 1e-4  # Sites are rounded.
    while len(knots) > 2:
        support = np.searchsorted(times, knots[2:] + slack) - np.searchsorted(times, knots[:-2] - slack)
        if support.min() >= _LEAST_SUPPORT:
            break
        # Of equally weak knots the outermost goes first, so that reversing time changes nothing.
        knots = np.delete(knots, 1 + np.argmin(support - np.abs(knots[1:-1] - 0.5)))
    return knots


def _subdivided(knots: np.ndarray, sites: np.ndarray, most: int) -> np.ndarray:
    """The knots, and up to five sites between each two."""
    parts = int(np.clip(most // len(knots), 1, 6))
    steps = np.arange((len(knots) - 1) * parts) / parts
    ranks = np.interp(steps, np.arange(len(knots)), np.searchsorted(sites, knots))
    return np.union1d(knots, sites[np.round(ranks).astype(int)])


def _jumps(fit: _Fit) -> np.ndarray:
    """The jump of the third derivative at each inner knot, in coordinates where the estimate has unit covariance.

    A knot is absent if its jump is zero, so there, taking it out is a projection.
    """
    middles = (fit.knots[1:] + fit.knots[:-1]) / 2
    jumps = np.diff(NaturalSpline(fit.knots, fit.root[: len(fit.knots)]).pieces(middles, nu=3), axis=0)
    return jumps / np.linalg.norm(jumps, axis=1, keepdims=True)


def _without(jumps: np.ndarray, row: int) -> np.ndarray:
    """The other knots' jumps, once this one is taken out."""
    others = np.delete(jumps, row, axis=0)
    others -= np.outer(others @ jumps[row], jumps[row])
    return others / (np.linalg.norm(others, axis=1, keepdims=True) + 1e-300)


def _affordable(regression: _Regression, knots: np.ndarray) -> np.ndarray:
    """The knots less those that the visits hardly fix, as when each subject or group is seen at times of its own."""
    fit, time = regression.fit(knots), regression.sample.time
    errors = NaturalSpline(knots, fit.root[: len(knots)])(time)
    spread = errors.T @ errors * fit.variance / max(fit.residual.var(), 1e-24)
    jumps, inner = _jumps(fit), knots[1:-1]
    while len(inner) and (costs := ((jumps @ spread) * jumps).sum(axis=1)).max() > _MOST_ERROR:
        jumps, inner = _without(jumps, costs.argmax()), np.delete(inner, costs.argmax())
    return np.r_[knots[0], inner, knots[-1]]


def _pruned(fit: _Fit, fixed: np.ndarray) -> np.ndarray:
    """Take out the least useful knot again and again, and keep the set that does best for its price."""
    free = np.flatnonzero(~np.isin(fit.knots, fixed))
    jumps, estimate = _jumps(fit)[free - 1], solve_triangular(fit.root, fit.estimate) / np.sqrt(fit.variance)
    removed, gains = [], [0.0]
    while len(free):
        losses = (jumps @ estimate) ** 2
        least = int(losses.argmin())
        removed.append(free[least])
        gains.append(gains[-1] + _KNOT_PRICE - losses[least])
        jumps, free = _without(jumps, least), np.delete(free, least)
    return np.delete(fit.knots, removed[: int(np.argmax(gains))])


def _search(regression: _Regression, start: np.ndarray, n_visits: int) -> _Fit:
    """Subdivide and prune while that pays. Each round can resolve a feature six times as narrow."""
    sites, fixed = regression.sample.sites, _affordable(regression, _fixed_knots(regression.sample, n_visits))
    most = min(len(regression.sample.time) // 3, _MOST_KNOTS)
    best = regression.fit(np.union1d(fixed, np.intersect1d(start, sites)))
    for _ in range(12):
        knots = _pruned(regression.fit(_subdivided(best.knots, sites, most)), fixed)
        if np.array_equal(knots, best.knots):
            break
        trial = regression.fit(knots)
        gain = (best.squares - trial.squares) / trial.variance - _KNOT_PRICE * (len(knots) - len(best.knots))
        if gain > 0:
            best = trial
        if gain < 1:
            break
    return best


def fit_trend(
    subject: np.ndarray, time: np.ndarray, value: np.ndarray, domain: tuple[float, float], known: np.ndarray
) -> Trend:
    """The trend of one curve.

    `known` (subject, term) holds centred terms of unit size that may shift a subject's values, so that groups who are
    seen at different times don't pass for a feature. The second of two searches models the subjects' own curves:
    a feature then needs to stand out only from the noise. Gross errors are left out of both.
    """
    centre, size = np.median(value), value.std() or 1.0
    sample = Series.of(subject, time, (value - centre) / size, domain).thinned(_MOST_VISITS)

    def rough(sample: Series) -> _Regression:
        """As if subjects differed in level alone, by half as much again as the noise."""
        return _Regression(sample, known, np.full((len(sample.time), 1), 1.5))

    def spline(fit: _Fit) -> NaturalSpline:
        knots, gaps = (domain[0] + np.ptp(domain) * times for times in (fit.knots, sample.gaps))
        return NaturalSpline(knots, centre + size * fit.estimate[: len(knots)], gaps)

    n_visits = len(sample.time)
    line = rough(sample).fit(sample.sites[[0, -1]])
    sample = sample.where(~sample.gross(line.residual))
    first, basis = _search(rough(sample), np.zeros(0), n_visits), SplineBasis(size=6)

    subjects = sample._replace(value=first.residual).thinned(_MOST_COVARIANCE_VISITS).mixed_model(basis, 3, steps=6)
    factors = basis(sample.time) @ subjects.loadings / subjects.noise_sd[0]
    shared = _Regression(sample, known, factors).shared
    usual = ~sample.gross(first.residual - shared.T @ (shared @ first.residual))
    regression = _Regression(sample.where(usual), known, factors[usual])
    close = _search(regression, first.knots, n_visits)

    even = _nearest(close.knots, np.linspace(close.knots[0], close.knots[-1], _SMOOTH_KNOTS))
    smooth = regression.fit(_pruned(close, even))
    root = size * np.sqrt(smooth.variance) * smooth.root[: len(smooth.knots)]
    free, straight = (regression.fit(knots) for knots in (_fixed_knots(regression.sample, n_visits), even[[0, -1]]))
    entanglement = float((free.term_variances / straight.term_variances).max(initial=1))
    return Trend(spline(close), spline(smooth), root @ root.T, entanglement)
