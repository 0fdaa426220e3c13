"""The checked data that every estimator takes."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from misfit_bayes.display import Block, Summarised


@dataclass(frozen=True)
class Schema:
    """The user's column names, and all else needed to read new subjects as these were read."""

    subject: str = "subject"
    time: str = "time"
    outcome: str = "outcome"
    curves: tuple[str, ...] = ("value",)
    several_curves: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class Curves(Summarised):
    """Visits and outcomes, in the user's units. Made by `read_curves`.

    Attributes
    ----------
    subjects
        The subjects' labels, in an order that does not depend on the order of the rows.
    visit_subject, visit_curve, time, value
        An entry per measurement, sorted by these four in turn. The first two are positions in
        `subjects` and `schema.curves`.
    outcome
        A number per subject, NaN where it is missing: the outcome as typed if it is numeric, and
        otherwise its position in `outcome_levels`. For survival, 1 for an event and 0 if censored.
    covariates, covariate_names
        The encoded covariates, (subject, covariate), with no intercept column.
    domain
        The interval of time over which the curves are modelled.
    exposure
        Each subject's exposure, for counts.
    followup, landmark
        For survival, the time from the landmark to the event or censoring.
    notes
        Every row dropped and every recoding.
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

    def keep_visits(self, keep: np.ndarray) -> "Curves":
        """The same subjects with only the measurements that `keep` selects."""
        return replace(
            self,
            visit_subject=self.visit_subject[keep],
            visit_curve=self.visit_curve[keep],
            time=self.time[keep],
            value=self.value[keep],
        )

    def take(self, positions: np.ndarray) -> "Curves":
        """The subjects at these positions, in this order. Positions may repeat."""
        counts = self.visit_counts.sum(axis=1)
        first, taken = np.cumsum(counts) - counts, counts[positions]
        visits = np.repeat(first[positions] - (np.cumsum(taken) - taken), taken) + np.arange(taken.sum())
        return replace(
            self.keep_visits(visits),
            subjects=self.subjects[positions],
            visit_subject=np.repeat(np.arange(len(taken)), taken),
            outcome=self.outcome[positions],
            covariates=self.covariates[positions],
            exposure=None if self.exposure is None else self.exposure[positions],
            followup=None if self.followup is None else self.followup[positions],
        )

    def _summary(self) -> list[Block]:
        return [f"{self.n_subjects:,} subjects, {self.n_visits:,} visits", *self.notes]
