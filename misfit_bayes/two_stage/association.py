"""The calibrated test of beta = 0.

It lives beside the outcome-blind imputation model that it uses, so that both estimators' summaries can print it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.response import code_response
from misfit_bayes.numerics.chisquare import weighted_chisquare_tail
from misfit_bayes.numerics.families import BY_NAME
from misfit_bayes.parallel import one_blas_thread, stream
from misfit_bayes.pooling.regression import Outcome
from misfit_bayes.pooling.rubin import HypothesisTest
from misfit_bayes.two_stage.curve_model import Conditional, estimate

_RESAMPLES, _BOOTSTRAP_SUBJECTS = 12, 2000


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


def _efficient_scores(outcome: Outcome, nuisance: np.ndarray, tested: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tested columns' score statistics, of unit variance under the null, and their correlations."""
    null, design = outcome.design(nuisance), outcome.design(nuisance, tested)
    coefficients, dispersion, n_null = np.zeros((outcome.n_predictors, design.shape[1])), 1.0, null.shape[1]
    if n_null:
        coefficients[:, :n_null], _, dispersion, _ = outcome.fit(null)
    _, score, information = outcome.derivatives(design, coefficients, dispersion)
    own = np.tile(np.arange(design.shape[1]) >= n_null, outcome.n_predictors)
    efficient = np.eye(len(own))[own]
    efficient[:, ~own] = -np.linalg.lstsq(information[np.ix_(~own, ~own)], information[np.ix_(~own, own)])[0].T
    if outcome.family not in ("binary", "categorical", "survival"):
        # Numeric outcomes may be overdispersed or heteroscedastic, so take the score's variance from the data.
        slopes = BY_NAME[outcome.family].terms(outcome.y, design @ coefficients[0] + outcome.offset, dispersion)[1]
        information = (design.T * slopes**2) @ design
    variance = efficient @ information @ efficient.T
    sd = np.sqrt(np.maximum(np.diag(variance), 1e-300))
    return efficient @ score / sd, variance / np.outer(sd, sd)


def _predicted_curves(data: Curves, design: np.ndarray, fitted_on: np.ndarray) -> list[np.ndarray]:
    """Each curve's coefficients given the visits, less what the covariates explain, by a model of some subjects."""
    model = estimate(data.take(fitted_on), design[fitted_on])
    # Sparse visits often lose a component. A smooth term of the size of the sampling error restores it.
    variances = np.diag(model.covariance).reshape(data.n_curves, -1).sum(axis=1)
    variances = variances + model.noise_sd**2 * np.ptp(data.domain)
    floor = np.outer(variances, np.arange(1.0, model.basis.size + 1) ** -4).ravel() * 4 / np.sqrt(len(fitted_on))
    predicted = Conditional(replace(model, covariance=model.covariance + np.diag(floor)), data, design).mean
    return np.split(predicted - design @ np.linalg.lstsq(design, predicted)[0], data.n_curves, axis=1)


def _others(curves: list[np.ndarray], index: int) -> np.ndarray:
    return _directions(np.hstack([_directions(curve)[0] for i, curve in enumerate(curves) if i != index]))[0]


def _beyond(curve: np.ndarray, others: np.ndarray) -> np.ndarray:
    return curve - others @ np.linalg.lstsq(others, curve)[0]


def _model_error(data: Curves, outcome: Outcome, design: np.ndarray, curves: list[np.ndarray]) -> list[float]:
    """For each curve's test, the variance that estimating the curve model adds to a score of variance 1.

    The visits of an idle curve say something of an active one, and whatever the model misjudges of that looks like
    an effect. So the other curves' part of the linear predictor is rebuilt from bootstrapped models, and what each
    leaves over is scored. A large sample is thinned for this, which leaves the ratio as it is.
    """
    leading = [_directions(curve)[0][:, :2] for curve in curves]
    columns, owner = np.hstack(leading), np.repeat(np.arange(len(curves)), [part.shape[1] for part in leading])
    full = outcome.design(design[:, 1:], columns)
    coefficients, _, dispersion, _ = outcome.fit(full)
    information = np.diag(outcome.derivatives(full, coefficients, dispersion)[2]).reshape(coefficients.shape)
    per_subject = information[:, -len(owner) :].mean(axis=1) / data.n_subjects

    rng, kept = stream(0), np.argsort(np.abs(columns[:, 0]))[:: -(-data.n_subjects // _BOOTSTRAP_SUBJECTS)]
    data, design, curves, n = data.take(kept), design[kept], [curve[kept] for curve in curves], len(kept)
    resamples = [_predicted_curves(data, design, rng.integers(n, size=n)) for _ in range(_RESAMPLES)]
    errors = []
    for index, curve in enumerate(curves):
        tested = _directions(_beyond(curve, _others(curves, index)))[0][:, :2]
        eta = columns[kept] * (owner != index) @ coefficients[:, -len(owner) :].T
        scores = [tested.T @ _beyond(eta, _others(each, index)) * np.sqrt(per_subject / n) for each in resamples]
        errors.append(float(np.var(scores, axis=0, ddof=1).mean()))
    return errors


@one_blas_thread()
def association_test(data: Curves, family: str = "auto") -> HypothesisTest:
    """Test whether the curves are associated with the outcome, given the covariates.

    Each curve is predicted from the visits and covariates, without the outcome, so under the null the predictions
    are independent of the outcome even if the model of the curves is wrong. The statistic is a weighted sum of
    squared score statistics, one for each principal component of the predictions.

    With several curves, `pvalue` is for all together, and `table` also tests each given the others.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> association_test(mb.datasets.pbc()).pvalue < 1e-6
    True
    """
    outcome = Outcome.of(data, code_response(data, family))
    covariates = (data.covariates - data.covariates.mean(axis=0)) / data.covariates.std(axis=0)
    design = np.column_stack([np.ones(data.n_subjects), covariates])
    curves = _predicted_curves(data, design, np.arange(data.n_subjects))

    def test(nuisance: np.ndarray, tested: list[np.ndarray], inflation: float = 1.0) -> tuple[float, float]:
        directions, shares = zip(*map(_directions, tested), strict=True)
        scores, correlation = _efficient_scores(outcome, nuisance, np.hstack(directions))
        roots = np.sqrt(np.tile(np.concatenate([_weights(share) for share in shares]), outcome.n_predictors))
        statistic = float(((scores * roots) ** 2).sum() / inflation)
        return statistic, weighted_chisquare_tail(statistic, np.linalg.eigvalsh(correlation * np.outer(roots, roots)))

    rows = [("all", *test(covariates, curves))]
    for index, error in enumerate(_model_error(data, outcome, design, curves) if data.n_curves > 1 else []):
        others = _others(curves, index)
        result = test(np.hstack([covariates, others]), [_beyond(curves[index], others)], 1 + error)
        rows.append((data.schema.curves[index], *result))
    table = pd.DataFrame(rows, columns=["curve", "statistic", "pvalue"])
    return HypothesisTest("Association test of beta = 0", rows[0][1], rows[0][2], table=table)
