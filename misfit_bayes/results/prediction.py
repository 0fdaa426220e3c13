"""From the distribution of new subjects' linear predictors to predictions. Both estimators end here."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from misfit_bayes.curves.covariates import N_COMPLETIONS, CovariateImputer
from misfit_bayes.data.covariates import with_sources
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.followup import check_risks
from misfit_bayes.data.history import OWN_LANDMARK
from misfit_bayes.data.reading import read_new
from misfit_bayes.display import format_number
from misfit_bayes.errors import MAX_GRID, InputError, check_choice, check_probability, warn
from misfit_bayes.families.records import PredictorSamples
from misfit_bayes.numerics.hazard import incidence_steps
from misfit_bayes.numerics.rounding import as_label, between
from misfit_bayes.numerics.samples import N_SAMPLES, summarise
from misfit_bayes.results.effects import CoefficientEstimate
from misfit_bayes.results.labels import mark, outcome_label
from misfit_bayes.shapes import flat_numbers

# Samples come in mirrored pairs, and in runs that share a posterior draw. Each completion gets pairs from all over.
_COMPLETION = np.arange(N_SAMPLES) // 2 % N_COMPLETIONS


def in_chunks(data: Curves, size: int = 256) -> Iterator[Curves]:
    for first in range(0, data.n_subjects, size):
        yield data.take(np.arange(first, min(first + size, data.n_subjects)))


class Predictor(CoefficientEstimate):
    """An estimate that can predict new subjects from their visits."""

    prevalence: float | None

    @abstractmethod
    def _predictor_samples(self, new: Curves) -> PredictorSamples:
        """In the user's units, with any exposure, for subjects who have all their covariates."""

    @cached_property
    def _imputer(self) -> CovariateImputer:
        return CovariateImputer(self.data, self.response)

    def _over_completions(self, new: Curves, sample: Callable[[Curves], tuple[Any, ...]]) -> tuple[Any, ...]:
        """What `sample` gives. In its first part, (sample, subject, ...), blanks take each completion in turn."""
        if not new.lacks_covariates:
            return sample(new)
        lacking, filled = np.flatnonzero(np.isnan(new.covariates).any(axis=1)), new.plain.covariates.copy()
        few = new.take(lacking)
        completions = self._imputer.completions(few)
        filled[lacking] = completions[0]
        values, *rest = sample(with_sources(new, filled))
        for first, sources in enumerate(completions[1:], start=1):
            own = np.arange(N_SAMPLES)[first == _COMPLETION]
            values[np.ix_(own, lacking)] = sample(with_sources(few, sources))[0][own]
        return values, *rest

    def _samples(self, new: Curves) -> PredictorSamples:
        return PredictorSamples(*self._over_completions(new, self._predictor_samples))._replace(columns=new.columns)

    @abstractmethod
    def _cumulative_hazard(self, followup: np.ndarray) -> np.ndarray:
        """Samples of the cumulative baseline hazard that go with those of eta, (sample, time, cause)."""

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
        grid = np.linspace(start, stop, 51) if time is None else flat_numbers(time)
        if not 1 <= grid.size <= MAX_GRID or not between(grid, start, stop).all():
            raise InputError(
                f"Give 1 to {MAX_GRID:,} times from the landmark, {start:g}, to the end of follow-up, {stop:g}, "
                "on the clock of the visits."
            )
        return np.maximum(grid, start)

    def _free(self, name: str) -> str:
        """For a level of an index, beside the user's names for the subject and the time."""
        return f"{name}_" if name in (self.data.schema.subject, self.data.schema.time) else name

    def _cause(self, cause: Any) -> int:
        """Its position among the linear predictors."""
        if cause is None:
            return 0
        if not self.data.schema.competing:
            raise InputError("cause is for a fit with competing events. Leave it out, or read the data with competing.")
        name = as_label(cause) if isinstance(cause, float) else str(cause)
        return self.response.categories.index(check_choice("cause", name, self.response.categories))

    def _incidences(self, rates: np.ndarray, followup: np.ndarray, cause: int) -> Iterator[np.ndarray]:
        """Samples (sample, subject) at each of these times, which are in order.

        The causes' hazards are taken to keep their proportions within a piece, which holds one time or 2% of events.
        """
        assert self.data.followup is not None
        times = np.unique(np.quantile(self.data.followup[self.response.y > 0], np.linspace(0, 1, 51), method="lower"))
        at_knots, reached = self._cumulative_hazard(np.r_[0.0, times]), 0
        before, total = np.zeros(rates.shape), np.zeros(rates.shape[:2])
        for time, hazard in zip(followup, self._cumulative_hazard(followup).swapaxes(0, 1), strict=True):
            while reached < len(times) and times[reached] <= time:
                reached += 1
                after = rates * at_knots[:, None, reached]
                before, total = after, total + incidence_steps(before, after)[..., cause]
            yield total + incidence_steps(before, rates * hazard[:, None])[..., cause]

    def _over_time(self, new: Curves, grid: np.ndarray, prob: float, cause: int | None) -> np.ndarray:
        """(subject, time, 3): the cumulative incidence of a cause, or with None the chance of no event."""
        check_risks(self.data.schema)
        followup, position = np.unique(grid - (self.data.landmark or 0.0), return_inverse=True)
        if cause is not None and not self.data.schema.competing:
            return 1 - self._over_time(new, grid, prob, None)[..., [0, 2, 1]]
        hazards, pieces = self._cumulative_hazard(followup).swapaxes(0, 1), []
        for chunk in in_chunks(new, 64):
            rates = np.exp(np.minimum(self._samples(chunk).eta, 300))
            survival = (np.exp(-np.einsum("snq,sq->sn", rates, hazard)) for hazard in hazards)
            samples = survival if cause is None else self._incidences(rates, followup, cause)
            pieces.append(np.stack([summarise(each, prob) for each in samples], axis=1))
        return np.concatenate(pieces)[:, position]

    def _curves_over_time(
        self, new_visits: Any, subjects: Any, time: ArrayLike | None, prob: float, cause: int | None
    ) -> xr.Dataset:
        grid, new = self._followup_grid(time), read_new(new_visits, subjects, self.data)
        if caveat := self._interval_caveat("mean"):
            warn(f"The bands are too narrow: they ignore {caveat}.")
        values = self._over_time(new, grid, check_probability("prob", prob), cause)
        arrays = {name: (("subject", "time"), values[..., i]) for i, name in enumerate(("estimate", "lower", "upper"))}
        attributes = {"prob": prob, **({} if cause is None else {"cause": self.response.levels[1 + cause]})}
        return mark(xr.Dataset(arrays, {"subject": new.subjects.to_numpy(), "time": grid}, attributes), self.converged)

    def predict_survival(
        self, new_visits: Any, subjects: Any = None, *, time: ArrayLike | None = None, prob: float = 0.95
    ) -> xr.Dataset:
        """Survival curves of new subjects who are alive at the landmark, with bands for each one's own curve.

        `time` is on the clock of the visits. The result has `estimate`, `lower` and `upper` over subject and time.
        With competing events, it is the chance of being free of them all.
        """
        return self._curves_over_time(new_visits, subjects, time, prob, None)

    def predict_incidence(
        self, new_visits: Any, subjects: Any = None, *, time: ArrayLike | None = None, prob: float = 0.95,
        cause: str | None = None,
    ) -> xr.Dataset:  # fmt: skip
        """As `predict_survival`, but the chance of having had the event, or the competing one named as `cause`."""
        return self._curves_over_time(new_visits, subjects, time, prob, self._cause(cause))

    def predict(
        self,
        new_visits: Any,
        subjects: Any = None,
        *,
        prob: float = 0.95,
        interval: str = "auto",
        horizon: float | Sequence[float] | None = None,
        cause: str | None = None,
        landmark: float | str | None = None,
        within: float | Sequence[float] | None = None,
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
            The default is the median follow-up. A list gives a row for each.
        cause
            With competing events, the one whose cumulative incidence is wanted; by default the data's `event`.
        landmark, within
            Only for a joint fit whose hazard follows the curve, which describes them.

        Returns
        -------
        pandas.DataFrame
            `estimate` (the expected outcome or the risk), `lower` and `upper`, indexed by subject, and also
            by category for a categorical outcome, or by horizon for a list of them. Matched sets give no risks, so
            theirs is the odds over an average subject's.
        """
        check_probability("prob", prob)
        if (landmark is not None or within is not None) and not self.response.history:
            raise InputError(OWN_LANDMARK)
        family, position = self.response.family, self._cause(cause)
        risk = family.predicts_risk
        if check_choice("interval", interval, ("auto", "mean") if risk else ("auto", "mean", "outcome")) == "auto":
            interval = "mean" if risk else "outcome"
        new = read_new(new_visits, subjects, self.data)
        index = new.subjects.rename(self.data.schema.subject)
        event = outcome_label(self.data, self.response, None if cause is None else self.response.categories[position])
        target = "a new outcome" if interval == "outcome" else "the subject's mean"
        if risk:
            target = f"the subject's risk of {'each level' if self.response.predicted_levels else event}"
        if self.data.schema.matched:
            target = f"the subject's odds of {event}, over those of an average subject"
        if family.takes_followup or horizon is not None:
            if horizon is None and self.data.followup is not None:
                horizon = (self.data.landmark or 0.0) + float(np.median(self.data.followup[~np.isnan(self.response.y)]))
            times = self._followup_grid(horizon)
            values = self._over_time(new, times, prob, position).reshape(-1, 3)
            if self.data.schema.competing:
                target = f"the subject's cumulative incidence of {event}"
            if several := pd.api.types.is_list_like(horizon):
                index = pd.MultiIndex.from_product([index, times], names=[index.name, self._free("horizon")])
            target += " by each horizon" if several else f" by {format_number(times[0], 6)}"
            if len(self.data.schema.no_event) > 1 and not self.data.schema.competing:
                target += ", with other events taken as censoring"
        else:
            shift, samples = self.response.prevalence_shift(self.prevalence), map(self._samples, in_chunks(new))
            values = np.concatenate([family.predict(each, prob, interval, shift) for each in samples])
        if self.response.predicted_levels:
            names = [index.name, self._free("category")]
            index = pd.MultiIndex.from_product([index, self.response.levels], names=names)
        header = f"{100 * prob:g}% interval for {target}"
        if caveat := self._interval_caveat(interval):
            warn(f"The {header} is too narrow: it ignores {caveat}.")
            header += f", ignoring {caveat}"
        table = pd.DataFrame(values, index, pd.Index(["estimate", "lower", "upper"], name=header))
        table.attrs |= {"interval": interval, "horizon": horizon}
        table.attrs |= {} if cause is None else {"cause": self.response.categories[position]}
        return mark(table, self.converged)

    def predict_by_visit(self, new_visits: Any, subjects: Any = None, **options: Any) -> pd.DataFrame:
        """How each subject's prediction changes as the visits come in.

        A row, indexed by subject and time, is what `predict` gives from the visits up to that time.
        `options` are those of `predict`.
        """
        new = read_new(new_visits, subjects, self.data)
        if not new.n_visits:
            raise InputError("The table has no usable visit. Use predict() for subjects without visits.")
        subject, time = np.unique(np.column_stack([new.visit_subject, new.known_by]), axis=0).T
        copies = new.plain.take(subject.astype(int))
        if copies.recorded_at is not None:
            copies = replace(copies, covariates=np.where(copies.recorded_at > time[:, None], np.nan, copies.covariates))
        table = self.predict(copies.up_to(time), **options)
        levels = table.index.to_frame(index=False)
        levels.insert(1, self.data.schema.time, np.repeat(time, len(table) // len(time)))
        return table.set_axis(pd.MultiIndex.from_frame(levels))
