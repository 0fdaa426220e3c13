"""Completed data sets, from either estimator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.response import Response
from misfit_bayes.display import Block, Summarised
from misfit_bayes.numerics.basis import Basis


@dataclass(frozen=True, repr=False, eq=False)
class Imputations(Summarised):
    """Imputed curves. Each is drawn again, identically, when it is needed, so none is stored.

    Attributes
    ----------
    n
        The number of imputations.
    draw
        Maps 0 ... n - 1 to that imputation's curves, as coefficients (subject, curve, function) on `basis`.
    mean
        The mean curves, (curve, function).
    components, eigenvalues
        The common components of each curve, on which every imputation is scored:
        (curve, function, component), orthonormal, and (curve, component).
    source
        Which estimator made them.
    prevalence
        The population's event rate, for a case-control sample.
    """

    data: Curves
    response: Response
    basis: Basis
    n: int
    draw: Callable[[int], np.ndarray]
    mean: np.ndarray
    components: np.ndarray
    eigenvalues: np.ndarray
    source: str
    converged: bool = True
    prevalence: float | None = None
    notes: tuple[str, ...] = ()

    def _summary(self) -> list[Block]:
        return [f"{self.n} imputations from {self.source}", *self.notes]
