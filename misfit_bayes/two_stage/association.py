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
from misfit_bayes.parallel import one_blas_thread
from misfit_bayes.pooling.regression import Outcome
from misfit_bayes.pooling.rubin import HypothesisTest
from misfit_bayes.two_stage.curve_model import Conditional, estimate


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


def _score_test(outcome: Outcome, nuisance: np.ndarray, tested: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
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
    scale = np.sqrt(np.tile(weights, outcome.n_predictors) / np.maximum(np.diag(variance), 1e-300))
    statistic = float(((efficient @ score * scale) ** 2).sum())
    return statistic, weighted_chisquare_tail(statistic, np.linalg.eigvalsh(variance * np.outer(scale, scale)))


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
    model = estimate(data, design)
    # Sparse visits often lose a component. A smooth term of the size of the sampling error restores it.
    variances = np.diag(model.covariance).reshape(data.n_curves, -1).sum(axis=1) + model.noise_sd**2 * np.ptp(
        data.domain
    )
    floor = np.outer(variances, np.arange(1.0, model.basis.size + 1) ** -4).ravel() * 4 / np.sqrt(data.n_subjects)
    predicted = Conditional(replace(model, covariance=model.covariance + np.diag(floor)), data, design).mean
    predicted -= design @ np.linalg.lstsq(design, predicted)[0]
    curves = np.split(predicted, data.n_curves, axis=1)

    def test(nuisance: np.ndarray, tested: list[np.ndarray]) -> tuple[float, float]:
        scores, shares = zip(*map(_directions, tested), strict=True)
        return _score_test(outcome, nuisance, np.hstack(scores), np.concatenate([_weights(share) for share in shares]))

    rows = [("all", *test(covariates, curves))]
    if data.n_curves > 1:
        for index, name in enumerate(data.schema.curves):
            others = np.hstack([_directions(curve)[0] for i, curve in enumerate(curves) if i != index])
            others = _directions(others)[0]
            own = curves[index] - others @ np.linalg.lstsq(others, curves[index])[0]
            rows.append((name, *test(np.hstack([covariates, others]), [own])))
    table = pd.DataFrame(rows, columns=["curve", "statistic", "pvalue"])
    return HypothesisTest("Association test of beta = 0", rows[0][1], rows[0][2], table=table)
