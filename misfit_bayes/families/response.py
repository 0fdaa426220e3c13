"""The outcome, checked and coded for one family."""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.data.bends import Bent
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.groups import Groups
from misfit_bayes.data.history import History
from misfit_bayes.families.base import Family


@dataclass(frozen=True, eq=False)
class Response:
    """An outcome ready to model.

    `y` is NaN where the outcome is missing, and a position in `levels` if there are any. The first of `levels` is the
    reference, so a binary outcome's event is the second. `note` says which family is used, why, and what the event is.
    `groups` have a beta each, and the effects in `bent` may bend. `history` is None unless the hazard follows the
    curves.
    """

    family: Family
    y: np.ndarray
    levels: tuple[str, ...] = ()
    note: str = ""
    groups: Groups | None = None
    bent: tuple[Bent, ...] = ()
    history: History | None = None

    @property
    def categories(self) -> tuple[str, ...]:
        """The levels that have a linear predictor each; none if there is just one predictor."""
        return self.levels[1:] if self.family.predictor_per_level else ()

    @property
    def predicted_levels(self) -> tuple[str, ...]:
        """The levels that have a row each in predictions; none if a subject has just one row."""
        return self.levels if self.family.predicts_levels else ()

    @property
    def n_predictors(self) -> int:
        return len(self.categories) or 1

    @property
    def group_names(self) -> tuple[str, ...]:
        return self.groups.names if self.groups else ()

    @property
    def n_betas(self) -> int:
        """One for each group, or else for each linear predictor."""
        return len(self.group_names) or self.n_predictors

    def group_of(self, data: Curves) -> np.ndarray:
        """Each subject's position in `group_names`, or zero."""
        return self.groups.index(data) if self.groups else np.zeros(data.n_subjects, dtype=np.int64)

    def by_group(self, columns: np.ndarray, data: Curves) -> np.ndarray:
        """From (subject, column) to a copy of the columns for each group, which is zero outside that group."""
        members = np.eye(len(self.group_names) or 1)[self.group_of(data)]
        return (members[:, :, None] * columns[:, None]).reshape(len(columns), members.shape[1] * columns.shape[1])

    @property
    def event(self) -> int:
        """The position in `levels` that a risk is of, unless another is asked for."""
        return len(self.levels) - 1 if self.predicted_levels else 1

    @property
    def indicators(self) -> np.ndarray:
        """(subject, level past the first), or the outcome itself as one column. NaN where it is missing."""
        y = self.y[:, None]
        return np.where(np.isnan(y), np.nan, y == np.arange(1, len(self.levels))) if self.levels else y

    def imputation_terms(self, data: Curves) -> np.ndarray:
        """What a regression that imputes a covariate should know of the outcome, (subject, term)."""
        return np.hstack([self.indicators, self.family.imputation_terms(data, self.y)])

    def prevalence_shift(self, prevalence: float | None) -> float:
        """What to add to a case-control sample's log odds to get those of a population with this prevalence."""
        return 0.0 if prevalence is None else self.family.prevalence_shift(self.y, prevalence)
