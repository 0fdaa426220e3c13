"""The folds and horizons of a cross-validation, checked before any fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data.clusters import cluster_index
from misfit_bayes.data.covariates import variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.errors import InputError, check_count, warn
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.rounding import between
from misfit_bayes.parallel import stream

_MOST_HORIZONS = 20

type Folds = int | str | pd.Series | Mapping[Any, Any] | Sequence[Any]
type Horizons = list[float] | list[None]


def _by_subject_advice(data: Curves, column: Any) -> str:
    return f"a Series indexed by subject, such as table.groupby({data.schema.subject!r})[{column!r}].first()"


def _from_column(data: Curves, name: str) -> pd.Series:
    name = next((each for each in (*data.columns, *data.schema.covariates) if each.casefold() == name.casefold()), name)
    if name in data.columns:
        return data.kept_labels(name).astype(object).convert_dtypes()
    found = {each.name: data.plain.covariates[:, each.columns] for each in variables(data)}
    if name not in found:
        raise InputError(
            f"folds names {name!r}, which was not read. Read the data with keep=[{name!r}], or give "
            f"{_by_subject_advice(data, name)}."
        )
    values = found[name]
    if name not in data.schema.levels:
        return pd.Series(values[:, 0]).convert_dtypes()
    position = np.column_stack([1 - values.sum(axis=1), values]).argmax(axis=1)
    return pd.Series(np.array(data.schema.levels[name])[position]).mask(np.isnan(values[:, 0]))


def _check_index(data: Curves, folds: pd.Series) -> None:
    """A column of a table is indexed by row numbers, which may pass for subjects' labels."""
    index, advice = folds.index, _by_subject_advice(data, folds.name or "site")
    if index.name is not None or index.dtype.kind not in "if" or not index.is_unique:
        return
    fewest = len(np.unique(np.column_stack([data.visit_subject, data.time]), axis=0))
    most = data.n_visits + sum(count for count, unit, _ in data.exclusions if unit == "visit")
    if data.n_subjects < fewest <= len(index) <= most:
        raise InputError(f"folds has a row for each visit, indexed by row number. Give {advice}.")
    if index.equals(pd.RangeIndex(len(index))):
        warn(f"folds is indexed by 0, 1, 2 and so on, which are taken for subjects. If they are rows, give {advice}.")


def _given_folds(data: Curves, folds: Any, known: np.ndarray) -> pd.Series:
    """The user's label of each subject with an outcome."""
    if isinstance(folds, pd.DataFrame):
        raise InputError("folds is a table. Give one column of it, indexed by subject.")
    if isinstance(folds, str):
        labels = _from_column(data, folds)
    elif isinstance(folds, pd.Series | Mapping):
        _check_index(data, labels := pd.Series(folds))
        labels.index = labels.index.to_series().convert_dtypes().astype(str).to_numpy()  # 100.0 is subject '100'.
        if (labels.groupby(level=0).nunique() > 1).any():
            raise InputError("folds puts a subject in two folds. Give each subject one.")
        labels = labels.groupby(level=0).first().reindex(data.subjects.astype(str))
    elif len(labels := pd.Series(list(folds))) != data.n_subjects:
        raise InputError(
            f"folds has {len(labels):,} labels for {data.n_subjects:,} subjects. Give a Series indexed by subject."
        )
    labels = labels.iloc[known]
    if labels.isna().any():
        raise InputError(f"folds lacks the subjects {listing(data.subjects[known][labels.isna()])}. Give each a fold.")
    if labels.nunique() < 2:
        raise InputError("folds must have at least two different labels.")
    return labels


def check_horizons(data: Curves, y: np.ndarray, fold: np.ndarray, horizon: Any) -> Horizons:
    """Each needs events before it, and follow-up beyond it whichever fold is left out."""
    if data.followup is None:
        if horizon is not None:
            raise InputError("horizon is for survival. Leave it out, or read the data with followup.")
        return [None]
    time = data.followup_start + data.followup
    if horizon is None:
        return [float(np.median(time[fold >= 0]))]
    horizons = list(dict.fromkeys(pd.to_numeric(np.ravel(horizon), errors="coerce").astype(float).tolist()))
    first, last = time[y == 1].min(), min(time[(fold >= 0) & (fold != k)].max() for k in range(fold.max() + 1))
    if not 1 <= len(horizons) <= _MOST_HORIZONS or not between(horizons, first, last).all():
        raise InputError(
            f"Give 1 to {_MOST_HORIZONS} horizons from the first event after the landmark, at {first:g}, to {last:g}, "
            "where some fold's follow-up ends, on the clock of the visits."
        )
    return horizons


def splits_clusters(data: Curves, fold: np.ndarray) -> bool:
    return pd.Series(fold[fold >= 0]).groupby(cluster_index(data)[fold >= 0]).nunique().max() > 1


def plan_folds(
    data: Curves, response: Response, folds: Folds, horizon: Any, seed: int
) -> tuple[np.ndarray, pd.Index, Horizons]:
    """Each subject's position among the folds' labels, or -1 without an outcome; those labels; and the horizons."""
    known, fold = np.flatnonzero(~np.isnan(response.y)), np.full(data.n_subjects, -1)
    y = response.y[known] * bool(response.levels)
    if isinstance(folds, str) or pd.api.types.is_list_like(folds):
        fold[known], labels = pd.factorize(_given_folds(data, folds, known), sort=True)
    elif data.schema.cluster:
        cluster = np.unique(cluster_index(data)[known], return_inverse=True)[1]
        count = min(check_count("folds", folds, 2, len(known)), int(cluster.max()) + 1)
        order = np.lexsort((stream(seed).random(cluster.max() + 1), np.bincount(cluster)))
        fold[known], labels = (np.argsort(order) % count)[cluster], pd.RangeIndex(1, count + 1)
    else:
        count = check_count("folds", folds, 2, len(known))
        fold[known[np.lexsort((stream(seed).random(len(known)), y))]] = np.arange(len(known)) % count
        labels = pd.RangeIndex(1, count + 1)
    if data.schema.matched and splits_clusters(data, fold):
        raise InputError("folds splits a matched set. Give all of a set's subjects one fold.")
    if (spans := pd.Series(fold[known]).groupby(y).nunique()).min() < 2:
        level = response.levels[int(spans.sort_values().index[0])]
        raise InputError(
            f"The outcome level {level!r} has only one subject, or is all in one fold, so some fold would be fitted "
            "without it. Merge that level, or choose other folds."
        )
    return fold, labels, check_horizons(data, response.y, fold, horizon)
