"""The curve that all subjects share, as a spline that gains knots wherever the visits show a sharp feature.

Both estimators take it from the values first, so that neither their scale nor their ten basis functions depend on it.
What is taken has no penalty, which would shrink a steep curve by more than a flat one. What is shown has one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import solve_triangular
from scipy.optimize import minimize_scalar

from misfit_bayes.numerics.basis import Basis, NaturalSpline, SplineBasis, covariance_root
from misfit_bayes.numerics.cycle import Cycle, clearest_frequency, fastest
from misfit_bayes.numerics.series import Series
from misfit_bayes.numerics.straighten import straightened

_SMOOTH_KNOTS, _MOST_FIXED_KNOTS, _MOST_KNOTS = 8, 24, 300
_KNOT_PRICE = 9.0  # The fall in the weighted sum of squares that a further knot must bring.
_LEAST_SUPPORT = 16  # Visits on the two pieces beside a fixed knot.
_MOST_ERROR = 3.0  # The squared error, summed over visits, that a fixed knot may add; in variances of the values.
_MOST_HARMONICS = 5
_TERM_RIDGE = 1.0  # As if the subject-level terms had priors as wide as the noise.
_MOST_VISITS, _MOST_COVARIANCE_VISITS = 100_000, 10_000


@dataclass(frozen=True, eq=False)
class Trend:
    """Splines through one curve's visits.

    `close` is what the values lose. It has far more knots than most data need, since only a fit that is linear in the
    values leaves the same residuals whatever curve is added to them. `smooth` is what new subjects' values lose: the
    same without its needless knots. `covariance` is the sampling covariance of that one's heights. `shown_heights` are
    those heights without the bends that this error explains. `entanglement` is the most by which free knots multiply
    the sampling variance of a subject-level term: it is large if groups are seen apart.
    If the splines copy a `Cycle`, `period` is its length, and `close` has `tied_knots` more knots than parameters.
    """

    close: NaturalSpline
    smooth: NaturalSpline
    covariance: np.ndarray
    entanglement: float = 1.0
    tied_knots: int = 0
    period: float | None = None
    shown_heights: np.ndarray | None = None

    @property
    def shown(self) -> NaturalSpline:
        """The trend in every curve that is reported."""
        return self.smooth if self.shown_heights is None else replace(self.smooth, heights=self.shown_heights)

    def noise_correction(self, n_visits: int) -> float:
        """The noise sd over that of the residuals, which lack a degree of freedom for each knot of `close`.

        An estimator's own smooth mean allows for the first few.
        """
        return (1 - max(len(self.close.knots) - self.tied_knots - _SMOOTH_KNOTS, 0) / n_visits) ** -0.5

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
    """`root` root' times the residual variance is the covariance of the heights, the cycle's weights and the terms."""

    knots: np.ndarray
    cycle: Cycle
    estimate: np.ndarray
    root: np.ndarray
    residual: np.ndarray
    squares: float

    @property
    def variance(self) -> float:
        return max(self.squares / max(len(self.residual) - len(self.estimate), 1), 1e-24)

    @property
    def size(self) -> int:
        """The number of parameters of the curve."""
        return len(self.knots) + self.cycle.size

    @property
    def term_variances(self) -> np.ndarray:
        return (self.root[self.size :] ** 2).sum(axis=1)

    def gain_over(self, other: "_Fit") -> float:
        """The fall in the sum of squares, less the price of the further parameters."""
        return (other.squares - self.squares) / self.variance - _KNOT_PRICE * (self.size - other.size)

    def as_spline(self, parameters: np.ndarray, gaps: np.ndarray) -> NaturalSpline:
        """The curve with these parameters, or one for each column of them. A cycle goes on through the gaps."""
        spline = NaturalSpline(self.knots, parameters[: len(self.knots)], gaps)
        if not self.cycle.size:
            return spline
        knots = self.cycle.with_knots(self.knots)
        return NaturalSpline(knots, spline(knots) + self.cycle(knots) @ parameters[len(self.knots) : self.size])


class _Regression:
    """Generalised least squares of the values on a natural spline, a cycle, and what is known of each subject.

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
        self._fits: dict[tuple[bytes, Cycle], _Fit] = {}

    def fit(self, knots: np.ndarray, cycle: Cycle) -> _Fit:
        """`solve`, once for each: the searches often come back to the same knots."""
        if (key := (knots.tobytes(), cycle)) not in self._fits:
            self._fits[key] = self.solve(knots, cycle)
        return self._fits[key]

    def solve(self, knots: np.ndarray, cycle: Cycle) -> _Fit:
        natural, (_, time, value) = NaturalSpline(knots, np.eye(len(knots))).pieces, self.sample
        splines = BSpline.design_matrix(np.clip(time, knots[0], knots[-1]), natural.t, 3)
        design = sparse.hstack([splines, sparse.csr_array(cycle(time)), self.terms], format="csr")
        change = np.eye(design.shape[1], design.shape[1] - 2, -2)  # From the parameters to the design's columns.
        change[: len(natural.c), : len(knots)] = natural.c
        common = self.shared @ design
        gram = change.T @ (design.T @ design - common.T @ common).toarray() @ change
        gram += np.diag(np.r_[np.full(len(knots) + cycle.size, 1e-10), np.full(self.terms.shape[1], _TERM_RIDGE)])
        root = solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True).T
        estimate = root @ root.T @ change.T @ (design.T @ value - common.T @ (self.shared @ value))
        residual = value - design @ (change @ estimate)
        squares = float(residual @ residual - ((self.shared @ residual) ** 2).sum())
        return _Fit(knots, cycle, estimate, root, residual, squares)

    def own_part(self, residual: np.ndarray) -> np.ndarray:
        """What the subjects' own curves leave of it."""
        return residual - self.shared.T @ (self.shared @ residual)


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
    fit, time = regression.fit(knots, Cycle()), regression.sample.time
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


def _search(regression: _Regression, fixed: np.ndarray, start: np.ndarray, cycle: Cycle) -> _Fit:
    """Subdivide and prune while that pays. Each round can resolve a feature six times as narrow."""
    sites, most = regression.sample.sites, min(len(regression.sample.time) // 3, _MOST_KNOTS)
    best = regression.fit(np.union1d(fixed, np.intersect1d(start, sites)), cycle)
    for _ in range(12):
        knots = _pruned(regression.fit(_subdivided(best.knots, sites, most), cycle), fixed)
        if np.array_equal(knots, best.knots):
            break
        trial = regression.fit(knots, cycle)
        gain = trial.gain_over(best)
        if gain > 0:
            best = trial
        if gain < 1:
            break
    return best


def _evenly(knots: np.ndarray) -> np.ndarray:
    """A few of them, about evenly spaced."""
    return _nearest(knots, np.linspace(knots[0], knots[-1], _SMOOTH_KNOTS))


def _straightened(fit: _Fit, fixed: np.ndarray) -> _Fit:
    """With less curvature at the `fixed` knots. The others have earned theirs."""
    unearned = np.intersect1d(fit.knots[1:-1], fixed)
    bends = NaturalSpline(fit.knots, np.eye(len(fit.knots), len(fit.estimate))).pieces(unearned, nu=2)
    return fit._replace(estimate=straightened(fit.estimate, np.sqrt(fit.variance) * fit.root, bends))


def _tuned(regression: _Regression, knots: np.ndarray, cycle: Cycle) -> _Fit:
    """With the best frequency near the cycle's own."""
    found = minimize_scalar(
        lambda change: regression.solve(knots, cycle.faster(change)).squares,
        bounds=(-0.3 / cycle.harmonics, 0.3 / cycle.harmonics),
        options={"xatol": 1e-6},
    )
    return regression.fit(knots, cycle.faster(found.x))


def _clearest_cycle(regression: _Regression, fixed: np.ndarray, knots: np.ndarray) -> _Fit | None:
    """The fit, on the `fixed` knots, with the cycle that stands out from a spline on `knots`."""
    left, sample = regression.own_part(regression.fit(knots, Cycle()).residual), regression.sample
    frequency = clearest_frequency(sample.time, left, len(sample.sites))
    return None if frequency is None else _tuned(regression, fixed, Cycle(frequency, 1))


def _first_search(regression: _Regression, fixed: np.ndarray) -> _Fit:
    """With a cycle, if the fixed knots leave one, and it does better than further knots alone."""
    plain, n_sites = _search(regression, fixed, fixed, Cycle()), len(regression.sample.sites)
    if (best := _clearest_cycle(regression, fixed, fixed)) is None:
        return plain
    # Knots that follow most of a slow cycle leave a ripple of another frequency.
    slower = _clearest_cycle(regression, fixed, _evenly(fixed))
    if slower is not None and slower.gain_over(best) > -_KNOT_PRICE:
        best = slower
    frequency = best.cycle.frequency
    for harmonics in range(2, 1 + min(int(fastest(n_sites) / frequency), _MOST_HARMONICS)):
        trial = _tuned(regression, fixed, best.cycle._replace(harmonics=harmonics))
        if trial.gain_over(best) > 0:
            best = trial
    best = _search(regression, fixed, fixed, best.cycle)
    return best if best.gain_over(plain) > _KNOT_PRICE else plain


def fit_trend(
    subject: np.ndarray, time: np.ndarray, value: np.ndarray, domain: tuple[float, float], known: np.ndarray
) -> Trend:
    """The trend of one curve.

    `known` (subject, term) holds centred terms of unit size that may shift a subject's values, so that groups who are
    seen at different times don't pass for a feature. The second of two searches models the subjects' own curves:
    a feature then needs to stand out only from the noise. Gross errors are left out of both.
    """
    centre, size = np.median(value), value.std() or 1.0
    every = Series.of(subject, time, (value - centre) / size, domain).thinned(_MOST_VISITS)

    def rough(sample: Series) -> _Regression:
        """As if subjects differed in level alone, by half as much again as the noise."""
        return _Regression(sample, known, np.full((len(sample.time), 1), 1.5))

    def fixed(regression: _Regression) -> np.ndarray:
        return _affordable(regression, _fixed_knots(regression.sample, n_visits))

    def spline(fit: _Fit) -> NaturalSpline:
        curve = fit.as_spline(fit.estimate, sample.gaps)
        knots, gaps = (domain[0] + np.ptp(domain) * times for times in (curve.knots, curve.gaps))
        return NaturalSpline(knots, centre + size * curve.heights, gaps)

    def screened(cycle: Cycle) -> _Regression:
        line = rough(every).fit(every.sites[[0, -1]], cycle)
        return rough(every.where(~every.gross(line.residual)))

    n_visits, basis, regression = len(every.time), SplineBasis(size=6), screened(Cycle())
    first = _first_search(regression, fixed(regression))
    if first.cycle.size:  # Its peaks may have looked like gross errors.
        regression = screened(first.cycle)
        first = _search(regression, fixed(regression), first.knots, first.cycle)
    sample = regression.sample

    subjects = sample._replace(value=first.residual).thinned(_MOST_COVARIANCE_VISITS).mixed_model(basis, 3, steps=6)
    factors = basis(sample.time) @ subjects.loadings / subjects.noise_sd[0]
    usual = ~sample.gross(_Regression(sample, known, factors).own_part(first.residual))
    regression = _Regression(sample.where(usual), known, factors[usual])
    cycle = _tuned(regression, first.knots, first.cycle).cycle if first.cycle.size else first.cycle
    close = _search(regression, fixed(regression), first.knots, cycle)

    even = _evenly(close.knots)
    needed = _pruned(close, even)
    smooth = _tuned(regression, needed, cycle) if cycle.size else regression.fit(needed, cycle)
    root = size * np.sqrt(smooth.variance) * smooth.as_spline(smooth.root, sample.gaps).heights
    free = regression.fit(_fixed_knots(regression.sample, n_visits), Cycle())
    straight = regression.fit(even[[0, -1]], Cycle())
    entanglement = float((free.term_variances / straight.term_variances).max(initial=1))
    subtracted, period = spline(close), np.ptp(domain) / smooth.cycle.frequency if cycle.size else None
    tied, shown = len(subtracted.knots) - close.size, spline(_straightened(smooth, even))
    return Trend(subtracted, spline(smooth), root @ root.T, entanglement, tied, period, shown.heights)
