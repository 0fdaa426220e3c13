"""Which rows of a long table hold the wanted curves. They are chosen first, so the others may hold anything."""

from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data import cells
from misfit_bayes.data.limits import UNREADABLE, take_limits
from misfit_bayes.data.schema import Schema
from misfit_bayes.data.spelling import near_twins
from misfit_bayes.data.table import Table, listing
from misfit_bayes.display import counted
from misfit_bayes.errors import MAX_CURVES, InputError

OTHER, UNNAMED = -1, -2


class Selection(NamedTuple):
    """The curves' names, and for each row a position in them, or OTHER or UNNAMED."""

    names: tuple[str, ...]
    curve: np.ndarray


def _check_count(names: tuple[str, ...], option: str) -> None:
    if len(names) > MAX_CURVES:
        raise InputError(
            f"There are {len(names):,} curves, {listing(names)}, and the limit is {MAX_CURVES}. Name those to keep in "
            f"the {option} option."
        )


def select_rows(table: Table, schema: Schema, new: bool) -> Selection:
    """Blank the values of other curves' rows. Such a row still tells of its subject, and goes if it names none."""
    if not schema.curve:
        _check_count(schema.values, "value")
        return Selection(schema.values, np.zeros(len(table.frame), dtype=int))
    text = cells.words(table.require(schema.curve, "curve"), schema.curve)
    found = text.cat.categories
    names = schema.curves or tuple(found)
    _check_count(names, "curves")
    position = pd.Index(names).str.casefold().get_indexer(found.str.casefold())
    if not new and (absent := [name for i, name in enumerate(names) if i not in position]):
        likely = dict.fromkeys([*get_close_matches(absent[0], list(found)), *text.value_counts().index])
        raise InputError(f"{schema.curve!r} never holds {listing(absent)}; it holds {listing(likely, 20)}.")
    table.cautions += near_twins(schema.curve, text, names)
    curve = np.r_[position, UNNAMED][text.cat.codes.to_numpy()]
    other, value = curve == OTHER, schema.values[0]
    if other.any():
        table.notes.append(f"Left out: {counted(other.sum(), 'row')} of other curves, {listing(found[position < 0])}.")
        table.require(value, "value").blank(value, other)
    if other.any() and schema.subject in table.frame:
        kept = ~(other & cells.is_blank(table, schema.subject).to_numpy())
        table.frame, curve = table.frame[kept], curve[kept]
    return Selection(names, curve)


def _values(table: Table, column: str, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    side, at_limit = take_limits(table.require(column, "value"), column, limits)
    return np.fmax(cells.numbers(table, column, side != 0, UNREADABLE).to_numpy(float), at_limit), side


def measurements(table: Table, schema: Schema, selection: Selection) -> tuple[np.ndarray, ...]:
    """The row, the curve, the value and the side of each measurement."""
    limits = np.array([schema.limits.get(name, (None, None)) for name in selection.names], dtype=float).reshape(-1, 2)
    if not schema.curve:
        n_rows = len(table.frame)
        found = [
            _values(table, name, np.broadcast_to(own, (n_rows, 2)))
            for name, own in zip(schema.values, limits, strict=True)
        ]
        curve, row = np.divmod(np.arange(len(found) * n_rows), n_rows)
        return row, curve, *map(np.concatenate, zip(*found, strict=True))
    value, side = _values(table, schema.values[0], np.vstack([limits, np.full((2, 2), np.nan)])[selection.curve])
    unnamed = pd.Series(~np.isnan(value) & (selection.curve == UNNAMED), table.frame.index)
    table.refuse(schema.curve, unnamed, "names no curve. Fill it in, or delete the row.")
    row = np.flatnonzero(selection.curve != OTHER)
    return row, selection.curve[row], value[row], side[row]
