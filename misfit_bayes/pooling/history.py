"""Imputed curves as time-varying covariates of a Cox model, and that model pooled."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from misfit_bayes.display import Block
from misfit_bayes.errors import InputError, check_choice, warn
from misfit_bayes.pooling.imputations import Imputations
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.regression.episodes import Episodes
from misfit_bayes.results.hypothesis import HypothesisTest
from misfit_bayes.results.labels import mark, warning_unless


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HistoryImputations(Imputations):
    """`read` is what `terms` calls. It takes the imputations too, so that a copy with other curves has other terms.

    Any `model_errors` are changes in the terms.
    """

    episodes: Episodes
    read: Callable[[Imputations, int], np.ndarray]

    def terms(self, m: int) -> np.ndarray:
        """Each curve's history in each episode, (cause, episode, curve * kind). Causes differ in a learnt weight."""
        return self.read(self, m)

    def frames(self) -> Iterator[pd.DataFrame]:
        """The completed data sets, for a Cox model of your own: a row for each episode of a subject's follow-up.

        It runs from `start` to `stop`, and has the `event` at its end (0 for none, and 2 onwards for competing ones),
        the covariates, and each curve's history, on the scale of any transform.
        """
        assert self.response.history
        (subject, _, start, stop, y, _), schema, zero = self.episodes, self.data.schema, self.data.followup_start
        times = pd.DataFrame({"start": start + zero, "stop": stop + zero, "event": y.astype(int)})
        outcomes = [schema.outcome, self.data.event_column, schema.followup, self.data.entry_column]
        for m in range(self.n):
            subjects = self.completed(m).subject_table().drop(columns=outcomes, errors="ignore").iloc[subject]
            subjects = subjects.reset_index().rename(columns={name: f"{name}_subject" for name in times})
            terms = pd.DataFrame(self.terms(m)[0], columns=self.response.history.names(schema.curves)).loc[
                :, self.response.history.used.ravel()
            ]
            yield mark(pd.concat([subjects.iloc[:, :1], times, subjects.iloc[:, 1:], terms], axis=1), self.converged)


class PooledHazard(Pooled):
    """`beta` holds (predictor or group, curve, kind), and `n_components` is the number of kinds."""

    @property
    def _finding_limits(self) -> str:
        return f" {self.caution}." if self.caution else ""

    @property
    def table(self) -> pd.DataFrame:
        """The log hazard ratios of the covariates and of the curves' histories, as in `PooledEstimates.table`."""
        return mark(self.rubin.table[np.diag(self.rubin.within) > 0], self.converged, self.caution)

    def test(self, method: str = "wald", curve: str | None = None) -> HypothesisTest:
        """The pooled Wald test D1 that the curves, or this one, have no effect."""
        check_choice("method", method, ("wald",))
        names = self.data.schema.curves
        chosen = slice(None) if curve is None else names.index(check_choice("curve", curve, names))
        index = self._terms.scores.reshape(-1, len(names), self.n_components)[:, chosen].ravel()
        if not len(index := index[np.diag(self.rubin.within)[index] > 0]):
            raise InputError("With history='none' there is no effect to test.")
        for note in (notes := tuple(warning_unless(self.converged))):
            warn(note)
        return replace(self.rubin.test(index.tolist()), notes=notes)

    def _followup_grid(self, time: object) -> np.ndarray:
        raise InputError("This Cox model would need a subject's future curve to predict. Predict from the joint fit.")

    def _summary(self) -> list[Block]:
        source = self.imputations
        how = f"Rubin's rules over {source.description}, from " if source.n > 1 else ""
        return [
            f"Cox model with time-varying covariates: {how}{source.source}",
            *self.finding.splitlines(),
            *warning_unless(self.converged),
            self.response.note,
            *self._effects_summary(),
            *source.notes,
            *self.notes,
        ]
