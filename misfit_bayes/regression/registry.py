"""Which regression goes with each family."""

import numpy as np

from misfit_bayes.data.clusters import cluster_index
from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.clusters import Clusters
from misfit_bayes.regression.base import Outcome
from misfit_bayes.regression.clustered import Clustered
from misfit_bayes.regression.cox import CoxRegression
from misfit_bayes.regression.glm import GammaRegression, LeastSquares, NegativeBinomialRegression, PoissonRegression
from misfit_bayes.regression.levels import MultinomialRegression, ProportionalOdds
from misfit_bayes.regression.matched import ConditionalLogit

NO_REGRESSION = (
    "An outcome given as a function has no matching complete-data regression, so no pooled or two-stage estimate. "
    "Fit your own to each table of fit.impute().frames(), and give the list of results to mb.pool."
)
_REGRESSIONS: dict[str, type[Outcome]] = {
    "gaussian": LeastSquares,
    "binary": Outcome,
    "poisson": PoissonRegression,
    "negative_binomial": NegativeBinomialRegression,
    "gamma": GammaRegression,
    "categorical": MultinomialRegression,
    "ordinal": ProportionalOdds,
    "survival": CoxRegression,
}


def regression_of(response: Response, data: Curves) -> Outcome:
    """The complete-data analysis of the subjects who have an outcome."""
    family, known = response.family, ~np.isnan(response.y)
    if not family.built_in:
        raise InputError(NO_REGRESSION)
    offset = np.zeros(known.sum()) if data.exposure is None else np.log(data.exposure[known])
    followup = np.zeros(0) if data.followup is None else data.followup[known]
    group = response.group_of(data)[known] if response.groups else None
    parts = family, known, response.y[known], offset, followup, response.n_predictors, group
    plain = _REGRESSIONS[family.name](*parts, entry=None if data.entry is None else data.entry[known])
    if data.schema.cluster is None:
        return plain
    index = cluster_index(data)
    clusters = Clusters(index[known], index.max() + 1)
    if data.schema.matched:
        return ConditionalLogit(*parts, clusters=clusters)
    return Clustered(*parts, plain=plain, clusters=clusters)
