"""The columns of a pooled regression, and where their coefficients lie."""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.numerics.bends import bend_basis, expected_basis
from misfit_bayes.pooling.imputations import Imputations

POOLED_BENDS = 3  # Without a prior, more functions would rest on a few subjects in the tails.


@dataclass(frozen=True, eq=False)
class Regressors:
    """For each linear predictor: any intercept; the centred covariates; each group's first scores of each curve; and
    each group's first functions of any bends."""

    source: Imputations
    n_components: int
    has_intercept: bool

    def bend_columns(self, doses: np.ndarray, sd: np.ndarray | None = None) -> np.ndarray:
        """From standardised quantities (..., effect), or their means and sds, to (..., effect * function)."""
        functions = bend_basis(doses) if sd is None else expected_basis(doses, sd)
        return functions[..., :POOLED_BENDS].reshape(*doses.shape[:-1], doses.shape[-1] * POOLED_BENDS)

    def of_imputation(self, m: int, curves: np.ndarray) -> np.ndarray:
        """Those `bend_columns`, for curve coefficients (subject, curve * function)."""
        if not (bends := self.source.bends):
            return curves[:, :0]
        return self.bend_columns(bends.standardised(curves), self.source.bend_sd(m) if self.source.bend_sd else None)

    def columns(self, data: Curves, scores: np.ndarray, bends: np.ndarray) -> np.ndarray:
        """All but the intercept, for subjects who have all their covariates."""
        centred, response = data.covariates - self.source.data.covariate_centre, self.source.response
        return np.hstack([centred, response.by_group(scores, data), response.by_group(bends, data)])

    @property
    def _curve_names(self) -> list[str]:
        source, groups = self.source, [f"{name}: " for name in self.source.response.group_names] or [""]
        bent = [f"{source.data.schema.curves[curve]} {kind}" for curve, kind in source.response.bent if source.bends]
        bends = [f"{name} bend_{number + 1}" for name in bent for number in range(POOLED_BENDS)]
        history = source.response.history
        scores = history.names(source.data.schema.curves) if history else source.score_names(self.n_components)
        return [group + name for names in (scores, bends) for group in groups for name in names]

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
        return self._of_curves[0]

    @property
    def first_scores(self) -> np.ndarray:
        """Each group's of each curve, which is mostly its level."""
        return self.scores[:, :: max(self.n_components, 1)].ravel()

    @property
    def bends(self) -> np.ndarray:
        """(group, effect * function)."""
        return self._of_curves[1]

    @property
    def _of_curves(self) -> list[np.ndarray]:
        data, response = self.source.data, self.source.response
        later = self.positions[:, self.has_intercept + len(data.covariate_names) :]
        parts = np.split(later, [response.n_betas // response.n_predictors * self.n_components * data.n_curves], axis=1)
        return [part.reshape(response.n_betas, part.size // response.n_betas) for part in parts]
