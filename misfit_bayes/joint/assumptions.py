"""Score tests of what the regression assumes, from a few imputations.

The score of a term that the model lacks is the mean, over imputations, of what it would be with the curves known
(Fisher's identity). So no test needs another fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import ndimage, special

from misfit_bayes.data.bends import KINDS, Bent, measures
from misfit_bayes.data.covariates import columns_of, enters_plainly, variables
from misfit_bayes.families.log_link import Gamma, NegativeBinomial
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.joint.verdicts import Factor, Row, Terms, factors, judged, one_at_a_time, straight_covariate_advice
from misfit_bayes.numerics.basis import NaturalSpline, SplineBasis
from misfit_bayes.numerics.bends import bend_basis
from misfit_bayes.numerics.clusters import Clusters
from misfit_bayes.parallel import one_blas_thread, stream
from misfit_bayes.standard.draws import Draws

_STEP = 0.02  # Of the differences that give a likelihood's derivatives.


def _curved(values: np.ndarray) -> np.ndarray:
    """(..., function): what a natural spline with up to four knots adds to a straight line in these values."""
    knots = np.unique(np.quantile(values, [0.05, 0.35, 0.65, 0.95]))
    knots = knots if len(knots) > 2 else np.array([values.min(), values.mean(), values.max()])
    return NaturalSpline(knots, np.eye(len(knots))[:, 1:-1])(values.ravel()).reshape(*values.shape, -1)


def _beyond(columns: np.ndarray, others: np.ndarray) -> np.ndarray:
    return columns - others @ np.linalg.lstsq(others, columns, rcond=1e-9)[0]


def _within(members: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """A copy of the terms (draw, subject, term) for each group of `members`, which is zero outside that group."""
    return (members[:, :, None] * terms[:, :, None]).reshape(*terms.shape[:2], -1)


def _without_normality(z: np.ndarray) -> np.ndarray:
    """Weights for imputations (draw, subject) of a standard normal, as if it had the density that EM finds."""
    grid, width = np.linspace(-6, 6, 241), 0.15
    place, weights = np.minimum(np.searchsorted(grid, z), len(grid) - 1), np.ones_like(z)
    for _ in range(8):
        counts = np.bincount(place.ravel(), weights.ravel(), len(grid))
        density = ndimage.gaussian_filter1d(counts, width / (grid[1] - grid[0]))
        weights = (density * np.exp(grid**2 / (2 + 2 * width**2)))[place]
        weights /= weights.mean(axis=0)
    return weights


@dataclass(frozen=True, eq=False)
class _Imputed:
    """Under each of `draws`, for the subjects who have an outcome: (draw, subject, any)."""

    fit: Posterior
    draws: Draws
    known: np.ndarray
    eta: np.ndarray
    curves: np.ndarray
    covariates: np.ndarray

    @classmethod
    def of(cls, fit: Posterior) -> "_Imputed":
        count = 16 if fit.scores(fit.draws).is_exact else 8
        scores = fit.scores(fit.draws.thin(int(np.clip(400_000 // fit.data.n_subjects, 4, count))))
        z, known = scores.draw(stream(0)), np.flatnonzero(~np.isnan(fit.problem.y))
        parts = (each[:, known] for each in (scores.predictor(z), scores.curves(z), scores.covariates(z)))
        return cls(fit, scores.draws, known, *parts)

    def _log_likelihood(self, eta_step: np.ndarray, extra_step: np.ndarray) -> np.ndarray:
        problem, own = self.fit.problem, self.draws.of_family
        root = np.broadcast_to(np.sqrt(own.residual_variance)[:, None, None, None], (*self.eta.shape, 1))
        own = own._replace(extra=own.extra + extra_step)
        return problem.term.log_outcome(problem.outcomes(self.known), own, self.eta + eta_step, root)

    def derivatives(self, by_eta: np.ndarray, by_extra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and minus the bend of each log likelihood, in this direction of eta and the family's parameters."""
        below, at, above = (self._log_likelihood(by_eta * step, by_extra * step) for step in (-_STEP, 0, _STEP))
        return np.nan_to_num((above - below) / (2 * _STEP)), np.nan_to_num((2 * at - above - below) / _STEP**2)

    @cached_property
    def by_predictor(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self.derivatives(each, np.zeros(1)) for each in np.eye(self.eta.shape[2])]

    def _measure(self, curve: int, kind: str) -> np.ndarray:
        problem = self.fit.problem
        return measures((Bent(curve, kind),), SplineBasis(size=problem.n_basis), problem.n_curves)[0]

    def dose(self, curve: int, kind: str) -> np.ndarray:
        return self.curves @ self._measure(curve, kind)

    @cached_property
    def members(self) -> np.ndarray:
        return np.eye(self.fit.problem.n_groups)[self.fit.problem.group[self.known]]

    @cached_property
    def design(self) -> np.ndarray:
        """The terms that the regression has. The first four functions stand for a curve."""
        problem, shape = self.fit.problem, self.eta.shape[:2]
        smooth = self.curves[..., problem.roughness_order <= 4]
        own = np.concatenate([smooth, bend_basis(self.curves @ problem.bend_rows.T).reshape(*shape, -1)], axis=2)
        return np.concatenate([np.ones((*shape, 1)), self.covariates, _within(self.members, own)], axis=2)

    def _within_sets(self, terms: np.ndarray) -> np.ndarray:
        if not (problem := self.fit.problem).matched:
            return terms
        return np.array([Clusters(problem.cluster[self.known], problem.n_clusters).within(own) for own in terms])

    def _scores(self, slope: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return np.einsum("sn,snk->nk", slope, self._within_sets(terms)) / len(slope)

    def pvalue(
        self,
        predictor: int,
        slope: np.ndarray,
        tested: np.ndarray,
        held: np.ndarray,
        *more: np.ndarray,
        weights: np.ndarray | float = 1.0,
    ) -> float:
        """For the scores `slope` times `tested`, given those of the regression, of `slope` times `held`, and `more`.

        The subjects' own squared scores are unsteady where a few dominate. So the variance is also taken as if the
        slopes were independent of the terms, and the smaller statistic counts.
        """
        pairs = [*((own, self.design) for own, _ in self.by_predictor), (slope, held)]
        fitted = [self._scores(weights * own, terms) for own, terms in pairs] + [each.mean(axis=0) for each in more]
        scores = _beyond(self._scores(weights * slope, tested), np.column_stack(fitted))
        own_slope, weight = self.by_predictor[predictor]
        root, mean_slope = np.sqrt(np.maximum(weight.mean(axis=0), 0))[:, None], slope.mean(axis=0)[:, None]
        size = np.linalg.norm(
            mean_slope if slope is own_slope else _beyond(mean_slope, own_slope.mean(axis=0)[:, None])
        )
        spread = _beyond(*(root * self._within_sets(each).mean(axis=0) for each in (tested, held)))
        spread, total = spread * size / np.linalg.norm(root), scores.sum(axis=0)
        statistic = min(total @ np.linalg.pinv(each.T @ each, rtol=1e-8) @ total for each in (scores, spread))
        return float(special.chdtrc(len(total), statistic))

    def standardised(self, curve: int, kind: str) -> np.ndarray:
        """A dose given the covariates, the group and the cluster, where the model takes it to be normal."""
        values, draws = self.dose(curve, kind), self.draws
        if draws.cluster_shifts.size:
            shifts = draws.cluster_shifts.reshape(len(draws), -1, draws.loadings.shape[2])
            of_clusters = np.einsum("sck,sk->sc", shifts, self._measure(curve, kind) @ draws.loadings)
            values = values - of_clusters[:, self.fit.problem.cluster[self.known]]
        pairs = zip(values, self.covariates, strict=True)
        rest = np.array([_beyond(own, np.column_stack([self.members, covariates])) for own, covariates in pairs])
        variances = (rest**2).mean(axis=0) @ self.members / np.maximum(self.members.sum(axis=0), 1)
        return rest / np.sqrt(self.members @ variances)

    def _pvalues(self, tested: np.ndarray, held: Terms, weights: np.ndarray | float = 1.0) -> list[float]:
        """For each linear predictor, that it lacks the `tested` terms, if it has those `held` beside its own."""
        every, slopes = np.concatenate([self.design, *held], axis=2), (slope for slope, _ in self.by_predictor)
        return [self.pvalue(index, slope, tested, every, weights=weights) for index, slope in enumerate(slopes)]

    def linearity(self, name: str, values: np.ndarray, z: np.ndarray, advice: str) -> Row:
        """`z` are the values as the model takes them to be standard normal."""
        tested, weights = _curved(values), _without_normality(z)

        def test(further: Terms) -> list[float]:
            return self._pvalues(tested, [values[..., None], *further], weights=weights)

        return Row.of(f"linear in {name}", test, advice, lambda: [tested])

    @cached_property
    def doses(self) -> list[np.ndarray]:
        """For each curve, its level and rise."""
        curves = range(self.fit.data.n_curves)
        return [np.stack([self.dose(curve, kind) for kind in KINDS], axis=2) for curve in curves]

    def slopes(self, factor: Factor, curve: int) -> Terms:
        """The curve's doses within each level past the first; then what else the levels' own lines need."""
        members, others, doses = factor.members[self.known], factor.others[self.known], self.doses[curve]
        intercepts = np.broadcast_to(members, (len(doses), *members.shape))
        return [_within(members[:, 1:], doses), np.concatenate([intercepts, doses, others * doses], axis=2)]

    def sameness(self, factor: Factor, further: Terms) -> list[float]:
        """For each curve and predictor."""
        pvalues = []
        for curve in range(self.fit.data.n_curves):
            tested, held = self.slopes(factor, curve)
            pvalues += self._pvalues(tested, [held, *further])
        return pvalues


def _symmetry(z: np.ndarray, quantity: str) -> Row:
    scores = np.column_stack([special.eval_hermitenorm(order, z).mean(axis=0) for order in (1, 2, 3)])
    skew = _beyond(scores[:, 2], scores[:, :2])
    advice = (
        f"The {quantity} is skewed between subjects, and the model takes it to be normal. Where visits are few or "
        "noisy, that can pass for a slight bend. Try a transform of the curve, or see whether the fit without "
        "nonlinear fails its check of linearity, which allows for skew."
    )
    return Row(f"symmetric {quantity}", [float(special.chdtrc(1, skew.sum() ** 2 / (skew @ skew)))], advice)


def _of_curves(imputed: _Imputed) -> Iterator[Row]:
    """Skewed curves are shrunk unevenly, which looks like a bend. So the test of one does without normality."""
    fit = imputed.fit
    for (curve, name), kind in product(enumerate(fit.data.schema.curves), KINDS):
        z = imputed.standardised(curve, kind)
        if Bent(curve, kind) in fit.response.bent:
            yield _symmetry(z, f"{kind} of {name}")
            continue
        option = "nonlinear=" + repr({name: kind} if fit.data.n_curves > 1 else kind)
        advice = f"The effect of the {kind} of {name} is not a straight line. Fit again with {option}"
        yield imputed.linearity(f"the {kind} of {name}", imputed.dose(curve, kind), z, f"{advice}{one_at_a_time(fit)}.")


def _of_covariates(imputed: _Imputed) -> Iterator[Row]:
    """A blank is imputed as normal, which in a skewed covariate looks like a bend. So the test does without that."""
    data = imputed.fit.data
    for each in variables(data):
        if not len(each.options) and enters_plainly(data, each):
            values = imputed.covariates[..., columns_of(data, each)[0]]
            z = (values - values.mean()) / values.std()
            yield imputed.linearity(each.name, values, z, straight_covariate_advice(each.name))


def _of_factors(imputed: _Imputed) -> Iterator[Row]:
    """Whether the effects of a curve's level and rise differ between a covariate's levels."""
    names = imputed.fit.data.schema.curves
    for factor in factors(imputed.fit):
        test = partial(imputed.sameness, factor)
        pvalues = test([])
        curve = int(np.argmin(pvalues)) // len(imputed.by_predictor)
        yield Row(factor.assumption, pvalues, factor.advice(names[curve]), test, partial(imputed.slopes, factor, curve))


def _poisson_dispersion(imputed: _Imputed) -> Row:
    """Dean's statistic in each imputation. The spread between those adds to its variance."""
    family, y = imputed.fit.problem.family, imputed.fit.problem.y[imputed.known]
    mean = family.mean(imputed.eta[..., 0] + family.residual_shift(imputed.draws.of_family)[:, None])
    each = ((y - mean) ** 2 - y).sum(axis=1) / np.sqrt(2 * (mean**2).sum(axis=1))
    z = each.mean() / np.sqrt(1 + each.var())
    more = (
        "more than Poisson's. The intervals allow for that. Report family='negative_binomial', unless parameters() "
        "shows that extra zeros are the cause"
    )
    less = "less than Poisson's, which shrinks the effects. Try family='ordinal' or 'gaussian'"
    return Row("dispersion", [2 * special.ndtr(-abs(z))], f"The counts vary {more if z > 0 else less}.")


def _of_dispersion(imputed: _Imputed) -> Iterator[Row]:
    """Whether the spread about the fitted mean grows or shrinks with it, beyond what the family says."""
    family = imputed.fit.problem.family
    if family.name == "poisson":
        yield _poisson_dispersion(imputed)
    elif family.name == "gaussian" or isinstance(family, Gamma | NegativeBinomial):
        ((slope, weight),), members = imputed.by_predictor, imputed.members
        excess, held = slope**2 - weight, np.broadcast_to(members, (len(slope), *members.shape))
        centred = np.array([_beyond(eta, members) for eta in imputed.eta])
        other = "family='gamma', or the outcome's log" if family.name == "gaussian" else "a function as the family"
        advice = f"The outcome's spread changes with its mean, other than a {family.name} one's does. Try {other}."
        yield Row("dispersion", [imputed.pvalue(0, excess, centred, held)], advice)


def _of_proportions(imputed: _Imputed) -> Iterator[Row]:
    """Whether any effect grows or fades from the first cutpoint, or the start of follow-up, to the last."""
    fit, data = imputed.fit, imputed.fit.data
    terms = {f"the level of {name}": imputed.dose(curve, "level") for curve, name in enumerate(data.schema.curves)}
    terms |= zip(data.covariate_names, np.moveaxis(imputed.covariates, 2, 0), strict=True)
    constant, trends = imputed.design[..., :1], fit.problem.term.trends(fit.problem)
    scores = [[imputed.derivatives(np.zeros(1), direction)[0] for direction in (each, each**2)] for each in trends]

    def test(further: Terms) -> list[float]:
        pvalues = []
        for predictor, (slope, curved) in enumerate(scores):
            more = [imputed.by_predictor[predictor][0][..., None] * each for each in further]
            pvalues += [
                imputed.pvalue(predictor, slope, each[..., None], constant, curved, *more) for each in terms.values()
            ]
        return pvalues

    if not (pvalues := test([])):
        return
    worst = list(terms)[int(np.argmin(pvalues)) % len(terms)]
    if data.followup is None:
        advice = f"The effect of {worst} differs between the outcome's levels. Fit again with family='categorical'."
        yield Row("proportional odds", pvalues, advice, test)
    else:
        advice = (
            f"The effect of {worst} changes over follow-up, so its hazard ratio is an average. Censor followup "
            "earlier, or fit the event by one horizon with family='binary'."
        )
        yield Row("proportional hazards", pvalues, advice, test)


@one_blas_thread()
def assumptions(fit: Posterior) -> pd.DataFrame:
    imputed = _Imputed.of(fit)
    checks = _of_covariates, _of_factors, _of_curves, _of_dispersion, _of_proportions
    return judged([row for check in checks for row in check(imputed)])
