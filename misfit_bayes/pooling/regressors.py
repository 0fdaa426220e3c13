"""The columns of a pooled regression, and where their coefficients lie."""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.pooling.imputations import Imputations


@dataclass(frozen=True, eq=False)
class Regressors:
    """For each linear predictor: any intercept, the centred covariates, and each group's first scores of each curve."""

    source: Imputations
    n_components: int
    has_intercept: bool

    def columns(self, data: Curves, scores: np.ndarray) -> np.ndarray:
        """All but the intercept, for subjects who have all their covariates."""
        centred = data.covariates - self.source.data.covariate_centre
        return np.hstack([centred, self.source.response.by_group(scores, data)])

    @property
    def _curve_names(self) -> list[str]:
        groups = [f"{name}: " for name in self.source.response.group_names] or [""]
        return [group + name for group in groups for name in self.source.score_names(self.n_components)]

    @property
    def n_of_curves(self) -> int:
        return len(self._curve_names)

    @property
    def names(self) -> tuple[str, ...]:
        names = [*["intercept"] * self.has_intercept, *self.source.data.covariate_names, *self._curve_names]
        levels = [f"{level}: " for level in self.source.response.categories] or [""]
        return tuple(level + name for level in levels for name in names)

    @property
    def positions(self) -> np.ndarray:
        """Among `names`, (predictor, term)."""
        return np.arange(len(self.names)).reshape(self.source.response.n_predictors, -1)

    @property
    def covariates(self) -> np.ndarray:
        """(predictor, covariate)."""
        return self.positions[:, int(self.has_intercept) :][:, : len(self.source.data.covariate_names)]

    @property
    def scores(self) -> np.ndarray:
        """(predictor or group, score)."""
        later = self.positions[:, self.has_intercept + len(self.source.data.covariate_names) :]
        return later.reshape(self.source.response.n_betas, self.n_components * self.source.data.n_curves)
