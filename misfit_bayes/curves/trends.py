"""The trend of each curve in a data set, and the values without it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import format_number
from misfit_bayes.errors import InputError
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import Basis, NaturalSpline
from misfit_bayes.numerics.trend import Trend, fit_trend


def at_visits(splines: Sequence[NaturalSpline], data: Curves) -> np.ndarray:
    """Each curve's spline at that curve's visits."""
    values = np.empty(data.n_visits)
    for curve, spline in enumerate(splines):
        mine = data.visit_curve == curve
        values[mine] = spline(data.time[mine])
    return values


def standardised(columns: np.ndarray) -> np.ndarray:
    """With zero for what is missing or constant."""
    sd = np.nanstd(columns, axis=0)
    return np.nan_to_num((columns - np.nanmean(columns, axis=0)) / np.where(sd > 0, sd, 1))


@dataclass(frozen=True, eq=False)
class Trends:
    """A `Trend` for each curve, in the user's units."""

    by_curve: tuple[Trend, ...]

    @classmethod
    def of(cls, data: Curves, response: Response | None = None) -> "Trends":
        """Blind to the outcome, unless it is given."""
        known = data.covariates if response is None else np.hstack([data.covariates, response.indicators])
        terms, trends = standardised(known), []
        for curve, name in enumerate(data.schema.curves):
            mine = data.visit_curve == curve
            if not mine.any():
                raise InputError(f"{name!r} has no values among these subjects. Leave the curve out.")
            time, value = data.time[mine], data.value[mine]
            trends.append(fit_trend(data.visit_subject[mine], time, value, data.domain, terms))
            if (value - trends[-1].close(time)).std() < 1e-7 * value.std():
                raise InputError(
                    f"{name!r} depends on {data.schema.time!r} alone, so subjects don't differ in it. "
                    "Check the column, or leave the curve out."
                )
        return cls(tuple(trends))

    def __call__(self, time: np.ndarray) -> np.ndarray:
        """The splines that are shown, (curve, time)."""
        return np.array([trend.shown(time) for trend in self.by_curve])

    def at_visits(self, data: Curves) -> np.ndarray:
        """The close splines, at each visit."""
        return at_visits([trend.close for trend in self.by_curve], data)

    def for_new_subjects(self) -> "Trends":
        """New visits lose the smooth splines: away from the fitted visits, the close ones are mostly noise."""
        return Trends(tuple(replace(trend, close=trend.smooth) for trend in self.by_curve))

    def cautions(self, data: Curves) -> list[str]:
        return [
            f"Subjects who differ in their outcome or a covariate were seen at different times, so the mean curve of "
            f"{name!r} is hard to tell from a difference between them. Effects rest on its smoothness; check them on "
            "the times that all groups share."
            for name, trend in zip(data.schema.curves, self.by_curve, strict=True)
            if trend.entanglement > 5
        ]

    def notes(self, data: Curves) -> list[str]:
        return [
            f"The mean of {name!r} has a cycle, with a period of {format_number(trend.period)} in "
            f"{data.schema.time!r}. It is taken to go on unchanged through any gap between the visits."
            for name, trend in zip(data.schema.curves, self.by_curve, strict=True)
            if trend.period
        ]

    def coefficients(self, basis: Basis) -> np.ndarray:
        """Of the projections on the basis, (curve, function)."""
        nodes, weights = basis.quadrature()
        return (self(nodes) * weights) @ basis(nodes)

    def remainder(self, basis: Basis, time: np.ndarray) -> np.ndarray:
        """What those projections leave out, (curve, time). It is orthogonal to every beta."""
        return self(time) - self.coefficients(basis) @ basis(time).T
