"""Cox models, one for each cause."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.numerics.cox import Cox
from misfit_bayes.regression.base import Outcome, Regression

_TIES_NOTE = (
    "Many events share their times, so times are fitted as grouped: each event lies in the interval that ends at its "
    "recorded time. Risks between those times are interpolated."
)


class CoxRegression(Outcome):
    has_intercept = False

    @cached_property
    def by_cause(self) -> list[Cox]:
        """A model for each cause, in which any others censor."""
        causes = range(1, self.n_predictors + 1)
        return [Cox(self.followup, self.y == cause, (self.y > 0) & (self.y != cause), self.entry) for cause in causes]

    @property
    def sample_size(self) -> float:
        return int(np.count_nonzero(self.y == 1))

    @property
    def notes(self) -> list[str]:
        return [_TIES_NOTE] if any(cox.grouped for cox in self.by_cause) else []

    def residuals(self, design: np.ndarray, coefficients: np.ndarray, dispersion: float) -> np.ndarray:
        coefficients = np.broadcast_to(coefficients, (self.n_predictors, design.shape[1]))
        parts = [cox.residuals(design @ own) for cox, own in zip(self.by_cause, coefficients, strict=True)]
        return np.column_stack(parts)

    def working(self, eta: np.ndarray, error: np.ndarray, inflation: float) -> tuple[np.ndarray, np.ndarray, float]:
        return self.by_cause[0].residuals(eta), self.by_cause[0].weights(eta), 1.0

    def derivatives(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float = 1.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        parts = [cox.derivatives(design, own) for cox, own in zip(self.by_cause, coefficients, strict=True)]
        values, scores, informations = zip(*parts, strict=True)
        return sum(values), np.concatenate(scores), block_diag(*informations)

    def baseline(self, design: np.ndarray, fit: Regression) -> np.ndarray:
        """Those of the causes, side by side."""
        return np.hstack([cox.baseline(design @ own) for cox, own in zip(self.by_cause, fit.coefficients, strict=True)])
