"""What a fit holds: all that its ArviZ groups and its file are made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from misfit_bayes.data.curves import Curves
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.numerics.basis import Basis
from misfit_bayes.results.labels import NOT_CONVERGED
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.history import HistoryScores
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.scaling import Scaling
from misfit_bayes.standard.scores import Scores
from misfit_bayes.standard.settings import Settings
from misfit_bayes.standard.units import Units


@dataclass(repr=False, eq=False)
class Posterior[Model: Settings]:
    """The state of a `JointFit`, which describes each part."""

    model: Model
    data: Curves
    scaling: Scaling
    draws: Draws
    idata: xr.DataTree
    sampler: dict[str, Any]
    notes: tuple[str, ...]
    checks: Diagnostics
    components_by_curve: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        self.response, self.prevalence = self.model.response(self.data), self.model.prevalence
        self.converged = self.checks.converged
        self.units = Units(self.data, self.response, self.scaling, self.model, self.components_by_curve)
        self.basis: Basis = self.units.basis
        beta = self.units.beta(self.draws)
        self.beta_draws = beta.reshape(self.sampler["chains"], -1, *beta.shape[1:])

    @property
    def n_components(self) -> int:
        return self.draws.loadings.shape[2]

    @property
    def changed(self) -> bool:
        """Whether the user changed the PyMC model. Only a `change` function can be applied again."""
        return bool(self.sampler.get("changed"))

    @property
    def lacks_change(self) -> bool:
        """Whether a refit would lose that change."""
        return self.changed and self.model.change is None

    @cached_property
    def problem(self) -> Problem:
        return Problem.of(self.data, self.response, self.scaling, self.model.n_basis)

    def scores(self, draws: Draws, problem: Problem | None = None) -> Scores:
        noise_df = self.model.priors.noise_df if self.model.noise == "student_t" else None
        return (HistoryScores if self.response.history else Scores)(problem or self.problem, draws, noise_df)


def make_idata(units: Units, posterior: xr.Dataset, statistics: xr.Dataset, converged: bool) -> xr.DataTree:
    """The groups that every fit has."""
    from misfit_bayes import __version__

    posterior.attrs = {"inference_library": "misfit_bayes", "inference_library_version": __version__}
    if not converged:
        posterior.attrs["warning"] = NOT_CONVERGED
    known = ~np.isnan(units.response.y)
    outcome = units.response.y[known]
    observed = xr.Dataset(
        {
            "outcome": ("subject", outcome.astype(int) if units.response.family.discrete else outcome),
            "visits": ("visit", units.data.value),
        },
        {"subject": units.data.subjects.to_numpy()[known], "visit": np.arange(units.data.n_visits)},
    )
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics, "observed_data": observed})
