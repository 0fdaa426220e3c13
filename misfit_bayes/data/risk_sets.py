"""Survival outcomes: who is at risk, and from when. Nothing that happens to a subject later may decide that."""

from typing import NamedTuple

import numpy as np

from misfit_bayes.data import cells
from misfit_bayes.data.exclusions import left_out
from misfit_bayes.data.subjects import Roster
from misfit_bayes.data.table import figure, listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError

_ENOUGH = 0.75  # Of the events that are expected before first visits.
_ASK_ENTRY = (
    "Say from when they were at risk, in the entry option: 'first_visit' if they had to be seen to be in the table; a "
    "time, such as 0, if the table holds everyone who was at risk from then; or a column."
)


class Subjects(NamedTuple):
    """Each one's status, and times on the visits' clock. `first_seen` is NaN for one who has no row with a time."""

    y: np.ndarray
    followup: np.ndarray
    entry: np.ndarray | None
    first_seen: np.ndarray


def _leave_out(reasons: dict[str, np.ndarray], notes: list[str]) -> np.ndarray:
    """Who stays. Each of the others is counted once, under the first reason that applies."""
    stays = np.ones_like(next(iter(reasons.values())))
    for reason, which in reasons.items():
        if count := np.count_nonzero(stays & which):
            notes.append(left_out(int(count), "subject", reason))
        stays &= ~which
    return stays


def at_landmark(subjects: Subjects, landmark: float, notes: list[str]) -> np.ndarray:
    """Who was under observation then: by their entry, or else by having been seen.

    Those first seen later had to survive to be in the table. To leave out only them would keep those who died unseen.
    """
    when = f"the landmark, {figure(landmark)}"
    entry = np.full(len(subjects.y), np.nan) if subjects.entry is None else subjects.entry
    reasons = {
        f"follow-up ended by {when}": subjects.followup <= landmark,
        f"entry came after {when}": entry > landmark,
        f"no visit by {when}": np.isnan(entry) & ~(subjects.first_seen <= landmark),
    }
    return _leave_out(reasons, notes)


def enter_when_first_seen(subjects: Subjects, start: float, start_is_given: bool) -> bool:
    """Without an entry or a landmark: whether subjects are at risk from their first visits, or all from the `start`.

    The first is always sound, but wastes the time before a first visit. That time can count only if the table has the
    events in it too, about as many as the hazard leads one to expect; or if it is too short to hold any.
    """
    y, followup, first_seen = subjects.y, subjects.followup, subjects.first_seen
    if not start_is_given and (count := np.count_nonzero((y > 0) & (followup < start))):
        raise InputError(
            f"{counted(count, 'event')} came before the first visit of anyone, at {figure(start)}. {_ASK_ENTRY}"
        )
    followed = (followup > start) & ~np.isnan(y)
    y, followup, first_seen = y[followed], followup[followed], first_seen[followed]
    times, seen_from = followup[y > 0], np.sort(np.fmin(first_seen, followup))
    at_risk = len(followup) - np.searchsorted(np.sort(followup), times)
    not_yet_seen = len(followup) - np.searchsorted(seen_from, times)
    expected, found = (not_yet_seen / at_risk).sum(), np.count_nonzero((y > 0) & ~(first_seen < followup))
    return bool(expected >= 1 and found < _ENOUGH * expected)


def within_domain(subjects: Subjects, domain: tuple[float, float], notes: list[str]) -> np.ndarray:
    """Without a landmark: who was at risk at some time."""
    entry = np.full(len(subjects.y), domain[0]) if subjects.entry is None else np.maximum(subjects.entry, domain[0])
    when = f", which without the entry option is the domain's start, {figure(domain[0])}" * (subjects.entry is None)
    reasons = {
        f"follow-up ended by entry{when}": subjects.followup <= entry,
        "there was no visit at which to enter": np.isnan(entry) & ~np.isnan(subjects.y),
        f"entry came after the domain's end, {figure(domain[1])}": entry >= domain[1],
    }
    return _leave_out(reasons, notes)


def censored_at(subjects: Subjects, end: float, stays: np.ndarray, outside: str, notes: list[str]) -> Subjects:
    """Beyond the domain's end there is no curve to follow."""
    if not (beyond := stays & (subjects.followup > end)).any():
        return subjects
    who = counted(int(beyond.sum()), "subject was", "subjects were")
    if outside == "error":
        raise InputError(
            f"{who} followed beyond the domain's end, {figure(end)}. Widen the domain, or set outside to 'drop', "
            "which censors them there."
        )
    notes.append(f"{who} censored at the domain's end, {figure(end)}.")
    return subjects._replace(
        followup=np.minimum(subjects.followup, end), y=np.where(beyond, 0 * subjects.y, subjects.y)
    )


def check_blank_status(roster: Roster, column: str, subjects: Subjects, stays: np.ndarray) -> None:
    """A blank may mean censored or unknown. A code that the user has named as missing means unknown."""
    if not (blank := stays & np.isnan(subjects.y) & ~np.isnan(subjects.followup)).any():
        return
    table = roster.table_with(column, "outcome")
    blank[roster.rows[id(table)][cells.coded_missing(table, column, table.frame[column])]] = False
    if blank.any():
        raise InputError(
            f"{column!r} is blank for {counted(blank.sum(), 'subject')} with a follow-up time: "
            f"{listing(roster.labels[blank])}. If a blank means no event, name the column in the flags option "
            "(--flag). If the status is unknown, blank their follow-up too, and only their visits are used."
        )
