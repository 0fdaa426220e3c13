"""Labels for results: times, curves, categories, and marks on numbers that can't be trusted."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.schema import event_name
from misfit_bayes.errors import MAX_GRID, ConvergenceWarning, InputError, warn
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.rounding import between

GRID_SIZE = 101
NOT_CONVERGED = "NOT CONVERGED: the fit behind these numbers failed its convergence checks."


def warning_unless(converged: bool) -> list[str]:
    """The lines that a summary needs on convergence."""
    return [] if converged else [NOT_CONVERGED]


def time_grid(data: Curves, time: ArrayLike | None = None) -> np.ndarray:
    """The times asked for, checked against the domain; by default an even grid over it."""
    start, stop = data.domain
    if time is None:
        return np.linspace(start, stop, GRID_SIZE)
    try:
        grid = np.atleast_1d(np.asarray(time, dtype=float))
    except (TypeError, ValueError):
        raise InputError("time must be a number or a list of numbers, in the units of the data.") from None
    if grid.ndim != 1 or not 1 <= grid.size <= MAX_GRID:
        raise InputError(f"time must be a flat list of 1 to {MAX_GRID:,} times; got shape {grid.shape}.")
    if outside := np.count_nonzero(~between(grid, start, stop)):
        raise InputError(
            f"{outside} of the times lie outside the domain [{start:g}, {stop:g}]. "
            "Ask for times inside it, or read the data with a wider domain= and fit again."
        )
    return grid


def with_curves(array: xr.DataArray, data: Curves) -> xr.DataArray:
    """Label the "curve" dimension, or drop it if the data are of one curve."""
    return array.assign_coords(curve=list(data.schema.curves)) if data.schema.several_curves else array.isel(curve=0)


def with_categories(array: xr.DataArray, response: Response) -> xr.DataArray:
    """Label the "category" dimension, or drop it if the outcome has one linear predictor."""
    return array.assign_coords(category=list(response.categories)) if response.categories else array.isel(category=0)


def with_betas(array: xr.DataArray, response: Response) -> xr.DataArray:
    """The same for an array whose "category" dimension counts betas, and so groups if there are any."""
    if response.groups:
        return array.rename(category="group").assign_coords(group=list(response.group_names))
    return with_categories(array, response)


def in_group(response: Response, group: str | None) -> str:
    """As in " where arm is placebo"; or nothing."""
    return f" where {response.groups.variable.name} is {group}" if response.groups and group else ""


def level_label(data: Curves, response: Response, level: str) -> str:
    """The name of the event that the outcome takes this level, as in "died" or "status = 2"."""
    return event_name(data.schema.outcome, response.levels, response.levels.index(level))


def outcome_label(data: Curves, response: Response, category: str | None = None) -> str:
    """What a linear predictor is about: the event, or else the outcome. `category` chooses among several."""
    if not response.levels or (response.predicted_levels and category is None):
        return data.schema.outcome
    label = level_label(data, response, category or response.levels[1])
    return f"{label} (against {response.levels[0]})" if response.predicted_levels else label


def effect_labels(table: pd.DataFrame) -> pd.Series:
    """Each row's effect in words, as in "the level effect of bili for death"."""
    labels = "the " + table["effect"].str.removesuffix(" +1") + " effect"
    for column, word in (("curve", " of "), ("category", " for "), ("group", " in ")):
        labels += word + table[column] if column in table else ""
    return labels


def _head(table: pd.DataFrame, line: str) -> None:
    """In the header, so that the columns stay as they always are."""
    header = str(table.columns.name or "")
    if line not in header:
        table.columns = table.columns.rename(f"{line}; {header}" if header else line)


def mark[T: (pd.DataFrame, xr.Dataset, xr.DataArray)](result: T, converged: bool, caution: str = "") -> T:
    """Make numbers from a fit that did not converge say so, in the result itself and in a warning.

    A `caution` about the intervals goes in the result alone.
    """
    if caution:
        result.attrs["caution"] = caution
        if isinstance(result, pd.DataFrame):
            _head(result, caution)
    if not converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
        result.attrs["warning"] = NOT_CONVERGED
        if isinstance(result, pd.DataFrame):
            _head(result, "NOT CONVERGED")
        else:
            result.coords["converged"] = False
    return result


def tidy(dataset: xr.Dataset) -> pd.DataFrame:
    """A row per cell of a dataset, with its labels as columns."""
    table = dataset.to_dataframe(list(dataset["estimate"].dims)).reset_index()
    table.attrs |= {name: text for name, text in dataset.attrs.items() if name == "caution"}
    return table
