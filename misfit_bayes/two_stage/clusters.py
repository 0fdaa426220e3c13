"""What the other subjects of a cluster say of a subject's curves, as further columns of the imputation model."""

import numpy as np

from misfit_bayes.curves.gaussian import Conditional, estimate
from misfit_bayes.curves.trends import Trends
from misfit_bayes.data.clusters import cluster_index
from misfit_bayes.data.curves import Curves
from misfit_bayes.numerics.clusters import Clusters

_COMPONENTS = 3  # Of each curve.


def _of_others(values: np.ndarray, clusters: Clusters) -> np.ndarray:
    """The mean of each column over the rest of the cluster, shrunk by the share of variance that clusters explain."""
    rest, count = clusters.total(values)[clusters.index] - values, clusters.sizes[clusters.index, None] - 1
    share = np.clip((values * rest).sum(axis=0) / max(count.sum(), 1) / (values.var(axis=0) + 1e-300), 0.01, 0.99)
    return rest / (count + (1 - share) / share)


def cluster_columns(data: Curves, design: np.ndarray, n_blind: int, trends: Trends) -> np.ndarray:
    """(subject, column). The columns of `design` from `n_blind` on are of the outcome."""
    index = cluster_index(data)
    model, blind, outcome = estimate(data, design, trends=trends), design[:, :n_blind], design[:, n_blind:]
    deviations = np.split(Conditional(model, data, design).mean - design @ model.effects, data.n_curves, axis=1)
    columns = [np.linalg.svd(each, full_matrices=False)[0][:, :_COMPONENTS] for each in deviations]
    if not data.schema.matched:  # There a subject's own outcome gives the others'.
        columns.append(outcome - blind @ np.linalg.lstsq(blind, outcome)[0])
    return _of_others(np.hstack(columns), Clusters(index, index.max() + 1))
