"""Survival outcomes: whether status and follow-up make sense beside the visits."""

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.schema import Schema
from misfit_bayes.data.table import figure, from_to, listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError

_FEW_TIMES = 5
_MANY = 0.1  # A share of the subjects, or of the events.
_SOME, _MOST, _FEWEST = 0.05, 0.8, 5  # Two shares of the subjects, and a number of them.
_MOST_STATUSES = 10
_LATER = 4  # How many times as late as its last visit every subject's follow-up must end, to suggest another unit.
_LONGER = 100  # The median follow-up, in spans of the visits, that suggests the same.


def window_advice(time: np.ndarray, landmark: float | None) -> str:
    """For a user who wants a landmark only to cut the visits short."""
    if landmark is None:
        return "For any other outcome, leave out followup."
    start = np.nanmin(time, initial=np.inf)
    return (
        "For any other outcome, leave out followup and landmark; to use only the visits up to that time, set "
        f"domain=({start:.12g}, {landmark:.12g}) and outside='drop'."
        if start < landmark
        else "For any other outcome, leave out followup and landmark."
    )


def check_status(schema: Schema, y: np.ndarray, time: np.ndarray, landmark: float | None) -> None:
    values = np.unique(y[~np.isnan(y)])
    if len(values) > _MOST_STATUSES or (len(values) > 2 and (values % 1).any()):
        raise InputError(
            f"followup and landmark are for survival, where the outcome says whether the event happened, but "
            f"{schema.outcome!r} has {len(values):,} values. For survival, give the status as the outcome, and if it "
            f"has several codes, name the event. {window_advice(time, landmark)}"
        )


def history_cautions(data: Curves) -> list[str]:
    """Designs that a hazard which follows the curve suits badly."""
    if data.followup is None or data.landmark is not None or not (data.outcome > 0).any():
        return []
    found, events = [], data.followup[data.outcome > 0] + data.followup_start
    if (share := np.mean(events > data.time.max() + _MANY * np.ptp(data.domain))) > _MANY:
        found.append(
            f"{share:.0%} of the events come well after the last visit of anyone, at {figure(data.time.max())}, where "
            "no data show the curves. Give a landmark, or end the domain sooner."
        )
    if (count := len(np.unique(events))) < min(_FEW_TIMES, _MANY * len(events)):
        found.append(
            f"The events have only {counted(count, 'distinct time')}, and the hazard reads the curve once for each. A "
            "strong effect then comes out too weak, with too narrow an interval. Give finer times, or a landmark."
        )
    return found


def status_cautions(schema: Schema, y: np.ndarray, followup: np.ndarray, start: float) -> list[str]:
    """What makes every risk wrong, and can't be seen in the fit. `start` is that of follow-up."""
    found, name = [], schema.outcome
    if not schema.competing and len(np.unique(y[~np.isnan(y)])) > 2:
        found.append(f"{name!r} has more than two values. Name the event, and any in the competing option.")
    if (count := np.count_nonzero((y > 0) & (followup == start))) > max(_MANY * np.count_nonzero(y > 0), 1):
        found.append(
            f"{count:,} events are at the very start of follow-up, {figure(start)}, and are left out. If "
            f"{schema.followup!r} counts completed units of time, add 1 to it for those with an event."
        )
    return found


def clock_cautions(
    schema: Schema, subject: np.ndarray, time: np.ndarray, followup: np.ndarray, y: np.ndarray, landmark: float | None
) -> list[str]:
    """Signs that follow-up has another zero or unit than the visits, whose subjects and times are given."""
    last = np.full(len(followup), np.nan)
    np.fmax.at(last, subject, time)
    known = ~np.isnan(last) & ~np.isnan(followup)
    if known.sum() < _FEWEST:
        return []
    last, end, censored, start = last[known], followup[known], y[known] == 0, np.nanmin(time)
    span, name = last.max() - start, repr(schema.followup)
    from_landmark = "" if landmark is None else f" from the landmark, add {figure(landmark)} to it; if"
    landmark = start if landmark is None else landmark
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
            f"on the clock of {schema.time!r}, with the same zero and unit. If it counts{from_landmark} "
            "from entry, add the time of entry."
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


def check_risks(schema: Schema) -> None:
    """If a competing event counts as censoring, the hazard is the same, but a risk is too high."""
    if schema.unsure_censoring:
        raise InputError(
            f"A risk depends on whether any of {listing(schema.no_event, 10)} in {schema.outcome!r} rules the event "
            f"out. Read the data again with those that do, as in competing=[{schema.no_event[-1]!r}]; or with "
            "competing=[] (--competing none) if each only ends follow-up."
        )
