"""The plain regressions that a trajectory must beat: on covariates alone, and on simple summaries of the visits."""

from functools import partial

import numpy as np
import pandas as pd

from misfit_bayes.association import association_test
from misfit_bayes.curves.covariates import CovariateImputer
from misfit_bayes.data.curves import Curves
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.pooling.imputations import Imputations
from misfit_bayes.pooling.pool import regress
from misfit_bayes.pooling.pooled import Pooled

COVARIATES = "covariates alone"
PLAIN = {COVARIATES: 0, "last value": 1, "mean and last value": 2}  # How many of `_summaries` each uses.
_IMPUTATIONS, _SIZE = 10, 4  # Of missing covariates; and the smallest basis.


def _summaries(data: Curves) -> np.ndarray:
    """(subject, curve, `_SIZE`): the last value, the mean, and zeros. Values at one time are averaged."""
    visits = pd.DataFrame({"who": data.visit_subject * data.n_curves + data.visit_curve, "value": data.value})
    is_last = data.time == pd.Series(data.time).groupby(visits["who"]).transform("max")
    table = pd.concat([rows.groupby("who")["value"].mean() for rows in (visits[is_last], visits)], axis=1)
    values = table.reindex(range(data.n_subjects * data.n_curves)).to_numpy(float)
    return np.pad(values, ((0, 0), (0, _SIZE - 2))).reshape(data.n_subjects, data.n_curves, _SIZE)


def plain_regressions(data: Curves, response: Response, seed: int) -> dict[str, partial[Pooled]]:
    """For each name in `PLAIN`, a call that fits it. A subject without a visit gets the average summaries.

    The summaries stand where a pooled regression has its scores, so every family predicts as it does there.
    """
    own = _summaries(data)
    mean = np.nanmean(own, axis=0)

    def of_new(new: Curves, projection: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = _summaries(new)
        scores = np.where(np.isnan(values), mean, values).reshape(new.n_subjects, -1) @ projection
        return scores, np.zeros((*scores.shape, scores.shape[1]))

    count = _IMPUTATIONS if data.lacks_covariates else 1
    imputations = Imputations(
        data=data,
        response=response,
        basis=SplineBasis(data.domain, _SIZE),
        n=count,
        draw=lambda _: np.where(np.isnan(own), mean, own),
        mean=mean,
        components=np.tile(np.eye(_SIZE), (data.n_curves, 1, 1)),
        eigenvalues=np.ones((data.n_curves, _SIZE)),
        source="summaries of the visits",
        blind=of_new,
        association=partial(association_test, data, response.family),
        means_only=True,
        used_outcome=False,
        imputed_covariates=CovariateImputer(data, response).by_imputation(count, seed),
    )
    return {name: partial(regress, imputations, used) for name, used in PLAIN.items()}
