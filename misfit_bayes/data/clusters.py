"""Subjects who share a site, a family or a matched set."""

import numpy as np
import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError

_FEWEST = 3


def cluster_labels(data: Curves) -> pd.Index:
    """Each subject's, as text. It is empty for a new subject who has none."""
    if data.schema.cluster not in data.columns:
        return pd.Index([""] * data.n_subjects)
    codes, distinct = pd.factorize(data.kept_labels(str(data.schema.cluster)))
    names = [each if isinstance(each, str) else f"{each:.15g}" for each in distinct]
    return pd.Index(np.array([*names, ""])[codes])


def cluster_index(data: Curves) -> np.ndarray:
    """Each subject's cluster, counted from zero. Without clusters, each subject is one."""
    if data.schema.cluster is None:
        return np.arange(data.n_subjects)
    return np.unique(data.columns[data.schema.cluster], return_inverse=True)[1]


def among(labels: pd.Index, fitted: pd.Index) -> np.ndarray:
    """Each label's position among the fitted clusters' labels, or -1."""
    return fitted.str.casefold().get_indexer(labels.str.casefold())


def check_clusters(data: Curves) -> list[str]:
    """Refuse clusters that can't be fitted, and return a note on those that can."""
    if (name := data.schema.cluster) is None:
        return []
    if (blank := np.isnan(data.columns[name])).any():
        raise InputError(
            f"{name!r} is blank for {counted(blank.sum(), 'subject')}: {listing(data.subjects[blank])}. Fill it in, or "
            "leave those subjects out. One who belongs with no one else can have a label of their own."
        )
    sizes = np.bincount(cluster_index(data))
    if len(sizes) < _FEWEST:
        raise InputError(f"{name!r} has {counted(len(sizes), 'level')}, too few for clusters. Give it as a covariate.")
    if sizes.max() == 1:
        raise InputError(f"No two subjects share their {name!r}, so there are no clusters. Leave the option out.")
    return [f"{name!r} gives {len(sizes):,} clusters, of {sizes.min():,} to {sizes.max():,} subjects."]


def new_cluster_cautions(new: Curves, fitted: Curves) -> list[str]:
    if (name := fitted.schema.cluster) is None:
        return []
    unseen = among(cluster_labels(new), cluster_labels(fitted).unique()) < 0
    if not unseen.any():
        return []
    return [
        f"{name!r} is blank, or was not in the fit, for {listing(new.subjects[unseen])}. Predictions are for a new "
        "cluster, and so less sure."
    ]
