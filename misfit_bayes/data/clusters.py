"""Subjects who share a site, a family or a matched set."""

from dataclasses import replace

import numpy as np
import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.rounding import as_label

_FEWEST = 3


def cluster_labels(data: Curves) -> pd.Index:
    """Each subject's, as text. It is empty for a new subject who has none."""
    if data.schema.cluster not in data.columns:
        return pd.Index([""] * data.n_subjects)
    codes, distinct = pd.factorize(data.kept_labels(str(data.schema.cluster)))
    names = [each if isinstance(each, str) else as_label(each) for each in distinct]
    return pd.Index(np.array([*names, ""])[codes])


def cluster_index(data: Curves) -> np.ndarray:
    """Each subject's cluster, counted from zero. Without clusters, each subject is one."""
    if data.schema.cluster is None:
        return np.arange(data.n_subjects)
    return np.unique(data.columns[data.schema.cluster], return_inverse=True)[1]


def among(labels: pd.Index, fitted: pd.Index) -> np.ndarray:
    """Each label's position among the fitted clusters' labels, or -1.

    One that is not there may be in another letter case; and if those are plain numbers, 007 is 7.
    """
    found, spellings = fitted.get_indexer(labels), [[each.str.casefold() for each in (fitted, labels)]]
    numbers = [pd.Index(pd.to_numeric(each.to_series(), errors="coerce")) for each in (fitted, labels)]
    if all(as_label(float(number)) == label for number, label in zip(numbers[0], fitted, strict=True)):
        spellings.append(numbers)
    for ours, theirs in spellings:
        found = np.where(found < 0, ours.get_indexer(theirs), found) if ours.is_unique else found
    return found


def _noted(data: Curves, what: str, sizes: np.ndarray) -> Curves:
    each = " to ".join(f"{size:,}" for size in dict.fromkeys([sizes.min(), sizes.max()]))
    return replace(
        data, notes=(*data.notes, f"{data.schema.cluster!r} gives {len(sizes):,} {what}, of {each} subjects.")
    )


def _in_whole_sets(data: Curves, name: str) -> tuple[Curves, list[str]]:
    """Without the outcomes that no set compares with another."""
    values, index = np.unique(data.outcome[~np.isnan(data.outcome)]), cluster_index(data)
    if len(values) != 2:
        raise InputError(
            f"Matched sets need an outcome of cases and controls, and {data.schema.outcome!r} has {len(values):,} "
            "values. Name the cases' in the event option; or for another outcome, use cluster."
        )
    in_set = ~np.isnan(data.columns[name])
    controls, cases = (np.bincount(index, in_set & (data.outcome == value))[index] for value in values)
    if (cases > 1).any():
        raise InputError(
            f"Each matched set must have one case, but in {name!r} these have more: "
            f"{listing(cluster_labels(data)[cases > 1].unique())}. Check which outcome is the event, or split them."
        )
    whole, cautions = (cases == 1) & (controls > 0), []
    if idle := np.count_nonzero(~whole & ~np.isnan(data.outcome)):
        cautions.append(
            f"{counted(idle, 'subject is', 'subjects are')} in no set of {name!r} that has both a case and a control, "
            "so only their visits are used."
        )
    if len(np.unique(index[whole])) >= _FEWEST:
        return replace(data, outcome=np.where(whole, data.outcome, np.nan)), cautions
    raise InputError(f"Fewer than {_FEWEST} sets of {name!r} have a case and a control. Check the column.")


def with_clusters(data: Curves) -> tuple[Curves, list[str]]:
    """Refuse clusters that can't be fitted. Returns the data with a note on them, and any warnings."""
    if (name := data.schema.cluster) is None:
        return data, []
    if data.schema.matched:
        data, cautions = _in_whole_sets(data, name)
        sizes = np.unique(cluster_index(data)[~np.isnan(data.outcome)], return_counts=True)[1]
        return _noted(data, "matched sets", sizes), cautions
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
    return _noted(data, "clusters", sizes), []


def new_cluster_cautions(new: Curves, fitted: Curves) -> list[str]:
    if (name := fitted.schema.cluster) is None or fitted.schema.matched:
        return []
    unseen = among(cluster_labels(new), cluster_labels(fitted).unique()) < 0
    if not unseen.any():
        return []
    return [
        f"{name!r} is blank, or was not in the fit, for {listing(new.subjects[unseen].unique())}. Predictions are for "
        "a new cluster, and so less sure."
    ]
