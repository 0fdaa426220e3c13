"""Building and fitting the joint model."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from misfit_bayes.data.checks import check_fittable
from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import (
    ConvergenceWarning,
    InputError,
    check_count,
    check_probability,
    warn,
)
from misfit_bayes.families.registry import code_response
from misfit_bayes.joint.graph.inputs import Inputs
from misfit_bayes.joint.result.fit import JointFit
from misfit_bayes.joint.result.posterior import make_idata
from misfit_bayes.joint.sampler.nuts import sample
from misfit_bayes.joint.sampler.prepare import make_inputs
from misfit_bayes.joint.sampler.start import fit_start
from misfit_bayes.joint.standard.draws import Draws
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.joint.standard.scaling import Scaling
from misfit_bayes.joint.standard.settings import Settings
from misfit_bayes.joint.standard.units import Units
from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.parallel import Seed, one_blas_thread, resolve_seed, stream

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, init=False)
class JointModel(Settings):
    """Curves and outcome in one Bayesian model. This object holds the settings only.

    With B(t) an orthonormal spline basis, subject i has the curve X_i(t) = trend(t) + B(t)'(m + L z_i), scores
    z_i ~ N(G'w_i, I) for covariates w_i, visits X_i(t) + noise, and the linear predictor
    alpha + gamma'w_i + integral of beta(t) X_i(t).

    Parameters
    ----------
    family
        "gaussian", "binary", "poisson", "negative_binomial", "gamma", "categorical" or "survival". "auto" chooses
        between the first two (or survival, for data with follow-up times), and says which.
    n_components
        The number of scores, shared by all curves, or "auto".
    priors
        A `Priors`, or a dict of the settings to change.
    n_basis
        The number of spline functions for each curve.
    noise
        "normal", or "student_t" for values that may hold gross errors.
    prevalence
        The event rate in the population that a case-control sample came from.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> fit = JointModel().fit(mb.datasets.pbc(), random_seed=1, progressbar=False)
    >>> fit.converged, fit.idata["posterior"]["beta"].dims
    (True, ('chain', 'draw', 'time'))
    """

    def _prepare(self, data: Curves) -> tuple[Units, Inputs, list[str]]:
        response, robust = code_response(data, self.family), self.noise == "student_t"
        check_fittable(data)
        response.prevalence_shift(self.prevalence)
        asked, most = (
            None if isinstance(self.n_components, str) else self.n_components,
            self.n_basis * data.n_curves,
        )
        if asked and asked > most:
            raise InputError(f"{asked} components need as many basis functions, and there are {most}. Raise n_basis.")
        scaling = Scaling.of(data, response, robust)
        problem = Problem.of(data, response, scaling, self.n_basis)
        start = fit_start(problem, self.priors, asked, robust)
        notes = [
            response.note,
            f"Components: {start.n_components}, {'as asked' if asked else 'chosen from the data'}.",
        ]
        for caution in scaling.trends.cautions(data):
            warn(caution)
        notes += [*scaling.trends.cautions(data), *_noise_notes(data, scaling)]
        notes += response.regression(data).notes
        units = Units(data, response, scaling, SplineBasis(data.domain, self.n_basis), self.priors)
        return units, make_inputs(problem, self.priors, start, self.noise), notes

    def build(self, data: Curves) -> "pm.Model":
        """The PyMC model that `fit` samples, to inspect, extend or pass to `pm.sample`.

        Its free variables are on the standardised scale. The deterministics "beta", "mean" and "noise_sd" are in
        the user's units.
        """
        from misfit_bayes.joint.graph.for_user import build_for_user

        return build_for_user(*self._prepare(data)[:2])

    @one_blas_thread()
    def fit(
        self,
        data: Curves,
        random_seed: Seed = None,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float = 0.8,
        progressbar: bool = True,
    ) -> JointFit[Self]:
        """Sample the posterior with nutpie, and check convergence.

        Parameters
        ----------
        draws
            Per chain. By default 1,000 (600 beyond 100,000 visits), and if the checks then fail, sampling goes on
            for up to two more rounds. A number is used as it is.
        tune
            Warm-up draws per chain. By default 150, or 400 where each subject or visit has a latent variable.
        cores
            Chains to run at once. The draws don't depend on it.
        """
        seed = resolve_seed(random_seed)
        settings: dict[str, Any] = {
            "draws": 1000 if draws is None else check_count("draws", draws, 8, 1_000_000),
            "tune": 150 if tune is None else check_count("tune", tune, 1, 1_000_000),
            "chains": check_count("chains", chains, 1, 1000),
            "target_accept": check_probability("target_accept", target_accept),
        }
        cores = min(chains, os.cpu_count() or 1) if cores is None else check_count("cores", cores, 1, 10_000)
        units, inputs, notes = self._prepare(data)
        if draws is None and data.n_visits > 100_000:
            settings["draws"] = 600
        if tune is None and (self.noise == "student_t" or inputs.family.predictor_per_level):
            settings["tune"] = 400

        runs: list[tuple[Draws, xr.Dataset]] = []
        for attempt in range(3):
            run_seed = int(stream(seed, attempt).integers(2**62))
            runs.append(sample(inputs, **settings, cores=cores, seed=run_seed, progressbar=progressbar))
            kept, statistics = _joined(runs)
            idata, checks = make_idata(units, kept, statistics, self.prevalence)
            if checks.converged or draws is not None or attempt == 2:
                break
            if checks.divergent:
                runs, settings["target_accept"] = [], 1 - (1 - settings["target_accept"]) / 4
                notes.append(
                    f"Draws diverged, so sampling began again with target_accept={settings['target_accept']:.3g}."
                )
            else:
                settings["draws"] = statistics.sizes["draw"]
                notes.append(
                    f"{settings['draws']:,} draws a chain failed the convergence checks, so as many were added."
                )
        if not checks.converged:
            warn(" ".join([checks.verdict, *checks.advice]), ConvergenceWarning)
        settings |= {"draws": statistics.sizes["draw"], "random_seed": seed}
        return JointFit(self, data, units.scaling, kept, idata, settings, tuple(notes), checks)


def _noise_notes(data: Curves, scaling: Scaling) -> list[str]:
    notes, factors = [], scaling.noise_factors(data)
    for curve, name in enumerate(data.schema.curves):
        own, time = factors[data.visit_curve == curve], data.time[data.visit_curve == curve]
        if np.ptp(own) > 0:
            notes.append(
                f"The noise of {name!r} changes over time, and visits are weighted by it: from {own.min():.2f} times "
                f"noise_sd at {time[own.argmin()]:.3g} to {own.max():.2f} times at {time[own.argmax()]:.3g}."
            )
    return notes


def _joined(runs: list[tuple[Draws, xr.Dataset]]) -> tuple[Draws, xr.Dataset]:
    """Each chain of the later runs, after the same chain of the first."""
    statistics = xr.concat([run[1] for run in runs], "draw")
    chain = np.concatenate([np.repeat(run[1]["chain"].to_numpy(), run[1].sizes["draw"]) for run in runs])
    draws = Draws(**{name: np.concatenate([vars(run[0])[name] for run in runs]) for name in vars(runs[0][0])})
    return draws[np.argsort(chain, kind="stable")], statistics.assign_coords(draw=np.arange(statistics.sizes["draw"]))
