"""A coefficient function known by its posterior draws."""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import Block
from misfit_bayes.families.response import Response
from misfit_bayes.inference.checks import bulk_ess
from misfit_bayes.numerics.basis import Basis
from misfit_bayes.results.dose_response import Interval
from misfit_bayes.results.effects import CoefficientEstimate
from misfit_bayes.shapes import Form


class DrawnBeta(CoefficientEstimate):
    """`beta_draws` is (chain, draw, predictor, curve, function)."""

    beta_draws: np.ndarray

    def functionals(self, weights: np.ndarray) -> np.ndarray:
        return np.tensordot(self.beta_draws, weights, ([3, 4], [2, 3]))

    def _functional_samples(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate(self.functionals(weights))

    def _mixed(self, weights: np.ndarray, response: Response) -> "ProjectedBeta":
        draws = np.einsum("ab,cdbik->cdaik", weights, self.beta_draws)
        return ProjectedBeta(self.data, response, self.basis, self.converged, draws, self.forms)

    def _interval(self, weights: np.ndarray, prob: float, simultaneous: bool) -> Interval:
        values = self._functional_samples(weights)
        estimate, sd = values.mean(axis=0), values.std(axis=0, ddof=1)
        if not simultaneous:
            return Interval(estimate, sd, *np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0))
        # Besag's band: the narrowest pair of order statistics between which `prob` of the draws lie wholly.
        ranks, last = values.argsort(axis=0).argsort(axis=0), len(values) - 1
        depth = np.quantile(np.minimum(ranks, last - ranks).min(axis=3), 1 - prob, axis=0, method="lower")
        index, ordered = depth[None, ..., None], np.sort(values, axis=0)
        return Interval(estimate, sd, *(np.take_along_axis(ordered, i, axis=0)[0] for i in (index, last - index)))

    def _monte_carlo(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        values = self.functionals(weights)
        with np.errstate(all="ignore"):
            return {"mcse": values.std(axis=(0, 1)) / np.sqrt(bulk_ess(values))}


@dataclass(repr=False, eq=False)
class ProjectedBeta(DrawnBeta):
    """The posterior of beta's projection on a few components, which is what a pooled regression estimates."""

    data: Curves
    response: Response
    basis: Basis
    converged: bool
    beta_draws: np.ndarray
    own_forms: tuple[Form, ...] = ()

    @property
    def forms(self) -> tuple[Form, ...]:
        return self.own_forms or super().forms

    def _summary(self) -> list[Block]:
        return ["The posterior of beta, projected on the first components", *self._effects_summary()]
