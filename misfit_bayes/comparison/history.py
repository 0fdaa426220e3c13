"""Where events happen during the visits: the posterior, and three Cox models with time-varying covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from misfit_bayes.comparison.result import Comparison
from misfit_bayes.data.history import NEEDS_LANDMARK
from misfit_bayes.display import Block
from misfit_bayes.errors import InputError
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.results.effects import CoefficientEstimate
from misfit_bayes.results.labels import mark
from misfit_bayes.results.steps import in_steps, measure, printed
from misfit_bayes.results.summary import step_words, summary_key

_KEY = (
    "Pooled: a Cox model on the posterior's curves. Two-stage: on curves predicted from the earlier visits alone. Last "
    "value: on the last measurement, whose noise and age tend to pull the effect towards none."
)


@dataclass(frozen=True, repr=False, eq=False)
class HistoryComparison(Comparison):
    last_value: Pooled

    @cached_property
    def estimates(self) -> dict[str, CoefficientEstimate]:
        """By the names in the `method` column of `table`."""
        return {
            "posterior": self.fit,
            "pooled": self.pooled,
            "two-stage": self.two_stage,
            "last value": self.last_value,
        }

    @cached_property
    def cautions(self) -> list[str]:
        """What to say if the last value has a clearly stronger effect than the value, which no noise explains.

        The two-stage estimate's first stage ignores drop-out, so it is no check on the joint model.
        """
        assert self.fit.response.history
        if self.fit.response.history.kinds != ("value",):
            return []
        joint, last = self.fit.effects(), self.last_value.effects()
        if not (last["estimate"].abs() - joint["estimate"].abs() > 2 * np.maximum(last["sd"], joint["sd"])).any():
            return []
        return [
            "The last value has a stronger effect than the joint model finds, so that model may misfit. The likely "
            "causes are outlying or skewed values, for which try noise='student_t' or a transform; or visits that "
            "are made when the event is near."
        ]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method and each effect. The last value has the effect of the value alone."""
        parts = {name: estimate.effects() for name, estimate in self.estimates.items()}
        table = pd.concat(parts, names=["method"]).reset_index("method").reset_index(drop=True)
        return mark(table, self.fit.converged)

    def coefficient(self, time: ArrayLike | None = None, prob: float = 0.95, band: str = "pointwise") -> xr.Dataset:
        raise InputError(f"Cox models of a curve's history have no beta(t) to compare; see table. {NEEDS_LANDMARK}")

    def _side_by_side(self) -> pd.DataFrame:
        table = self.table[self.table["sd"] > 0].rename_axis(columns=None)
        shown = table.filter(["category", "group", "curve"]).assign(comparison=step_words(table, self.fit.data))
        cells = shown.assign(method=table["method"], cell=printed(in_steps(table, self.fit.data, self.fit.response)))
        wide = cells.pivot_table("cell", list(shown), "method", "first", fill_value="", sort=False)
        return wide.rename_axis(columns=None).reset_index()

    def _summary(self) -> list[Block]:
        fit, estimated = self.fit, self.table[self.table["sd"] > 0]
        others = {"Pooled": self.pooled, "Two-stage": self.two_stage, "Last value": self.last_value}
        notes = {
            note: name for name, each in reversed(others.items()) for note in (*each.imputations.notes, *each.notes)
        }
        pooled = estimated[estimated["method"] == "pooled"]
        numbers: list[Block] = [
            self._side_by_side(),
            f"Each is the {measure(fit.response)}, with its 95% interval. {summary_key(fit.response)} {_KEY}",
            f"Pooled over {self.pooled.imputations.n} imputations: up to {pooled['fmi'].max():.0%} of the information "
            f"is missing, and the Monte Carlo error is at most {(pooled['mcse'] / pooled['sd']).max():.0%} of a "
            "standard error.",
        ] if len(pooled) else []  # fmt: skip
        return [
            f"Joint model against Cox models: {fit.data.n_subjects:,} subjects, {fit.data.n_visits:,} visits",
            *fit.finding.splitlines(),
            *fit.failed_assumptions,
            fit.checks.verdict,
            *fit.checks.advice,
            *numbers,
            *self.cautions,
            *fit.differences_summary(),
            *fit.association._summary(),
            *fit.notes,
            *(f"{name}: {note}" for note, name in notes.items() if note not in fit.notes),
            *fit.data.notes,
        ]
