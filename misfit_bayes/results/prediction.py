"""From the distribution of new subjects' linear predictors to predictions. Both estimators end here."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.reading import read_new
from misfit_bayes.errors import MAX_GRID, InputError, check_choice, check_probability, warn
from misfit_bayes.families.records import PredictorSamples
from misfit_bayes.numerics.samples import summarise
from misfit_bayes.results.effects import CoefficientEstimate
from misfit_bayes.results.labels import mark


def in_chunks(data: Curves, size: int = 256) -> Iterator[Curves]:
    for first in range(0, data.n_subjects, size):
        yield data.take(np.arange(first, min(first + size, data.n_subjects)))


class Predictor(CoefficientEstimate):
    """An estimate that can predict new subjects from their visits."""

    prevalence: float | None

    @abstractmethod
    def _predictor_samples(self, new: Curves) -> PredictorSamples:
        """In the user's units, with any exposure."""

    @abstractmethod
    def _cumulative_hazard(self, followup: np.ndarray) -> np.ndarray:
        """Samples of the cumulative baseline hazard that go with those of eta, (sample, time)."""

    def _interval_caveat(self, interval: str) -> str:
        """What an interval of this kind leaves out, if anything."""
        return ""

    def _followup_grid(self, time: ArrayLike | None) -> np.ndarray:
        """Times on the visits' clock, checked against the follow-up that was seen."""
        if self.data.followup is None or self.data.landmark is None:
            raise InputError(
                f"Only a survival fit predicts over follow-up time; this one is {self.family}. Use predict()."
            )
        start = self.data.landmark
        stop = start + self.data.followup[~np.isnan(self.response.y)].max()
        grid = np.linspace(start, stop, 51) if time is None else np.atleast_1d(np.asarray(time, dtype=float))
        if (
            grid.ndim != 1
            or not 1 <= grid.size <= MAX_GRID
            or not np.all((grid >= start) & (grid <= stop * (1 + 1e-12) + 1e-12))
        ):
            raise InputError(
                f"Give 1 to {MAX_GRID:,} times from the landmark, {start:g}, to the end of follow-up, {stop:g}, "
                "on the clock of the visits."
            )
        return grid

    def _survival(self, new: Curves, grid: np.ndarray, prob: float) -> np.ndarray:
        hazard = self._cumulative_hazard(grid - (self.data.landmark or 0.0))
        pieces = []
        for chunk in in_chunks(new):
            rate = np.exp(self._predictor_samples(chunk).eta[..., 0])
            pieces.append(np.stack([summarise(np.exp(-rate * column[:, None]), prob) for column in hazard.T], axis=1))
        return np.concatenate(pieces)

    def predict_survival(
        self, new_visits: Any, subjects: Any = None, *, time: ArrayLike | None = None, prob: float = 0.95
    ) -> xr.Dataset:
        """Survival curves of new subjects who are alive at the landmark, with bands for each one's own curve.

        `time` is on the clock of the visits. The result has `estimate`, `lower` and `upper` over subject and time.
        """
        grid, new = self._followup_grid(time), read_new(new_visits, subjects, self.data)
        if caveat := self._interval_caveat("mean"):
            warn(f"The bands are too narrow: they ignore {caveat}.")
        values = self._survival(new, grid, check_probability("prob", prob))
        arrays = {name: (("subject", "time"), values[..., i]) for i, name in enumerate(("estimate", "lower", "upper"))}
        return mark(
            xr.Dataset(arrays, {"subject": new.subjects.to_numpy(), "time": grid}, {"prob": prob}),
            self.converged,
        )

    def predict(
        self,
        new_visits: Any,
        subjects: Any = None,
        *,
        prob: float = 0.95,
        interval: str = "auto",
        horizon: float | None = None,
    ) -> pd.DataFrame:
        """Predict new subjects' outcomes from their visits.

        Parameters
        ----------
        new_visits, subjects
            Tables or files with the column names of the fit. No outcome is needed, and none is used.
        prob
            The interval's probability.
        interval
            "outcome": for the subject's new outcome. "mean": for the subject's own mean or risk, which is
            uncertain because both the parameters and the subject's curve are. "auto" is "outcome" for
            numeric outcomes and "mean" for risks. The table's header says which.
        horizon
            For survival, the time by which the risk of the event is wanted, on the clock of the visits.
            The default is the median follow-up.

        Returns
        -------
        pandas.DataFrame
            `estimate` (the expected outcome or the risk), `lower` and `upper`, indexed by subject, and also
            by category for a categorical outcome.
        """
        check_probability("prob", prob)
        family = self.response.family
        risk = family.predicts_risk
        if check_choice("interval", interval, ("auto", "mean") if risk else ("auto", "mean", "outcome")) == "auto":
            interval = "mean" if risk else "outcome"
        new = read_new(new_visits, subjects, self.data)
        index = new.subjects.rename(self.data.schema.subject)
        target = "a new outcome" if interval == "outcome" else "the subject's risk" if risk else "the subject's mean"
        if family.takes_followup or horizon is not None:
            if horizon is None and self.data.followup is not None:
                horizon = (self.data.landmark or 0.0) + float(np.median(self.data.followup[~np.isnan(self.response.y)]))
            values = 1 - self._survival(new, self._followup_grid(horizon), prob)[:, 0, [0, 2, 1]]
            target += f" by {horizon:g}"
        else:
            shift, samples = (
                self.response.prevalence_shift(self.prevalence),
                map(self._predictor_samples, in_chunks(new)),
            )
            values = np.concatenate([family.predict(each, prob, interval, shift) for each in samples])
        if self.response.predicted_levels:
            index = pd.MultiIndex.from_product([index, self.response.levels], names=[index.name, "category"])
        header = f"{100 * prob:g}% interval for {target}"
        if caveat := self._interval_caveat(interval):
            warn(f"The {header} is too narrow: it ignores {caveat}.")
            header += f", ignoring {caveat}"
        table = pd.DataFrame(values, index, pd.Index(["estimate", "lower", "upper"], name=header))
        table.attrs |= {"interval": interval, "horizon": horizon}
        return mark(table, self.converged)

    def predict_by_visit(self, new_visits: Any, subjects: Any = None, **options: Any) -> pd.DataFrame:
        """How each subject's prediction changes as the visits come in.

        A row, indexed by subject and time, is what `predict` gives from the visits up to that time.
        `options` are those of `predict`.
        """
        new = read_new(new_visits, subjects, self.data)
        if not new.n_visits:
            raise InputError("The table has no usable visit. Use predict() for subjects without visits.")
        subject, time = np.unique(np.column_stack([new.visit_subject, new.time]), axis=0).T
        copies = new.take(subject.astype(int))
        table = self.predict(copies.keep_visits(copies.time <= time[copies.visit_subject]), **options)
        levels = table.index.to_frame(index=False)
        levels.insert(1, self.data.schema.time, np.repeat(time, len(table) // len(time)))
        return table.set_axis(pd.MultiIndex.from_frame(levels))
