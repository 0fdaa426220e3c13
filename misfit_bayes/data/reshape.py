"""Other packages' layouts, turned into a table of visits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from misfit_bayes.display import counted
from misfit_bayes.errors import InputError


def _matched(column: Any, labels: pd.Index) -> Any:
    if not isinstance(column, pd.Series):
        return column
    if not labels.isin(column.index).all():
        raise InputError("A Series lacks some of the subjects' labels. Give all arguments the same index.")
    return column.loc[labels]


def from_lists(times: Sequence[ArrayLike], values: Sequence[ArrayLike], outcome: ArrayLike) -> pd.DataFrame:
    """A table for `read_curves` from a list of times and of values per subject, as fdapace has them.

    If `times` is a Series, its index gives the labels, and other Series are matched to it. Otherwise the
    subjects are numbered from 1.

    Examples
    --------
    >>> from_lists([[0, 1], [0.5]], [[3.0, 4.0], [2.0]], outcome=[1, 0]).shape
    (3, 4)
    """
    labels = times.index if isinstance(times, pd.Series) else pd.RangeIndex(1, len(times) + 1)
    if isinstance(times, pd.Series):
        values, outcome = _matched(values, labels), _matched(outcome, labels)
    outcomes = list(np.asarray(outcome, dtype=object).ravel())
    if not len(times) == len(values) == len(outcomes):
        raise InputError(
            f"Got {counted(len(times), 'list')} of times, {len(values):,} of values and "
            f"{counted(len(outcomes), 'outcome')}; they must match."
        )
    rows: list[tuple[object, ...]] = []
    for subject, own_times, own_values, y in zip(labels, times, values, outcomes, strict=True):
        t, x = np.atleast_1d(own_times), np.atleast_1d(own_values)
        if len(t) != len(x):
            raise InputError(
                f"Subject {subject} has {counted(len(t), 'time')} and {counted(len(x), 'value')}; they must match."
            )
        rows += [(subject, *visit, y) for visit in zip(t, x, strict=True)] or [(subject, np.nan, np.nan, y)]
    return pd.DataFrame(rows, columns=["subject", "time", "value", "outcome"])


def from_wide(matrix: ArrayLike, time: ArrayLike, outcome: ArrayLike) -> pd.DataFrame:
    """A table for `read_curves` from a subject-by-time matrix padded with NaN, as refund has it.

    `time` has an entry per column, or the shape of the matrix. A data frame's index gives the labels.

    Examples
    --------
    >>> from_wide([[3.0, np.nan], [2.0, 2.5]], time=[0, 1], outcome=[1, 0]).shape
    (3, 4)
    """
    frame = pd.DataFrame(matrix)  # type: ignore[arg-type]
    if np.shape(time) not in (frame.shape, frame.shape[1:]):
        raise InputError(
            f"time must have an entry for each column, {frame.shape[1]} in all; its shape is {np.shape(time)}."
        )
    labelled = isinstance(matrix, pd.DataFrame)
    outcome = _matched(outcome, frame.index) if labelled else outcome
    seen, times = frame.notna().to_numpy(), np.broadcast_to(np.asarray(time), frame.shape)
    table = from_lists(
        [row[mask] for row, mask in zip(times, seen, strict=True)],
        [row[mask] for row, mask in zip(frame.to_numpy(), seen, strict=True)],
        outcome,
    )
    return table.assign(subject=frame.index[table["subject"] - 1]) if labelled else table
