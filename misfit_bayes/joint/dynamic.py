"""Risks from any landmark: given a subject's visits up to it, and survival to it."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.followup import check_risks
from misfit_bayes.data.reading import read_new
from misfit_bayes.display import counted, format_number
from misfit_bayes.errors import MAX_GRID, InputError, check_choice, check_probability, warn
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.numerics.rounding import at_most, between
from misfit_bayes.numerics.samples import summarise
from misfit_bayes.results.labels import mark, outcome_label
from misfit_bayes.results.prediction import in_chunks
from misfit_bayes.results.steps import ENDS
from misfit_bayes.shapes import flat_numbers
from misfit_bayes.standard.settings import Settings
from misfit_bayes.terms.history import exposures, incidences

LAST_VISIT = "last_visit"

type Landmark = float | str


class DynamicPredictor[Model: Settings](JointFit[Model]):
    """The predictions of a fit whose hazard follows the curves."""

    @property
    def _followup_end(self) -> float:
        assert self.data.followup is not None
        return self.data.followup_start + float(self.data.followup[~np.isnan(self.response.y)].max())

    def _is_followed(self, times: np.ndarray) -> np.ndarray:
        return between(times, self.data.followup_start, self._followup_end)

    def _times(self, name: str, times: Any) -> np.ndarray:
        grid = flat_numbers(times)
        if not 1 <= grid.size <= MAX_GRID:
            raise InputError(f"{name} must be 1 to {MAX_GRID:,} times.")
        if not self._is_followed(grid).all():
            other = " For a length of time after the landmark, give within instead." * (name == "horizon")
            raise InputError(
                f"{name} must lie within follow-up, from {self.data.followup_start:g} to {self._followup_end:g}, on "
                f"the clock of the visits.{other}"
            )
        return grid

    def _at_landmark(self, new_visits: Any, subjects: Any, landmark: Landmark) -> tuple[Curves, np.ndarray]:
        """New subjects without their later visits, and each one's landmark."""
        check_risks(self.data.schema)
        if isinstance(landmark, bool) or not isinstance(landmark, str | Real):
            raise InputError(f"landmark must be one time, a column of times, or {LAST_VISIT!r}; got {landmark!r}.")
        if not isinstance(landmark, str):
            self._times("landmark", landmark)
        new = read_new(new_visits, subjects, self.data, None if landmark == LAST_VISIT else landmark)
        times = self.data.followup_start + new.entries
        if landmark == LAST_VISIT:
            np.maximum.at(times, new.visit_subject, new.known_by)
        elif not isinstance(landmark, str):
            times[:] = landmark
        if landmark != LAST_VISIT and (count := np.count_nonzero(~new.visit_counts.any(axis=1))):
            warn(f"{counted(count, 'subject has', 'subjects have')} no visit by the landmark, and so a typical curve.")
        return replace(new, entry=None), times

    def _chances(
        self, new: Curves, landmarks: np.ndarray, times: np.ndarray, prob: float, cause: int | None
    ) -> np.ndarray:
        """(subject, time, 3): the chance of a cause by each of `times` (subject, time), or with None of no event.

        Each sample of a subject's hazards is weighted by its chance of surviving to the landmark.
        """
        start, length, found, first = self.data.followup_start, np.ptp(self.data.domain), [], 0
        for chunk in in_chunks(new, 32):
            own, first = slice(first, first + chunk.n_subjects), first + chunk.n_subjects
            rates = np.exp(np.minimum(self._samples(chunk).eta, 300))
            before = exposures(self.scaling.outcome, (landmarks[own] - start) / length)
            past = np.einsum("snq,nq->sn", rates, before)
            weights, columns = np.exp(past.min(axis=0) - past), []
            for time in times[own].T:
                exposure = np.maximum(exposures(self.scaling.outcome, (time - start) / length) - before, 0)
                if cause is not None and self.response.categories:
                    values = incidences((rates * exposure).reshape(*past.shape, self.response.n_predictors, -1))
                    values = values[..., cause]
                else:
                    risk = -np.expm1(-np.einsum("snq,nq->sn", rates, exposure))
                    values = 1 - risk if cause is None else risk
                columns.append(summarise(values, prob, weights))
            found.append(np.stack(columns, axis=1))
        return np.concatenate(found)

    def _over_followup(
        self, new_visits: Any, subjects: Any, time: ArrayLike | None, prob: float, cause: int | None, landmark: Landmark
    ) -> xr.Dataset:
        new, landmarks = self._at_landmark(new_visits, subjects, landmark)
        grid = self._times("time", np.linspace(landmarks.min(), self._followup_end, 51) if time is None else time)
        times = np.tile(grid, (new.n_subjects, 1))
        values = self._chances(new, landmarks, times, check_probability("prob", prob), cause)
        arrays = {name: (("subject", "time"), values[..., index]) for index, name in enumerate(ENDS)}
        coords = {"subject": new.subjects.to_numpy(), "time": grid, "landmark": ("subject", landmarks)}
        attributes = {"prob": prob, **({} if cause is None else {"cause": self.response.levels[1 + cause]})}
        return mark(xr.Dataset(arrays, coords, attributes), self.converged)

    def predict_survival(
        self, new_visits: Any, subjects: Any = None, *, time: ArrayLike | None = None, prob: float = 0.95,
        landmark: Landmark = LAST_VISIT,
    ) -> xr.Dataset:  # fmt: skip
        """Survival curves of new subjects, from their visits up to the `landmark` of `predict`, until which it is 1.

        The result has `estimate`, `lower` and `upper` over subject and time. With competing events, it is the chance of
        being free of them all.
        """
        return self._over_followup(new_visits, subjects, time, prob, None, landmark)

    def predict_incidence(
        self, new_visits: Any, subjects: Any = None, *, time: ArrayLike | None = None, prob: float = 0.95,
        cause: str | None = None, landmark: Landmark = LAST_VISIT,
    ) -> xr.Dataset:  # fmt: skip
        """As `predict_survival`, but the chance of having had the event, or the competing one named as `cause`."""
        return self._over_followup(new_visits, subjects, time, prob, self._cause(cause), landmark)

    def _horizons(self, landmarks: np.ndarray, horizon: Any, within: Any) -> tuple[np.ndarray, np.ndarray]:
        """As they were given, and as times (subject, horizon)."""
        if horizon is not None and within is not None:
            raise InputError("Give either horizon, a time on the clock of the visits, or within, a length of time.")
        if horizon is not None:
            given = self._times("horizon", horizon)
            return given, np.tile(given, (len(landmarks), 1))
        if not 1 <= (given := flat_numbers(within)).size <= MAX_GRID or not np.all(given > 0):
            raise InputError(f"within must be a positive length of time, or a list of them; got {within!r}.")
        return given, landmarks[:, None] + given

    def predict(
        self,
        new_visits: Any,
        subjects: Any = None,
        *,
        prob: float = 0.95,
        interval: str = "auto",
        horizon: float | Sequence[float] | None = None,
        cause: str | None = None,
        landmark: Landmark | None = None,
        within: float | Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """New subjects' risks, given their visits up to a landmark and that they were free of any event then.

        Parameters
        ----------
        new_visits, subjects
            Tables or files with the column names of the fit. No outcome is needed, and none is used.
        horizon
            The time by which the risk is wanted, on the clock of the visits. A list gives a row for each.
        cause
            With competing events, the one whose cumulative incidence is wanted; by default the data's `event`.
        landmark
            A time; the name of a column with each subject's; or "last_visit", the default. Later visits are not used.
        within
            In place of `horizon`: how long after each subject's landmark. The default is about a quarter of follow-up.

        Returns
        -------
        pandas.DataFrame
            `estimate`, and `lower` and `upper` for the subject's own risk, indexed by subject, and also by horizon for
            a list. A row is blank if its horizon precedes the landmark, or lies beyond the follow-up that was fitted.
        """
        check_choice("interval", interval, ("auto", "mean"))
        landmark = LAST_VISIT if landmark is None else landmark
        position, (new, landmarks) = self._cause(cause), self._at_landmark(new_visits, subjects, landmark)
        if horizon is None and within is None:
            within = float(f"{(self._followup_end - self.data.followup_start) / 4:.1g}")
        given, times = self._horizons(landmarks, horizon, within)
        blank = ~at_most(landmarks[:, None], times) | ~self._is_followed(times)
        why = f"a horizon must lie between the landmark and the end of follow-up, {self._followup_end:g}"
        if blank.all(axis=0).any():
            first = format_number(times[:, blank.all(axis=0)].min(), 6)
            raise InputError(f"No subject has a risk by {first}: {why}. Change the landmark, horizon or within.")
        values = self._chances(new, landmarks, times, check_probability("prob", prob), position)
        if blank.any():
            warn(f"{counted(int(blank.sum()), 'risk is', 'risks are')} left blank: {why}.")
            values[blank] = np.nan
        index, name = new.subjects.rename(self.data.schema.subject), "within" if horizon is None else "horizon"
        if several := pd.api.types.is_list_like(within if horizon is None else horizon):
            index = pd.MultiIndex.from_product([index, given], names=[index.name, self._free(name)])
        event = outcome_label(self.data, self.response, None if cause is None else self.response.categories[position])
        measure = "incidence" if self.data.schema.competing else "risk"
        since = landmark.replace(LAST_VISIT, "the last visit") if isinstance(landmark, str) else f"{landmark:g}"
        if horizon is None and isinstance(landmark, str):
            when = f"from {since}" if several else f"within {format_number(given[0], 6)} of {since}"
        else:
            when = f"from {since}" + f" to {format_number(times[0, 0], 6)}" * (not several)
        header = f"{100 * prob:g}% interval for the {measure} of {event} {when}"
        if len(self.data.schema.no_event) > 1 and not self.data.schema.competing:
            header += ", with other events taken as censoring"
        table = pd.DataFrame(values.reshape(-1, 3), index, pd.Index(ENDS, name=header))
        table.attrs |= {"interval": "mean", "horizon": horizon, "within": within, "landmark": landmark}
        table.attrs |= {} if cause is None else {"cause": self.response.categories[position]}
        return mark(table, self.converged)

    def predict_by_visit(self, new_visits: Any, subjects: Any = None, **options: Any) -> pd.DataFrame:
        """Each subject's risk as it stood at each visit, from the visits up to it. `options` are those of `predict`."""
        table = super().predict_by_visit(new_visits, subjects, **options)
        return table.rename_axis(columns=str(table.columns.name).replace("the last visit", "each visit"))
