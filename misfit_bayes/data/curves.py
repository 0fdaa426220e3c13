"""The checked data that every estimator takes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data.design import Design
from misfit_bayes.data.exclusions import Exclusion, exclusions_in
from misfit_bayes.data.scales import SCALES
from misfit_bayes.data.schema import Schema, denies_its_name, event_name
from misfit_bayes.data.table import figure, from_to
from misfit_bayes.display import Block, Summarised, counted
from misfit_bayes.numerics.rounding import at_most


def _members(counts: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of rows in consecutive groups of these sizes: those of the chosen groups, and each one's position in `chosen`."""
    first, taken = np.cumsum(counts) - counts, counts[chosen]
    rows = np.repeat(first[chosen] - (np.cumsum(taken) - taken), taken) + np.arange(taken.sum())
    return rows, np.repeat(np.arange(len(taken)), taken)


@dataclass(frozen=True, repr=False, eq=False)
class Curves(Summarised):
    """Visits and outcomes, in the user's units. Made by `read_curves`.

    Attributes
    ----------
    subjects
        The subjects' labels, in an order that does not depend on the order of the rows.
    visit_subject, visit_curve, time, value
        An entry per measurement, sorted by these four in turn. The first two are positions in
        `subjects` and `schema.curves`. `value` is as it is modelled, after any transform.
    outcome
        A number per subject, NaN where it is missing: the outcome as typed if it is numeric, and
        otherwise its position in `outcome_levels`. For survival, 0 if censored, 1 for the event, and
        2 onwards for competing events.
    covariates, covariate_names
        The encoded covariates, (subject, covariate), with no intercept column. NaN where one is missing.
    domain
        The interval of time over which the curves are modelled.
    exposure
        Each subject's exposure, for counts.
    followup, landmark
        For survival, the time from `followup_start` to the event or censoring; and the landmark, if there is one.
    entry
        With delayed entry and no landmark, the time from `followup_start` to each subject's.
    notes
        Every row dropped and every recoding.
    kept
        The columns named in `keep`, (subject, column). Words are positions in their levels, and a blank is NaN.
    censored
        For each measurement, -1 if the true value is at most `value`, 1 if it is at least that, and otherwise 0.
    sources
        With a formula: its variables, encoded as the covariates would be without it. `covariates` is then its design.
    unmerged
        With `merge_within`: a row for each measurement as it was made, with the position of the average that it went
        into, and its time, value and side.
    recorded_at
        For new subjects: when each of `plain.covariates` was first recorded, if it was on a row of the visits.
    """

    subjects: pd.Index
    visit_subject: np.ndarray
    visit_curve: np.ndarray
    time: np.ndarray
    value: np.ndarray
    outcome: np.ndarray
    covariates: np.ndarray
    domain: tuple[float, float]
    covariate_names: tuple[str, ...] = ()
    outcome_levels: tuple[str, ...] | None = None
    exposure: np.ndarray | None = None
    followup: np.ndarray | None = None
    landmark: float | None = None
    schema: Schema = field(default_factory=Schema)
    notes: tuple[str, ...] = ()
    kept: np.ndarray | None = None
    censored: np.ndarray | None = None
    sources: np.ndarray | None = None
    entry: np.ndarray | None = None
    unmerged: np.ndarray | None = None
    recorded_at: np.ndarray | None = None

    @property
    def events_during_visits(self) -> bool:
        """Whether the outcome is a time to an event, without a landmark."""
        return self.followup is not None and self.landmark is None

    @property
    def followup_start(self) -> float:
        """The landmark, or else the start of the domain."""
        return self.domain[0] if self.landmark is None else self.landmark

    @property
    def entries(self) -> np.ndarray:
        """`entry`, or zeros."""
        return np.zeros(self.n_subjects) if self.entry is None else self.entry

    @property
    def n_subjects(self) -> int:
        return len(self.subjects)

    @property
    def n_visits(self) -> int:
        return len(self.time)

    @property
    def n_curves(self) -> int:
        return len(self.schema.curves)

    @property
    def visit_counts(self) -> np.ndarray:
        """Measurements per subject and curve, (subject, curve)."""
        cell = self.visit_subject * self.n_curves + self.visit_curve
        return np.bincount(cell, minlength=self.n_subjects * self.n_curves).reshape(-1, self.n_curves)

    @property
    def sides(self) -> np.ndarray:
        """`censored`, or zeros."""
        return np.zeros(self.n_visits, dtype=np.int64) if self.censored is None else self.censored

    @property
    def known_by(self) -> np.ndarray:
        """`time`; but for an average, that of the last measurement in it."""
        if self.unmerged is None:
            return self.time
        return self.unmerged[np.diff(self.unmerged[:, 0], append=self.n_visits) > 0, 1]

    @cached_property
    def designs(self) -> tuple[Design, ...]:
        """How each curve was measured. Reading finds this, and data that are made from these find their own."""
        own, length = (self.visit_curve == curve for curve in range(self.n_curves)), np.ptp(self.domain)
        return tuple(Design.of(self.visit_subject[at], self.time[at], self.value[at], length) for at in own)

    @property
    def exclusions(self) -> list[Exclusion]:
        """What reading left out, as (count, "subject" or "visit", reason in prose). Nothing is counted twice."""
        return exclusions_in(self.notes)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """`kept`, by name."""
        return {} if self.kept is None else dict(zip(self.schema.keep, self.kept.T, strict=True))

    def kept_labels(self, name: str) -> pd.Series:
        """One of `columns`, with any words as words."""
        values, levels = self.columns[name], self.schema.keep[name]
        codes = np.nan_to_num(values, nan=-1).astype(int) if levels else values
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels)) if levels else values)

    @property
    def plain(self) -> "Curves":
        """The same data without any formula, whose variables are then the covariates."""
        if self.sources is None:
            return self
        names, levels = list[str](), self.schema.levels
        for name in self.schema.covariates:
            names += [f"{name}[{level}]" for level in levels[name][1:]] if name in levels else [name]
        schema = replace(self.schema, formula=None)
        return replace(self, covariates=self.sources, covariate_names=tuple(names), sources=None, schema=schema)

    @property
    def lacks_covariates(self) -> bool:
        return bool(np.isnan(self.covariates).any())

    @cached_property
    def covariate_centre(self) -> np.ndarray:
        """The mean of each encoded covariate, where it is known."""
        return np.nanmean(self.covariates, axis=0)

    def on_users_scale(self, values: Any, curve: int) -> Any:
        """Undo any transform of this curve."""
        scale = self.schema.transforms.get(self.schema.curves[curve])
        return SCALES[scale].backward(values) if scale else values

    def curve_label(self, name: str) -> str:
        """What is modelled of a curve, as in "log(bili)"."""
        return f"{self.schema.transforms[name]}({name})" if name in self.schema.transforms else name

    @property
    def measured(self) -> np.ndarray:
        """`value` before any transform."""
        values = self.value.copy()
        for curve in range(self.n_curves):
            values[self.visit_curve == curve] = self.on_users_scale(values[self.visit_curve == curve], curve)
        return values

    def keep_visits(self, keep: np.ndarray) -> "Curves":
        """The same subjects with only the measurements that `keep` selects."""
        unmerged = self.unmerged
        if unmerged is not None:
            runs = np.arange(self.n_visits)[keep]
            rows, owner = _members(np.bincount(unmerged[:, 0].astype(int), minlength=self.n_visits), runs)
            unmerged = np.column_stack([owner, unmerged[rows, 1:]])
        return replace(
            self,
            unmerged=unmerged,
            visit_subject=self.visit_subject[keep],
            visit_curve=self.visit_curve[keep],
            time=self.time[keep],
            value=self.value[keep],
            censored=None if self.censored is None else self.censored[keep],
        )

    def averaged(self, unmerged: np.ndarray) -> "Curves":
        """With each visit as the average of these rows of `unmerged`; and without those that have none.

        An average is censored if most of its values are, on one side. Otherwise it is nearer to a measurement.
        """
        runs, run, counts = np.unique(unmerged[:, 0].astype(int), return_inverse=True, return_counts=True)
        time, value, side = (np.bincount(run, each) / counts for each in unmerged[:, 1:].T)
        kept = self.keep_visits(runs)
        whole = counts == (1 if kept.unmerged is None else np.bincount(kept.unmerged[:, 0].astype(int)))
        return replace(
            kept,
            time=np.where(whole, kept.time, np.clip(time, *self.domain)),
            value=np.where(whole, kept.value, value),
            censored=None if kept.censored is None else np.where(whole, kept.censored, np.rint(side).astype(np.int64)),
            unmerged=np.column_stack([run, unmerged[:, 1:]]),
        )

    def up_to(self, times: np.ndarray | float) -> "Curves":
        """What had been measured by each subject's time. No later value stays behind in an average."""
        ends, length = np.broadcast_to(times, self.n_subjects)[self.visit_subject], np.ptp(self.domain)
        if self.unmerged is None:
            return self.keep_visits(at_most(self.time, ends, length))
        return self.averaged(self.unmerged[at_most(self.unmerged[:, 1], ends[self.unmerged[:, 0].astype(int)], length)])

    def take(self, positions: np.ndarray) -> "Curves":
        """The subjects at these positions, in this order. Positions may repeat."""
        visits, owner = _members(self.visit_counts.sum(axis=1), positions)
        return replace(
            self.keep_visits(visits),
            subjects=self.subjects[positions],
            visit_subject=owner,
            outcome=self.outcome[positions],
            covariates=self.covariates[positions],
            exposure=None if self.exposure is None else self.exposure[positions],
            followup=None if self.followup is None else self.followup[positions],
            kept=None if self.kept is None else self.kept[positions],
            sources=None if self.sources is None else self.sources[positions],
            entry=None if self.entry is None else self.entry[positions],
            recorded_at=None if self.recorded_at is None else self.recorded_at[positions],
        )

    def to_frame(self) -> pd.DataFrame:
        """A row per measurement, before any transform, with the subject's outcome and encoded covariates.

        If any value is censored, a column `censored` says on which side, as the attribute does.
        """
        schema, at, value = self.schema, self.visit_subject, self.measured
        table = pd.DataFrame({schema.subject: self.subjects[at], schema.time: self.time})
        if schema.curve:
            table[schema.curve] = np.array(schema.curves)[self.visit_curve]
        for curve, name in enumerate(schema.values):
            table[name] = value if schema.curve else np.where(self.visit_curve == curve, value, np.nan)
        if self.sides.any():
            table.insert(table.shape[1], "censored", self.sides, allow_duplicates=True)
        subjects = self.subject_table().rename(columns={name: f"{name}_subject" for name in table})
        return pd.concat([table, subjects.iloc[at].reset_index(drop=True)], axis=1)

    @property
    def event_column(self) -> str:
        """The column of `subject_table` that is 1 for the event: the outcome's own, unless that says the opposite."""
        name, levels = self.schema.outcome, self.outcome_levels
        return event_name(name, levels) if levels and len(levels) == 2 and denies_its_name(name, levels) else name

    @property
    def entry_column(self) -> str:
        """The column of `subject_table` with the entry. A covariate of that name may be on another clock."""
        return f"{self.schema.entry}{'_entry' * (self.schema.entry in self.schema.covariates)}"

    def _outcome_columns(self) -> dict[str, Any]:
        name, y, levels = self.schema.outcome, self.outcome, self.outcome_levels
        if levels and len(levels) > 2:
            return {name: pd.Categorical.from_codes(np.nan_to_num(y, nan=-1).astype(int), pd.Index(levels))}
        return {name: 1 - y} | {self.event_column: y}

    def subject_table(self) -> pd.DataFrame:
        """The outcome and the encoded covariates, indexed by subject. Follow-up is on the visits' clock.

        An outcome of two words, or with a named event, is 1 for the event and otherwise 0; but one such as `alive`
        keeps its meaning, and the event then has a column of its own, "alive = 0". An outcome of more words keeps them.
        """
        columns = self._outcome_columns()
        for each in (self.plain, self):
            columns |= zip(each.covariate_names, each.covariates.T, strict=True)
        if self.exposure is not None:
            columns[str(self.schema.exposure)] = self.exposure
        for name, times in ((self.schema.entry, self.entry), (self.schema.followup, self.followup)):
            if times is not None:
                columns[self.entry_column if times is self.entry else str(name)] = times + self.followup_start
        columns |= {name: self.kept_labels(name).array for name in self.columns if name not in columns}
        return pd.DataFrame(columns, index=self.subjects.rename(self.schema.subject))

    def _describe_outcome(self) -> str:
        known = self.outcome[~np.isnan(self.outcome)]
        values, counts = np.unique(known, return_counts=True)
        if self.outcome_levels is None and len(values) > 2:
            mean, sd = figure(known.mean(), 4), figure(known.std(ddof=1), 4)
            return f"mean {mean}, sd {sd}, from {from_to(values[0], values[-1])}"
        names = [self.outcome_levels[int(v)] if self.outcome_levels else figure(v) for v in values]
        return ", ".join(f"{name!r} for {count:,}" for name, count in zip(names, counts, strict=True))

    def _summary(self) -> list[Block]:
        rows = []
        for curve, (name, counts) in enumerate(zip(self.schema.curves, self.visit_counts.T, strict=True)):
            mine = self.visit_curve == curve
            if mine.any():
                times, values = np.unique(self.time[mine]), self.on_users_scale(self.value[mine], curve)
                rows.append(
                    {
                        "curve": name,
                        "visits": len(values),
                        "per subject": f"{counts.min()} to {counts.max()}, median {figure(np.median(counts))}",
                        "times": f"{from_to(times[0], times[-1])}",
                        "widest gap": figure(np.diff(times).max(initial=0), 3),
                        "values": f"{from_to(values.min(), values.max())}, mean {figure(values.mean(), 4)}",
                    }
                )
        start, stop = self.domain
        covariates = self.schema.formula.text if self.schema.formula else ", ".join(self.schema.covariates)
        return [
            f"{counted(self.n_subjects, 'subject')} and {counted(self.n_visits, 'visit')}, with {self.schema.time!r} "
            f"from {from_to(start, stop, 6)}",
            pd.DataFrame(rows),
            f"Outcome {self.schema.outcome!r}: {self._describe_outcome()}.",
            *([f"Covariates: {covariates}."] if covariates else []),
            *self.notes,
        ]
