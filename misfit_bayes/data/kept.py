"""Further columns with a value for each subject, which no regression uses."""

import numpy as np
import pandas as pd

from misfit_bayes.data import cells
from misfit_bayes.data.schema import Schema
from misfit_bayes.data.subjects import Roster
from misfit_bayes.data.table import listing
from misfit_bayes.errors import InputError


def _column(roster: Roster, name: str, fitted: tuple[str, ...] | None, role: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """`fitted` are the levels in a fit, for new subjects. Those may lack the column, or have other levels.

    Those are blank, unless they are clusters.
    """
    if fitted is not None and not any(name in table.frame for table in roster.tables):
        return np.full(len(roster.labels), np.nan), fitted
    table = roster.table_with(name, role)
    if role == "keep" and cells.holds_dates(table, name):
        raise InputError(f"{name!r}, in keep, holds dates. Turn it into a number, such as an age.")
    if role == "keep":
        as_numbers = not (cells.is_categorical(table, name) if fitted is None else fitted)
    else:
        as_numbers, fitted = cells.holds_counters(table, name), None
    if as_numbers:
        return roster.per_subject(table, cells.numbers(table, name)), ()
    text = cells.words(table, name, str.casefold if role == "keep" else str)
    codes, found = roster.per_subject(table, text), text.cat.categories
    if len(alike := found[found.str.casefold().duplicated(keep=False)]):
        roster.cautions.append(
            f"Labels of {name!r} that differ only in letter case count as different: {listing(alike)}. If they are "
            "one, write them alike."
        )
    if fitted is None:
        return codes, tuple(found)
    position = pd.Index(fitted).str.casefold().get_indexer(found.str.casefold())
    return np.r_[np.where(position < 0, np.nan, position), np.nan][np.nan_to_num(codes, nan=-1).astype(int)], fitted


def read_kept(roster: Roster, schema: Schema, new: bool) -> tuple[np.ndarray | None, dict[str, tuple[str, ...]]]:
    """`Curves.kept`, and `Schema.keep`."""
    if not schema.keep:
        return None, {}
    columns = {
        name: _column(roster, name, levels if new else None, "cluster" if name == schema.cluster else "keep")
        for name, levels in schema.keep.items()
    }
    values, levels = zip(*columns.values(), strict=True)
    return np.column_stack(values), dict(zip(columns, levels, strict=True))
