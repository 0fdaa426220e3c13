"""The calibrated test of beta = 0, which both estimators' summaries print."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.curves.covariates import CovariateImputer
from misfit_bayes.curves.gaussian import N_ERRORS, Conditional, CurveFit, CurveModel, average, estimate
from misfit_bayes.curves.past import past_visits
from misfit_bayes.data.bends import Bent, Nonlinear, measures
from misfit_bayes.data.covariates import completed, with_amount
from misfit_bayes.data.curves import Curves
from misfit_bayes.families.registry import FamilyChoice, code_response
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import Basis, covariance_root
from misfit_bayes.numerics.chisquare import weighted_chisquare_tail
from misfit_bayes.numerics.clusters import Clusters
from misfit_bayes.parallel import one_blas_thread, stream
from misfit_bayes.regression.base import Outcome
from misfit_bayes.regression.episodes import EpisodeRegression, Pieces
from misfit_bayes.regression.registry import regression_of
from misfit_bayes.results.hypothesis import HypothesisTest

_IMPUTATIONS = 20  # Of missing covariates.
_STEADY_RESIDUALS = 30  # With effectively this many, the data's and the model's variance count equally.


def _weights(shares: np.ndarray) -> np.ndarray:
    """The weight of each component of the predicted curves, from its share of the first one's variance.

    A beta of a given size is several times easier to see along the first component than along the second, so
    the first gives up some weight, which raises the lower of the two powers. Later ones count only as far as the
    visits reveal them, and so cost little power.
    """
    return np.r_[0.7, 1.0, shares[2:] ** 2 / (shares[2:] ** 2 + 0.05**2)][: len(shares)]


def _directions(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal scores of predicted curves, of unit variance, and each one's share of the first's variance."""
    scores, sizes, _ = np.linalg.svd(curves, full_matrices=False)
    shares = (sizes / max(sizes[0], 1e-300)) ** 2
    keep = np.flatnonzero(shares > 1e-3)
    return scores[:, keep] * np.sqrt(len(curves)), shares[keep]


@dataclass(frozen=True, eq=False)
class _Predictions:
    """Each curve's coefficients given the visits, (subject, function), less what the covariates explain."""

    curves: list[np.ndarray]
    given: Conditional
    basis: Basis

    @classmethod
    def of(cls, model: CurveModel, data: Curves, design: np.ndarray) -> "_Predictions":
        # Sparse visits often lose a component. A smooth term of the size of the sampling error restores it. It keeps
        # the curves' correlation, by which the visits of one speak of another.
        size, n_curves = model.basis.size, data.n_curves
        between = np.einsum("ckdk->cd", model.covariance.reshape(n_curves, size, n_curves, size))
        widening = np.sqrt(1 + model.noise_sd**2 * np.ptp(data.domain) / np.diag(between))
        shape = np.diag(np.arange(1.0, size + 1) ** -4) * 4 / np.sqrt(data.n_subjects)
        floor = np.kron(between * np.outer(widening, widening), shape)
        given = Conditional(replace(model, covariance=model.covariance + floor), data, design)
        return cls(np.split(_beyond(given.mean, design), n_curves, axis=1), given, model.basis)

    def covariances(self, columns: np.ndarray) -> np.ndarray:
        """Of linear functions of the predictions, given each subject's visit times, (subject, column, column)."""
        projection = np.linalg.lstsq(np.hstack(self.curves), columns, rcond=1e-9)[0]
        loadings = self.given.root.T @ projection
        return loadings.T @ loadings - self.given.covariance(projection)

    def squares(self, bent: tuple[Bent, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Those of the predicted levels or rises, and their means given the visit times; (subject, effect)."""
        columns = np.hstack(self.curves) @ measures(bent, self.basis, len(self.curves)).T
        columns /= columns.std(axis=0) + 1e-300
        return columns**2, np.einsum("njj->nj", self.covariances(columns)) if bent else columns


def _evenness(seen: np.ndarray, expected: np.ndarray, span: np.ndarray) -> float:
    """1, falling towards 0 with evidence that the covariates in `span` scale the predictions' variance.

    The curve model takes them not to. The evidence is Koenker's statistic for the one variance over the other.
    """
    ratio = (seen / seen.mean() + 0.05) / (expected / expected.mean() + 0.05)
    statistic = ((span.T @ (ratio - ratio.mean())) ** 2).sum() / max(ratio.var(), 1e-300)
    return float((2 * span.shape[1] / max(statistic, 2 * span.shape[1])) ** 2)


def _span(columns: np.ndarray, size: np.ndarray) -> np.ndarray:
    """An orthonormal basis, without the directions that are rounding errors in columns of this size."""
    vectors, lengths, _ = np.linalg.svd(columns / size, full_matrices=False)
    return vectors[:, lengths > 1e-8]


def _sums(
    residuals: np.ndarray, span: np.ndarray, tested: np.ndarray, expected: np.ndarray, spent: Any = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The scores and their covariance, over independent rows. `spent` adds to each row's leverage.

    A score is the sum of residual times prediction. Its variance is taken with the outcomes held fixed, so the
    outcome's model may be wrong, and the visits may follow the outcome. A subject's part is the squared residual times
    the prediction's variance. For that, the squared prediction needs no model, but is unsteady when a few residuals
    dominate, as with rare events; `expected`, the model's variance, then takes over, unless the covariates belie it.
    """
    residuals, tested = _beyond(residuals, span), _beyond(tested, span)
    unshrunk = tested / np.sqrt(np.maximum(1 - spent - (span**2).sum(axis=1), 1e-9))[:, None]

    # Scale the model's variances so that they add up to the predictions' own.
    match = covariance_root(unshrunk.T @ unshrunk) @ np.linalg.pinv(covariance_root(expected.sum(axis=0)))
    squares = (residuals**2).sum(axis=0) ** 2 / np.maximum((residuals**4).sum(axis=0), 1e-300)
    steady = _STEADY_RESIDUALS * _evenness((unshrunk**2).sum(axis=1), np.einsum("njj->n", expected), span)
    trust = squares.min() / (squares.min() + steady)
    each = trust * unshrunk[:, :, None] * unshrunk[:, None, :] + (1 - trust) * match @ expected @ match.T
    products = residuals[:, :, None] * residuals[:, None, :]
    variance = np.tensordot(products, each, (0, 0)).transpose(0, 2, 1, 3).reshape(products.shape[1] * each.shape[1], -1)
    return (residuals.T @ tested).ravel(), variance


def _clustered_sums(
    clusters: Clusters, residuals: np.ndarray, null: np.ndarray, tested: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`_sums` within the clusters, plus those among the subjects who are alone in theirs.

    Differences between clusters are no evidence: whatever sets a site apart may show in both curves and outcome.
    """
    size, parts = np.linalg.norm(null, axis=0), []
    if (shared := clusters.sizes[clusters.index] > 1).any():
        own, covariates, columns = (clusters.within(each)[shared] for each in (residuals, null, tested))
        span = np.column_stack([_span(covariates, size), np.zeros(len(own))])
        parts.append(_sums(own, span, columns, expected[shared], 1 / clusters.sizes[clusters.index][shared]))
    if (~shared).any() and (span := _span(null[~shared], size)).shape[1] < len(span) - 1:
        parts.append(_sums(residuals[~shared], span, tested[~shared], expected[~shared]))
    return tuple(map(sum, zip(*parts, strict=True)))  # type: ignore[return-value]


def _scores(
    outcome: Outcome, nuisance: np.ndarray, tested: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The tested columns' score statistics, of unit variance under the null, and their correlations."""
    design, null = outcome.design(nuisance), np.column_stack([np.ones(len(nuisance)), nuisance])[outcome.known]
    residuals = outcome.fitted_residuals(design, outcome.fit(design))
    residuals /= np.abs(residuals).max() or 1.0
    tested, expected = tested[outcome.known], expected[outcome.known]
    if outcome.clusters:
        scores, variance = _clustered_sums(outcome.clusters, residuals, null, tested, expected)
    else:
        scores, variance = _sums(residuals, np.linalg.qr(null)[0], tested, expected)
    sd = np.sqrt(np.maximum(np.diag(variance), 1e-300))
    return scores / sd, variance / np.outer(sd, sd)


@dataclass(eq=False)
class _Test:
    """The scores of one hypothesis in each imputation of any missing covariates, along the first one's directions."""

    scores: list[np.ndarray] = field(default_factory=list)
    correlations: list[np.ndarray] = field(default_factory=list)
    projections: list[np.ndarray] = field(default_factory=list)
    weights: list[np.ndarray] = field(default_factory=list)

    def add(
        self, outcome: Outcome, predictions: _Predictions, nuisance: np.ndarray, curves: list[np.ndarray],
        members: np.ndarray, bent: tuple[Bent, ...],
    ) -> None:  # fmt: skip
        """`members` (subject, group) says who is in each group, in which the curves are tested apart.

        The square of each `bent` quantity is tested too. Its mean depends on the visit times, so that is adjusted for.
        """
        if not self.scores:
            for curve in curves:
                directions, shares = _directions(curve)
                self.projections.append(np.linalg.lstsq(curve, directions)[0])
                self.weights.append(_weights(shares))
            self.weights.append(np.ones(len(bent)))
        columns = np.hstack([curve @ projection for curve, projection in zip(curves, self.projections, strict=True)])
        (squares, means), size = predictions.squares(bent), columns.shape[1]
        each = np.pad(predictions.covariances(columns), ((0, 0), (0, len(bent)), (0, len(bent))))
        each[:, size:, size:] = 2 * means[:, None] ** 2 * np.eye(len(bent))
        tested = np.einsum("ng,nj->ngj", members, np.hstack([columns, squares])).reshape(len(columns), -1)
        expected = np.einsum("ng,nh,nij->ngihj", members, members, each).reshape(*tested.shape, -1)
        if bent:
            known = np.column_stack([np.ones(len(means)), nuisance])
            nuisance = np.hstack([nuisance, _span(_beyond(means, known), np.linalg.norm(means, axis=0))])
        scores, correlation = _scores(outcome, nuisance, tested, expected)
        self.scores.append(scores)
        self.correlations.append(correlation)

    def result(self, inflation: float) -> tuple[float, float]:
        """The statistic and its p-value. By Rubin's rules, the spread between imputations adds to the variance."""
        scores, variance, m = np.mean(self.scores, axis=0), np.mean(self.correlations, axis=0), len(self.scores)
        if m > 1:
            variance = variance + (1 + 1 / m) * np.cov(self.scores, rowvar=False)
        roots = np.sqrt(np.resize(np.concatenate(self.weights), len(scores)))
        statistic = float(((scores * roots) ** 2).sum() / inflation)
        return statistic, weighted_chisquare_tail(statistic, np.linalg.eigvalsh(variance * np.outer(roots, roots)))


def _plain(model: CurveModel, data: Curves, design: np.ndarray) -> list[np.ndarray]:
    """`_Predictions.curves` without the added term. What is adjusted for must be right, not merely sensitive."""
    return np.split(_beyond(Conditional(model, data, design).mean, design), data.n_curves, axis=1)


def _leading(curve: np.ndarray) -> np.ndarray:
    """Fainter directions of a prediction owe as much to the other curves' visits, whose effect they would absorb."""
    scores, shares = _directions(curve)
    return scores[:, : max(2, np.count_nonzero(shares > 0.005))]


def _others(curves: list[np.ndarray], index: int) -> np.ndarray:
    return _directions(np.hstack([_leading(curve) for i, curve in enumerate(curves) if i != index]))[0]


def _beyond(curve: np.ndarray, others: np.ndarray) -> np.ndarray:
    return curve - others @ np.linalg.lstsq(others, curve)[0]


def _model_error(
    data: Curves, outcome: Outcome, design: np.ndarray, curves: list[np.ndarray], fit: CurveFit
) -> list[float]:
    """For each curve's test, the mean square that estimating the curve model adds to a score of variance 1.

    The visits of an idle curve say something of an active one, and whatever the model misjudges of that looks like
    an effect. So the other curves' part of the linear predictor is rebuilt from bootstrapped models, and what each
    leaves over is scored.
    """
    leading = [_leading(curve) for curve in curves]
    columns, owner = np.hstack(leading), np.repeat(np.arange(len(curves)), [part.shape[1] for part in leading])
    full = outcome.design(design[:, 1:], columns)
    coefficients, _, dispersion, *_ = outcome.fit(full)
    information = np.diag(outcome.derivatives(full, coefficients, dispersion)[2]).reshape(coefficients.shape)
    per_subject = information[:, -len(owner) :].mean(axis=1) / data.n_subjects

    n = data.n_subjects
    resamples = [_plain(other, data, design) for other in fit.bootstrapped(N_ERRORS, stream(0))]
    errors = []
    for index, curve in enumerate(curves):
        tested = _directions(_beyond(curve, _others(curves, index)))[0][:, :2]
        eta = columns * (owner != index) @ coefficients[:, -len(owner) :].T
        scores = [tested.T @ _beyond(eta, _others(each, index)) * np.sqrt(per_subject / n) for each in resamples]
        errors.append(float(np.mean(np.square(scores))))
    return errors


def _for_least_squares(data: Curves) -> Curves:
    """The test does not rely on the outcome's model, so this serves for a user's own. An exposure is adjusted for."""
    if data.exposure is not None and np.nanstd(data.exposure) > 0:
        data = with_amount(data, "exposure", np.nan_to_num(data.exposure, nan=np.nanmean(data.exposure)))
    return replace(data, exposure=None, outcome_levels=None)


@one_blas_thread()
def _during_visits(data: Curves, response: Response) -> HypothesisTest:
    """Wald tests in a Cox model on each curve's current value, as the earlier visits predict it."""
    n, pieces = _IMPUTATIONS if data.lacks_covariates else 1, Pieces.of(data, response)
    sources, episodes = CovariateImputer(data, response).by_imputation(n, 0), pieces.episodes(data, response.y)
    each, regression = [completed(data, sources(m)) for m in range(n)], EpisodeRegression(data, response, episodes)
    designs, fits = [np.column_stack([np.ones(data.n_subjects), own.covariates]) for own in each], []
    model, past = estimate(data, designs[0]), past_visits(data, pieces)
    for own, design in zip(each, designs, strict=True):
        curves = np.stack([Conditional(model, seen, design).mean for seen in past], axis=1)
        curves = (curves - design.mean(axis=0) @ model.effects).reshape(data.n_subjects, len(past), data.n_curves, -1)
        values = np.einsum("npcf,pf->npc", curves, model.basis(pieces.middles)).reshape(-1, data.n_curves)
        fits.append(regression.fit(own, np.tile(values[episodes.period], (response.n_predictors, 1, 1))))
    estimates = np.array([fit.coefficients.ravel() for fit in fits])
    mean, covariance = estimates.mean(axis=0), np.mean([fit.covariance for fit in fits], axis=0)
    if n > 1:
        covariance += (1 + 1 / n) * np.cov(estimates, rowvar=False)
    places = np.arange(len(mean)).reshape(response.n_predictors, -1)[:, data.covariates.shape[1] :]
    places, rows = places.reshape(-1, data.n_curves), []
    for name, at in zip(
        ("all", *data.schema.curves), [places.ravel(), *places.T[: data.n_curves * (data.n_curves > 1)]], strict=False
    ):
        statistic = float(mean[at] @ np.linalg.solve(covariance[np.ix_(at, at)], mean[at]))
        rows.append((name, statistic, float(special.chdtrc(len(at), statistic))))
    table = pd.DataFrame(rows, columns=["curve", "statistic", "pvalue"])
    return HypothesisTest("Association test of beta = 0", rows[0][1], rows[0][2], table=table)


def association_test(
    data: Curves, family: FamilyChoice = "auto", *, by: str | None = None, nonlinear: Nonlinear = None
) -> HypothesisTest:
    """Test whether the curves are associated with the outcome, given the covariates.

    Each curve is predicted from the visits and covariates, without the outcome, so under the null the predictions
    are independent of the outcome even if the model of the curves is wrong. The statistic is a weighted sum of
    squared score statistics, one for each principal component of the predictions.

    With several curves, `pvalue` is for all together, and `table` also tests each given the others. `by` and
    `nonlinear` are as in `JointModel`. They let the test see effects of opposite signs in two groups, and a U.

    For events during the visits, it is a Cox model's test of the current value, as the earlier visits predict that.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> association_test(mb.datasets.pbc()).pvalue < 1e-6
    True
    """
    response = code_response(data, family, by, nonlinear)
    if response.history:
        return _during_visits(data, response)
    if not response.family.built_in:
        data = _for_least_squares(data)
        response = code_response(data, "gaussian", by, nonlinear)
    outcome, members = regression_of(response, data), response.by_group(np.ones((data.n_subjects, 1)), data)
    n = _IMPUTATIONS if data.lacks_covariates else 1
    sources, sd = CovariateImputer(data, response).by_imputation(n, 0), np.nanstd(data.covariates, axis=0)
    ones, centre = np.ones(data.n_subjects), data.covariate_centre
    designs = [np.column_stack([ones, (completed(data, sources(m)).covariates - centre) / sd]) for m in range(n)]
    fits = [CurveFit(data, design) for design in designs[:3]]
    model = average([fit.model for fit in fits])
    tests = [_Test() for _ in range(1 + data.n_curves if data.n_curves > 1 else 1)]
    for design in designs:
        predictions, covariates = _Predictions.of(model, data, design), design[:, 1:]
        tests[0].add(outcome, predictions, covariates, predictions.curves, members, response.bent)
        plain = _plain(model, data, design) if data.n_curves > 1 else []
        for index, test in enumerate(tests[1:]):
            others = _others(plain, index)
            own = _beyond(predictions.curves[index], others)
            bent, other_bent = (
                [each for each in response.bent if (each.curve == index) == is_own] for is_own in (1, 0)
            )
            adjusted = response.by_group(np.hstack([others, predictions.squares(tuple(other_bent))[0]]), data)
            test.add(outcome, predictions, np.hstack([covariates, adjusted]), [own], members, tuple(bent))
    errors = _model_error(data, outcome, design, plain, fits[0]) if plain else []
    results = zip(("all", *data.schema.curves), tests, [0.0, *errors], strict=False)
    rows = [(name, *test.result(1 + error)) for name, test, error in results]
    table = pd.DataFrame(rows, columns=["curve", "statistic", "pvalue"])
    return HypothesisTest("Association test of beta = 0", rows[0][1], rows[0][2], table=table)
