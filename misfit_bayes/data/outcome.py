"""The outcome column, and which of its levels is the event."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data import cells
from misfit_bayes.data.schema import NO, YES, Schema, level_word
from misfit_bayes.data.subjects import Roster
from misfit_bayes.data.table import Table, listing, simplified
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.rounding import as_label

_EVENT = re.compile(r"yes|y|true|t|case|event|dead|died|death|deceased|positive|pos|\+|present|diseased?|ill|sick")
_NO_EVENT = re.compile(
    r"n|false|control|alive|living|surviv\w+|censored|negative|neg|-|absent"
    r"|healthy|normal|well|none|no|(no|non|not)[ _-].*"
)
_CENSORING = re.compile(r"cnsr|(?<!un)(?<!not)(?<!non)censor|^(is|still)?(alive|living|survived|survivor|\w+.?free)")
_UNKNOWN = re.compile(rf"^(unk|lost.*|pending)$|{cells.NO_ANSWER.pattern}")


def _meaning(level: str) -> int:
    """1 for a word that names an event, -1 for one that names its absence, and otherwise 0."""
    word = level_word(level)
    return bool(_EVENT.fullmatch(word)) - bool(_NO_EVENT.fullmatch(word))


def _values(roster: Roster, table: Table, column: str) -> tuple[np.ndarray, list[str] | None]:
    if not cells.is_categorical(table, column):
        return roster.per_subject(table, cells.numbers(table, column)), None
    text = cells.categories(table, column)
    return roster.per_subject(table, text), list(text.cat.categories)


def _check_tables_agree(roster: Roster, column: str, y: np.ndarray, levels: list[str] | None) -> None:
    other, other_levels = _values(roster, roster.visits, column)
    both = np.flatnonzero(~np.isnan(y) & ~np.isnan(other))
    ours, theirs = (
        np.array([names[int(v)].casefold() if names else f"{v:.6g}" for v in values[both]])
        for values, names in ((y, levels), (other, other_levels))
    )
    if (ours != theirs).any():
        raise InputError(
            f"The two tables disagree on {column!r} for {listing(roster.labels[both[ours != theirs]])}. "
            "Correct it, or remove the column from one table."
        )


def _position(event: Any, levels: list[str], column: str) -> int:
    folded, spellings = [level.casefold() for level in levels], [str(event).strip().casefold()]
    if isinstance(number := pd.to_numeric(event, errors="coerce"), int | float | np.number):
        spellings += [as_label(float(number)), {0: "false", 1: "true"}.get(number, "")]  # type: ignore[arg-type]
    for spelling in spellings:
        if spelling in folded:
            return folded.index(spelling)
    raise InputError(f"The event {event!r} is not a level of {column!r}, which has {listing(levels, 10)}.")


class Outcomes(NamedTuple):
    """Numbers as they are, or positions in `levels`. The second level is the event, and any after it compete with it.

    `others` are the column's levels that count as no event. `ordered` says that the table declared the levels' order.
    """

    y: np.ndarray
    levels: tuple[str, ...] | None
    others: tuple[str, ...] = ()
    ordered: bool = False


def _check_censoring_flag(roster: Roster, column: str, levels: list[str] | None) -> None:
    """In such a column 1 or yes means censored, in CDISC data for one; in R's "cens" it may as well mean the event."""
    if levels and not all(level.casefold() in YES + NO for level in levels):
        return
    uncensored = next((level for level in levels or [] if _meaning(level) < 0), 0)
    advice = f"Set the event option to the value that means the event: {uncensored} if the column marks censoring."
    if _CENSORING.search(name := simplified(column)):
        raise InputError(f"The name {column!r} suggests that it marks the censored subjects, not the events. {advice}")
    if "cens" in name and "uncens" not in name:
        roster.cautions.append(f"In {column!r}, 1 or yes was taken as the event, and not as censored. {advice}")


def _without_event(roster: Roster, column: str, y: np.ndarray, levels: list[str] | None) -> Outcomes:
    if levels is None or len(levels) != 2:
        return Outcomes(y, None if levels is None else tuple(levels))
    first, second = map(_meaning, levels)
    if first == second and not all(level.isdigit() for level in levels):
        roster.cautions.append(
            f"{levels[1]!r} was taken as the event in {column!r}. If it is not, set the event option."
        )
    return Outcomes(1 - y, tuple(levels[::-1])) if first > second else Outcomes(y, tuple(levels))


def _positions(event: Any, levels: list[str], column: str) -> list[int]:
    events = event if pd.api.types.is_list_like(event) else [event]
    return sorted({_position(each, levels, column) for each in events})


def read_outcome(roster: Roster, schema: Schema, event: Any, competing: Sequence[Any]) -> Outcomes:
    """`event`, and each of `competing`, is a level or a list of them."""
    column = schema.outcome
    table = roster.table_with(column, "outcome")
    y, levels = _values(roster, table, column)
    if table is not roster.visits and column in roster.visits.frame and column not in schema.visit_columns:
        _check_tables_agree(roster, column, y, levels)
    if schema.followup is None or np.isnan(y[roster.rows[id(table)]]).mean() > 0.2:
        roster.refuse_flag(column, y[np.unique(roster.rows[id(table)])])
    if event is None:
        if schema.followup:
            _check_censoring_flag(roster, column, levels)
        # A level such as "Don't know" would be modelled as an outcome, and in an ordinal one as its highest.
        if question := cells.non_answers(table, column, levels or []):
            roster.cautions.append(question)
        return _without_event(roster, column, y, levels)._replace(ordered=cells.declares_order(table, column))
    if levels is None:
        values = np.unique(y[~np.isnan(y)])
        levels, y = list(map(as_label, values)), np.where(np.isnan(y), np.nan, np.searchsorted(values, y))
    causes = [_positions(each, levels, column) for each in (event, *competing)]
    chosen = [position for cause in causes for position in cause]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"A level of {column!r} is named twice in event and competing. Give each level one role.")
    others = [level for position, level in enumerate(levels) if position not in chosen]
    odd = [level for level in others if _meaning(level) > 0 or _UNKNOWN.search(level.casefold())]
    if odd and len(others) > 1:
        options = "event, competing or missing" if schema.followup else "event or missing"
        roster.cautions.append(
            f"{listing(odd)} in {column!r} counts as no event. If that is wrong, add it to the {options} option."
        )
    names = [" or ".join(others), *(" or ".join(levels[position] for position in cause) for cause in causes)]
    codes = sum(number * np.isin(y, cause) for number, cause in enumerate(causes, start=1))
    return Outcomes(np.where(np.isnan(y), np.nan, codes), tuple(names), tuple(others))
