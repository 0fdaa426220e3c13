"""The conditional logit."""

from dataclasses import dataclass, field

import numpy as np

from misfit_bayes.numerics.clusters import Clusters
from misfit_bayes.regression.base import Outcome


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionalLogit(Outcome):
    clusters: Clusters = field()

    has_intercept = False

    @property
    def sample_size(self) -> float:
        return len(self.y) - self.y.sum()

    def residuals(self, design: np.ndarray, coefficients: np.ndarray, dispersion: float) -> np.ndarray:
        return (self.y - self.clusters.shares(design @ coefficients[0]))[:, None]

    def derivatives(
        self, design: np.ndarray, coefficients: np.ndarray, dispersion: float = 1.0
    ) -> tuple[float, np.ndarray, np.ndarray]:
        chances = self.clusters.shares(design @ coefficients[0])
        centred = design - self.clusters.total(design * chances[:, None])[self.clusters.index]
        return self.y @ np.log(chances + 1e-300), self.y @ centred, (centred.T * chances) @ centred
