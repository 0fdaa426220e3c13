"""Times: numbers, numbers with a unit, durations or dates, counted from the origin."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data import cells
from misfit_bayes.data.intervals import keep_last_intervals
from misfit_bayes.data.schema import Schema
from misfit_bayes.data.subjects import Roster
from misfit_bayes.data.table import Table, listing
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.rounding import onto

FIRST_VISIT = "first_visit"
_SERIALS = (29_221, 54_789)  # A spreadsheet's numbers for 1980 and 2050. As ages in days, 80 and 150 years.
_FARTHEST_ORIGIN = 1000  # In typical times. One that is farther away was not stored in four bytes.
_WITH_UNIT = r"^(?:([a-z]+)[ ._#]*(-?\d+(?:\.\d+)?)|(-?\d+(?:\.\d+)?) ?([a-z]+))$"
_UNITS = {
    spelling: unit
    for unit, others in {
        "minute": "min mins",
        "hour": "h hr hrs",
        "day": "d dy",
        "week": "w wk wks",
        "month": "m mo mos mth mths",
        "year": "y yr yrs",
        "visit": "v",
        "wave": "",
        "cycle": "c",
        "time": "t",
        "age": "",
    }.items()
    for spelling in (unit, f"{unit}s", *others.split())
}


class Clock(NamedTuple):
    """Each row's time, each subject's follow-up and entry, and the unit if the times were written with one.

    Times that differ only by rounding are equal here, so they can be compared exactly. `size` is what rounding is
    relative to.
    """

    time: np.ndarray
    followup: np.ndarray | None
    entry: np.ndarray | None
    unit: str | None
    size: float


def unit_named(word: str) -> str | None:
    return _UNITS.get(word)


def _like_serials(values: np.ndarray) -> bool:
    """Whether these are too large to be ages in days, and fit the dates of a study."""
    known = values[~np.isnan(values)]
    return bool(len(known) and _SERIALS[0] < known.min() and known.max() < _SERIALS[1] and np.median(known) > 36_525)


def _amounts(table: Table, column: str, expected: str | None) -> tuple[pd.Series, str | None]:
    """Numbers, which may all be written with one unit, as in "Week 4"; and that unit."""
    if pd.api.types.is_numeric_dtype(table.frame[column]) or pd.api.types.is_timedelta64_dtype(table.frame[column]):
        return cells.numbers(table, column), None
    text = cells.number_text(table, column).str.lower()
    if not text.str.fullmatch(_WITH_UNIT).any():
        return cells.numbers(table, column), None
    parts = text.str.extract(_WITH_UNIT)
    units = parts[0].fillna(parts[3]).map(_UNITS)
    if units.notna().mean() < 0.5:
        return cells.numbers(table, column), None
    table.refuse(column, text.str.match(r"[a-z]+-\d"), "has a hyphen that may be a minus. Write 'Week 4' or 'Week -4'.")
    found = sorted({*units.dropna(), *filter(None, [expected])})
    if len(found) > 1:
        raise InputError(f"{column!r} is not in one unit throughout: there are {listing(found)}. Convert to one.")
    table.refuse(
        column,
        units.isna(),
        f"is no time, unlike the others. Write it as they are, as '{found[0]} 0' for a baseline, or use a column of "
        "numbers or dates.",
    )
    table.notes.append(f"{column!r} was read as numbers, whose unit is the {found[0]}.")
    return parts[1].fillna(parts[2]).astype(float).reindex(table.frame.index).rename(column), found[0]


def read_clock(roster: Roster, schema: Schema, other: np.ndarray, edges: list[float]) -> Clock:
    """`other` marks the rows of curves that are not wanted. Their times only show when a subject was first seen.

    `edges` are the times that the user has named.
    """
    visits = roster.visits.require(schema.time, "time")
    if other.any():
        if schema.followup or schema.origin == FIRST_VISIT:
            try:
                return _clock(roster, schema, edges)
            except InputError:
                visits.notes.append("Some times of other curves can't be read, so none counts as a first visit.")
        visits.blank(schema.time, other)
    return _clock(roster, schema, edges)


def _clock(roster: Roster, schema: Schema, edges: list[float]) -> Clock:
    visits = roster.visits
    dated = cells.holds_dates(visits, schema.time)
    if dated and schema.origin is None:
        raise InputError(
            f"{schema.time!r} holds calendar dates. Set the origin option to a column such as the birth date, "
            f"or to {FIRST_VISIT!r}."
        )
    times, unit = (cells.days(visits, schema.time), None) if dated else _amounts(visits, schema.time, schema.time_unit)

    def per_subject(column: str, role: str, as_dates: bool) -> np.ndarray:
        table = roster.table_with(column, role)
        if not as_dates and cells.holds_dates(table, column):
            if times.median() > _SERIALS[0] / 2:
                problem = f"is a number, but {column!r} in {table.name} holds dates. {cells.SERIAL_ADVICE}"
                visits.refuse(schema.time, times.notna(), problem)
            raise InputError(
                f"{column!r} in {table.name} holds dates, but {schema.time!r} in {visits.name} holds numbers. Give "
                "both as dates, with the origin option, or both as numbers on one clock."
            )
        values, own = (cells.days(table, column), None) if as_dates else _amounts(table, column, unit)
        if unit and not own:
            roster.cautions.append(
                f"{column!r} has no unit, and is taken to count {unit}s, as {schema.time!r} does. If not, convert it."
            )
        if role == "followup" and table is visits:
            values = keep_last_intervals(roster, schema, times, values) if as_dates == dated else values
        found = roster.per_subject(table, values.rename(column))
        if role == "followup" and dated and np.nansum(times % 1) and not np.nansum(found % 1):
            table.notes.append(
                f"{column!r} has no time of day, unlike the visits, so it counts to the end of its day. A landmark or "
                "the domain's end is exact: to include the visits of its day, add 1."
            )
            return found + 1
        return found

    time, subject = times.to_numpy(float), roster.rows[id(visits)]
    known = time[~np.isnan(time)]
    if len(known) and np.all((known > 19e6) & (known < 21e6) & (known % 100 <= 31) & (known % 10_000 <= 1231)):
        raise InputError(f"{schema.time!r} looks like dates written as 20240331. Write them as 2024-03-31.")
    if schema.origin is None and _like_serials(known):
        roster.cautions.append(
            f"{schema.time!r} looks like a spreadsheet's numbers for dates, so curves would run over the calendar. If "
            f"so, set the origin option to a column such as the birth date, or to {FIRST_VISIT!r}."
        )
    start = np.zeros(len(roster.labels))
    if schema.origin == FIRST_VISIT:
        start = first_times(time, subject, len(start))
    elif schema.origin is not None:
        start = per_subject(schema.origin, "origin", dated)
        roster.complete(start, schema.origin, np.isin(np.arange(len(start)), subject))
    if schema.origin is not None:
        visits.notes.append(f"Time is counted{(' in days' if dated else '')} from {schema.origin!r}.")
    time = time - start[subject]

    def on_clock(column: str, role: str) -> np.ndarray:
        if column == FIRST_VISIT:
            return first_times(time, subject, len(start))
        table = roster.table_with(column, role)
        if not dated or cells.holds_dates(table, column):
            return per_subject(column, role, dated) - start
        table.notes.append(f"{column!r} was taken as days from the origin.")
        if _like_serials(days := per_subject(column, role, as_dates=False)):
            problem = f"is a number, but {schema.time!r} holds dates. {cells.SERIAL_ADVICE}"
            table.refuse(column, cells.numbers(table, column) > _SERIALS[0], problem)
        return days

    followup = on_clock(schema.followup, "followup") if schema.followup else None
    role = "entry" if schema.followup else "landmark"  # New subjects enter at their landmarks.
    entry = on_clock(schema.entry, role) if schema.entry else None

    # A difference keeps the rounding of the numbers that it came from, such as two ages.
    usual = float(np.median(np.abs(known))) if len(known := time[~np.isnan(time)]) else 0.0
    size = np.clip(np.nan_to_num(np.abs(start)) * (not dated), usual, _FARTHEST_ORIGIN * usual)
    for edge in edges:
        time = onto(time, edge, size[subject])
        followup, entry = (None if each is None else onto(each, edge, size) for each in (followup, entry))
    if entry is not None and followup is not None:
        entry = onto(entry, followup, size)
    for each in (followup, entry):
        time = time if each is None else onto(time, each[subject], size[subject])
    return Clock(time, followup, entry, unit, float(size.max(initial=0)))


def first_times(time: np.ndarray, subject: np.ndarray, n_subjects: int) -> np.ndarray:
    return pd.Series(time).groupby(subject).min().reindex(range(n_subjects)).to_numpy()
