"""Simulation-based calibration: the truth's rank among the draws is uniform if sampling is right."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.progress import Progress

from misfit_bayes.curves.trends import Trends
from misfit_bayes.engine.flags import using_pytensor
from misfit_bayes.families.registry import code_response
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.inference.nuts import Machines
from misfit_bayes.inference.prepare import make_inputs
from misfit_bayes.inference.rounds import Run
from misfit_bayes.inference.start import fit_start
from misfit_bayes.inference.target import Target
from misfit_bayes.joint.groups import simulate
from misfit_bayes.model.inputs import Inputs
from misfit_bayes.numerics.basis import NaturalSpline, SplineBasis
from misfit_bayes.numerics.trend import Trend
from misfit_bayes.parallel import stream
from misfit_bayes.priors import Priors
from misfit_bayes.simulation import designs
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.scaling import Scaling
from misfit_bayes.standard.scores import Scores
from misfit_bayes.standard.settings import Settings
from misfit_bayes.standard.units import Units

_RANKS, _BINS, _COMPONENTS = 100, 10, 4


def _quantities(draws: Draws) -> dict[str, np.ndarray]:
    beta = draws.beta[:, 0] @ SplineBasis()(np.array([0.1, 0.5, 0.9])).T
    return {
        "beta(0.1)": beta[:, 0],
        "beta(0.5)": beta[:, 1],
        "beta(0.9)": beta[:, 2],
        "level": draws.beta[:, 0, 0],
        "noise": draws.noise_sd[:, 0],
    }


def ranks(seed: int, family: str) -> dict[str, float]:
    """One replicate, on the standardised scale: scaling by the simulated data would make the prior depend on them."""
    from misfit_bayes.model.model import draw_prior

    rng, priors = stream(seed, 1), Priors()
    data = designs.glm(family, 100, 4, random_seed=seed).data
    response = code_response(data, family)
    zero = NaturalSpline.constant(data.domain, 0.0)
    plain: dict[str, Any] = {"trends": Trends((Trend(zero, zero, np.zeros((2, 2))),)), "noise_shapes": (zero,)}
    scaling = Scaling.of(data, response, Settings())
    scaling = replace(scaling, outcome=replace(scaling.outcome, baseline_level=np.zeros(1)), **plain)
    problem = Problem.of(data, response, scaling, 10)
    units = Units(data, response, problem.scaling, Settings())

    def inputs_of(problem: Problem) -> Inputs:
        return make_inputs(units, problem, fit_start(problem, priors, _COMPONENTS, False, units.known_noise), "normal")

    with using_pytensor():
        truth = draw_prior(inputs_of(problem), 1, rng)
    outcome, visits = simulate(Scores(problem, truth, None), rng, given_visits=False)
    inputs = inputs_of(replace(problem, y=outcome[0], value=visits[0]))

    def judge(values: dict[str, np.ndarray], statistics: xr.Dataset) -> tuple[Draws, Diagnostics]:
        draws = inputs.unpack(values)
        return draws, Diagnostics.of(units.dataset(draws, 2, 0.0), statistics)

    machines = Machines(1, None, Progress(disable=True))
    draws, checks = Run(Target.of(inputs), machines, seed, 2, 0.8, draws=None, tune=None).sample(judge)
    drawn = _quantities(draws.thin(_RANKS - 1))
    found = {name: float((drawn[name] < value).sum()) for name, value in _quantities(truth).items()}
    return found | {"converged": checks.converged}


def uniformity(results: pd.DataFrame) -> pd.DataFrame:
    """The p-value of a chi-square test of each quantity's ranks, in ten bins."""
    from scipy.stats import chisquare

    def pvalue(column: pd.Series) -> float:
        return chisquare(np.bincount(column.astype(int) * _BINS // _RANKS, minlength=_BINS)).pvalue

    how = dict.fromkeys(results.columns.drop(["family", "replicate"]), pvalue) | {"converged": "mean"}
    return results.groupby("family", sort=False).agg(how).reset_index()
