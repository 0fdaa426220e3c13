"""Start-stop tables, with a row for each interval of follow-up, as R's tmerge writes them."""

import numpy as np
import pandas as pd

from misfit_bayes.data import cells
from misfit_bayes.data.schema import Schema
from misfit_bayes.data.subjects import Roster
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.rounding import at_most, same


def keep_last_intervals(roster: Roster, schema: Schema, start: pd.Series, stop: pd.Series) -> pd.Series:
    """The follow-up. If most rows end before the subject's next begins, that is the last stop, and the status is the
    last row's. The other rows' statuses are then set aside, in `roster.earlier_status`."""
    table, subject = roster.visits, roster.rows[id(roster.visits)]
    if not (stop.notna() & ~same(stop, last := stop.groupby(subject).transform("max"))).any():
        return stop
    rows = pd.DataFrame({"subject": subject, "start": start, "stop": stop})
    intervals = rows.dropna().drop_duplicates().sort_values(["subject", "start", "stop"])
    intervals["next"] = intervals.groupby("subject")["start"].shift(-1)
    rows = rows.merge(intervals, how="left").set_axis(rows.index)
    if not at_most(rows["stop"], rows["next"]).sum() > rows["next"].notna().sum() / 2:
        return stop
    counts_both_ends = ((rows["next"] - rows["stop"]).dropna() == 1).all() and not np.nansum(stop % 1)
    joined = same(rows["stop"] + counts_both_ends, rows["next"])
    column = str(schema.followup)
    table.refuse(
        column,
        (rows["next"].notna() & ~joined) | ~(at_most(start, stop) | start.isna() | stop.isna()),
        f"does not end where the subject's next interval in {schema.time!r} starts. Follow-up must be unbroken: "
        "correct the times, or end it at the gap.",
    )
    earlier = (stop < last).to_numpy()
    if schema.outcome in table.frame:
        roster.earlier_status = cells.words(table, schema.outcome), earlier
        table.blank(schema.outcome, earlier)
    table.notes.append(
        f"The rows were read as intervals from {schema.time!r} to {column!r}. Each value was measured at its "
        "interval's start, and the last interval gives the follow-up and the status."
    )
    return stop.mask(earlier)


def check_one_event(roster: Roster, column: str, y: np.ndarray) -> None:
    """Refuse an event before a subject's last interval, unless the final status merely stands in every row."""
    if roster.earlier_status is None:
        return
    (status, earlier), subject = roster.earlier_status, roster.rows[id(roster.visits)]
    if status.groupby(subject).nunique().max() > 1:
        early = np.flatnonzero(status.isin(status[~earlier & (y[subject] > 0)]) & earlier)
        if len(early):
            raise InputError(
                f"{roster.visits.place(status.index[early[0]])}, column {column!r}: {status.iloc[early[0]]!r} is an "
                "event, but the subject has later intervals. Each can have one event: remove the rows after the first."
            )
