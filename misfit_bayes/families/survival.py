"""A time to an event, or to censoring, under proportional hazards with log hazard ratio eta."""

from typing import Any

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.families.base import Family
from misfit_bayes.families.coding import Coding, as_levels, level_names
from misfit_bayes.families.records import OutcomeScaling, Terms
from misfit_bayes.kernel.codes import COMPETING, GROUPED_TIME
from misfit_bayes.numerics.hazard import LifeTable, StepHazard, hazards_in_pieces
from misfit_bayes.numerics.rounding import snap_positive

_MOST_CAUSES, _FEW_EVENTS = 6, 10


class Survival(Family):
    """An event is known to lie in the interval that ends at its recorded time.

    For `terms` and the kernel, exp(eta) is the subject's cumulative hazard at that time, and y is the interval's share
    of it, or 0 if censored. With short intervals this is the usual likelihood of exact times, and with long ones that
    of tied times.
    """

    name = "survival"
    kernel_code = GROUPED_TIME
    takes_followup = True
    predicts_risk = True

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        if len(values) == 1 and values[0] == 1:
            return Coding(data.outcome, ("censored", *level_names(data, values)), "No one is censored.")
        return as_levels(data, values, self.name, most=2)

    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        assert data.followup is not None
        seen = ~np.isnan(y)
        if data.events_during_visits:  # The hazards share the curves' clock.
            length = float(np.ptp(data.domain))
            time, entry = (snap_positive(each[seen] / length) for each in (data.followup, data.entries))
            hazards = hazards_in_pieces(time, y[seen], entry)
            return OutcomeScaling(np.zeros(len(hazards)), exposure_scale=length, hazards=hazards)
        longest, y = float(data.followup[seen].max()), y[seen]
        time = snap_positive(data.followup[seen] / longest)
        hazards = tuple(StepHazard.of(time, y == cause, y > 0) for cause in range(1, int(y.max()) + 1))
        return OutcomeScaling(np.zeros(len(hazards)), exposure_scale=longest, hazards=hazards)

    def imputation_terms(self, data: Curves, y: np.ndarray) -> np.ndarray:
        """Each cause's cumulative hazard at the subject's time (White and Royston, 2009)."""
        assert data.followup is not None
        known = ~np.isnan(y)
        tables = [LifeTable.of(data.followup[known], y[known] == cause) for cause in range(1, int(y[known].max()) + 1)]
        return np.column_stack([np.interp(data.followup, *table.ramps(table.cumulative_hazard)) for table in tables])

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        total = self.mean(eta)
        before, within = (1 - y) * total, np.clip(y * total, 1e-300, 600)
        odds = (y > 0) * within / np.expm1(within)
        return (y > 0) * np.log(-np.expm1(-within)) - before, odds - before, odds * (1 - odds - within) - before

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """Whether the event has come by the time at which the cumulative hazard is `mean`."""
        return (level > np.exp(-mean)).astype(float)


class Competing(Survival):
    """The first of several events, each with its own cause-specific hazard and eta. y is the cause, or 0."""

    kernel_code = COMPETING
    predictor_per_level = True

    def code(self, data: Curves, values: np.ndarray) -> Coding:
        levels = data.outcome_levels or ()
        if absent := [level for code, level in enumerate(levels) if code and code not in values]:
            raise InputError(f"No subject has the event {absent[0]!r} during follow-up. Take it out of the events.")
        if len(levels) - 1 > _MOST_CAUSES:
            raise InputError(f"There can be at most {_MOST_CAUSES} causes. Merge some, by a list within competing.")
        rivals = " and ".join(map(repr, levels[2:]))
        return Coding(data.outcome, levels, f"The event is {levels[1]!r}, in competition with {rivals}.")

    def cautions(self, data: Curves) -> list[str]:
        return [
            f"The event {level!r} is seen in only {count} of the subjects, so its effects owe much to the prior, and "
            "pooled ones are unreliable. Consider merging it with another competing event."
            for code, level in enumerate(data.outcome_levels or ())
            if code and (count := np.count_nonzero(data.outcome == code)) < _FEW_EVENTS
        ]
