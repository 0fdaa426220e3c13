"""Survival outcomes: who is at risk at the landmark, and whether status and follow-up make sense beside the visits."""

import numpy as np

from misfit_bayes.data.clock import Clock
from misfit_bayes.data.curves import Schema
from misfit_bayes.data.exclusions import left_out
from misfit_bayes.data.subjects import Roster
from misfit_bayes.data.table import figure, from_to
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError

_MANY = 0.1  # A share of the subjects, or of the events.
_SOME, _MOST, _FEWEST = 0.05, 0.8, 5  # Two shares of the subjects, and a number of them.
_MOST_STATUSES = 10
_LATER = 4  # How many times as late as its last visit every subject's follow-up must end, to suggest another unit.
_LONGER = 100  # The median follow-up, in spans of the visits, that suggests the same.


def window_advice(time: np.ndarray, landmark: float) -> str:
    """For a user who wants a landmark only to cut the visits short."""
    start = np.nanmin(time, initial=np.inf)
    return (
        "For any other outcome, leave out followup and landmark; to use only the visits up to that time, set "
        f"domain=({start:.12g}, {landmark:.12g}) and outside='drop'."
        if start < landmark
        else "For any other outcome, leave out followup and landmark."
    )


def check_status(schema: Schema, y: np.ndarray, time: np.ndarray, landmark: float) -> None:
    values = np.unique(y[~np.isnan(y)])
    if len(values) > _MOST_STATUSES or (len(values) > 2 and (values % 1).any()):
        raise InputError(
            f"followup and landmark are for survival, where the outcome says whether the event happened, but "
            f"{schema.outcome!r} has {len(values):,} values. For survival, give the status as the outcome, and if it "
            f"has several codes, name the event. {window_advice(time, landmark)}"
        )


def at_risk(roster: Roster, clock: Clock, visited: np.ndarray, landmark: float, notes: list[str]) -> np.ndarray:
    """The subjects who were under observation at the landmark. `visited` are the rows that stand for a visit."""
    assert clock.followup is not None
    first_seen = np.full(len(roster.labels), np.nan)
    np.fmin.at(first_seen, roster.rows[id(roster.visits)][visited], clock.time[visited])
    ended = clock.followup <= landmark
    late = (first_seen > landmark) & ~ended  # They are in the data only because they lived to be seen.
    for which, reason in ((ended, "follow-up ended by"), (late, "the first visit came after")):
        if which.any():
            notes.append(left_out(int(which.sum()), "subject", f"{reason} the landmark, {figure(landmark)}"))
    return ~ended & ~late


def status_cautions(schema: Schema, y: np.ndarray, followup: np.ndarray, landmark: float) -> list[str]:
    """What makes every risk wrong, and can't be seen in the fit."""
    found, name = [], schema.outcome
    if (blank := np.isnan(y) & ~np.isnan(followup)).mean() > _MANY:
        problem = (
            f"{name!r} is blank for {counted(blank.sum(), 'subject')} with a follow-up time, whose survival is then "
            "ignored. If a blank means no event, name the column in the flags option (--flag)."
        )
        if not (y == 0).any():
            raise InputError(f"No one is censored, and {problem} Otherwise remove their follow-up times.")
        found.append(problem)
    if not schema.competing and len(np.unique(y[~np.isnan(y)])) > 2:
        found.append(f"{name!r} has more than two values. Name the event, and any in the competing option.")
    if (count := np.count_nonzero((y > 0) & (followup == landmark))) > max(_MANY * np.count_nonzero(y > 0), 1):
        found.append(
            f"{count:,} events are at the landmark itself, and are left out. If {schema.followup!r} counts completed "
            "units of time, add 1 to it for those with an event."
        )
    return found


def clock_cautions(
    schema: Schema, subject: np.ndarray, time: np.ndarray, followup: np.ndarray, y: np.ndarray, landmark: float
) -> list[str]:
    """Signs that follow-up has another zero or unit than the visits, whose subjects and times are given."""
    last = np.full(len(followup), np.nan)
    np.fmax.at(last, subject, time)
    known = ~np.isnan(last) & ~np.isnan(followup)
    if known.sum() < _FEWEST:
        return []
    last, end, censored, start = last[known], followup[known], y[known] == 0, np.nanmin(time)
    span, name = last.max() - start, repr(schema.followup)
    after = last > end + 0.01 * span
    # Visits may go on after an event that is not fatal, but seldom after censoring. If they stop at the landmark, those
    # who leave early would include some who were not seen again.
    early, cut = end < (start + landmark) / 2, (last > landmark).mean() < _SOME
    if after.sum() >= _FEWEST and (
        (after & censored).sum() >= max(_FEWEST, censored.sum() / 4)
        or (cut and (after & early).sum() >= max(_FEWEST, _MOST * early.sum()))
        or after.mean() > 1 - _MANY
    ):
        return [
            f"{after.sum():,} of {len(last):,} subjects have visits after the end of their follow-up. {name} must be "
            f"on the clock of {schema.time!r}, with the same zero and unit. If it counts from the landmark, add "
            f"{figure(landmark)} to it; if from entry, add the time of entry."
            + " If visits did go on, nothing is wrong."
            * bool((end > landmark).any())
        ]
    from_zero = start > -last.max() / 2
    if (from_zero and (end >= _LATER * last).all()) or np.median(end) - landmark > _LONGER * span > 0:
        return [
            f"{name} runs from {from_to(end.min(), end.max())}, far beyond the visits, whose {schema.time!r} runs "
            f"from {from_to(start, last.max())}. Both must be on one clock. If their units differ, as days and "
            "weeks do, convert one."
        ]
    return []
