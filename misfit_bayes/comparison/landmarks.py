"""The landmarks at which a hazard that follows the curve is scored."""

from dataclasses import replace
from typing import Any

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.rounding import at_most
from misfit_bayes.shapes import flat_numbers

_MOST = 20


def at_risk(data: Curves, landmark: float | None) -> np.ndarray:
    """Who was under observation at the landmark, and had been seen. Without one, everyone."""
    if landmark is None or data.followup is None:
        return np.ones(data.n_subjects, dtype=bool)
    seen, entered, ended = data.up_to(landmark).visit_counts.any(axis=1), data.entries, data.followup
    since = landmark - data.followup_start
    return seen & at_most(entered, since, landmark) & ~at_most(ended, since, landmark)


def from_landmark(data: Curves, landmark: float | None) -> Curves:
    """Those subjects, as if they had been read with this landmark."""
    if landmark is None or data.followup is None:
        return data
    later = replace(data, followup=data.followup_start + data.followup - landmark, landmark=landmark, entry=None)
    return later.up_to(landmark).take(np.flatnonzero(at_risk(data, landmark)))


def check_landmarks(data: Curves, landmark: Any) -> list[float] | list[None]:
    """The default is about when a quarter of the events have happened."""
    if data.followup is None or not data.events_during_visits:
        if landmark is not None:
            raise InputError("landmark is for data that were read with followup and no landmark. Leave it out.")
        return [None]
    if landmark is None:
        landmark = float(f"{data.followup_start + np.quantile(data.followup[data.outcome == 1], 0.25):.2g}")
    if not 1 <= len(times := flat_numbers(landmark)) <= _MOST:
        raise InputError(f"landmark must be a time, or a list of up to {_MOST}; got {landmark!r}.")
    for time in times:
        if np.count_nonzero(data.outcome[at_risk(data, time)] == 1) < 2:
            raise InputError(
                f"Of those who were at risk and had been seen by the landmark {time:g}, fewer than two went on to have "
                "the event. Choose another, on the clock of the visits."
            )
    return list(dict.fromkeys(times.tolist()))
