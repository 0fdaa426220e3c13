"""What all scenarios share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.sampling import Sampling
from misfit_bayes.pooling.imputations import Imputations
from misfit_bayes.pooling.pool import pool
from misfit_bayes.pooling.pooled import Pooled


class CannotRun(Exception):
    """A scenario does not apply to this fit. The message ends a sentence on why."""


@dataclass(eq=False)
class Context:
    """The base fit, and the means to vary it. Scenarios that impute share random numbers with `pooled`."""

    fit: JointFit
    sampling: Sampling
    n_imputations: int
    n_components: float

    @property
    def seed(self) -> int:
        return self.sampling.seed

    @cached_property
    def imputations(self) -> Imputations:
        if not self.fit.response.family.built_in:
            raise CannotRun("it pools regressions, and an outcome given as a function has none")
        return self.fit.impute(self.n_imputations, self.seed)

    @cached_property
    def pooled(self) -> Pooled:
        return pool(self.imputations, n_components=self.n_components)

    def refit(self, data: Curves | None = None, **settings: Any) -> JointFit:
        """With these changes to the base model. Its components and trends are not chosen again.

        Unless the user chose the draws or the chains, it has draws enough for its effects and its noise. They come from
        two chains: in more and shorter ones, R-hat would often fail by chance.
        """
        if self.fit.lacks_change:
            raise CannotRun("a refit can't carry your changes to the PyMC model over, unless they are given as change=")
        if not self.fit.response.family.can_compute:
            raise CannotRun("a refit needs the family's function, which mb.load takes as family=")
        fit = self.fit
        model = replace(fit.model, **{"n_components": fit.components_by_curve or fit.n_components} | settings)
        is_default = (self.sampling.draws, self.sampling.chains) == (None, Sampling.chains)
        sampling = replace(self.sampling, chains=2 if is_default else self.sampling.chains, brief=True)
        # Where the base fit knew its noise, it sought no shape for it.
        like = fit.scaling if data is None and fit.model.noise_sd in (None, model.noise_sd) else None
        return model._fit(data or fit.data, sampling, ground=model._groundwork(data or fit.data, like))

    def __getstate__(self) -> dict[str, Any]:
        """Imputations hold closures; a worker draws its own, identically."""
        return {name: value for name, value in vars(self).items() if name not in ("imputations", "pooled")}


@dataclass(frozen=True, eq=False)
class Finding:
    """A scenario's `effects` table, and what it is to be held against: the "posterior" or the "pooled" base.

    `misfit` says that the data themselves speak against the base model, and `evidence` says how. A finding that
    is `what_if` departs from the base on purpose, so its moving is no fault.
    """

    kind: str
    scenario: str
    effects: pd.DataFrame | None
    reference: str = "posterior"
    converged: bool = True
    what_if: bool = False
    misfit: bool = False
    evidence: str = ""
    delta: float = float("nan")
    tipping_points: list[dict[str, Any]] = field(default_factory=list)


class Scenario(ABC):
    @property
    def title(self) -> str:
        """For saying that it could not run."""
        return type(self).__name__

    @property
    def is_slow(self) -> bool:
        """Slow scenarios start first, so that none is left to run alone at the end."""
        return False

    @abstractmethod
    def run(self, context: Context) -> list[Finding]: ...
