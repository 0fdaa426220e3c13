"""Tables for spreadsheets."""

import os
import re
from typing import Any

import pandas as pd
import xarray as xr

from misfit_bayes.atomic import check_ending, write_file
from misfit_bayes.errors import check_type
from misfit_bayes.results.labels import tidy

_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)(\s*[=+\-@]|[\t\r])")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def csv_text(table: pd.DataFrame) -> str:
    if "warning" in table.attrs and "converged" not in table:
        table = table.assign(converged=False)
    if "caution" in table.attrs and "caution" not in table:
        table = table.assign(caution=table.attrs["caution"])
    if any(name is not None for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    safe = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.astype(object).map(_as_text))
    return safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n")


def write_table(table: Any, path: str | os.PathLike[str]) -> None:
    """Write a frame, a dataset or a result's `table` as CSV.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Results of a fit that did not converge get a column that says so, as do intervals that are too narrow.

    Examples
    --------
    >>> write_table(mb.compare(fit).table, "comparison.csv")  # doctest: +SKIP
    """
    check_ending(path, "CSV", ".csv", ".txt")
    if isinstance(table, xr.Dataset):
        table = tidy(table)
    elif not isinstance(table, pd.DataFrame):
        table = getattr(table, "table", table)
    check_type(table, pd.DataFrame, "a table")
    write_file(path, csv_text(table).encode())
