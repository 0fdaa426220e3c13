"""Building and fitting the joint model."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import Progress

from misfit_bayes.data.bends import bent_effects
from misfit_bayes.data.checks import check_copies, check_fittable, check_noise
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.history import NEEDS_LANDMARK, History
from misfit_bayes.engine.cache import showing_compilation
from misfit_bayes.engine.flags import using_pytensor
from misfit_bayes.errors import ConvergenceWarning, InputError, warn
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.inference.groundwork import Groundwork
from misfit_bayes.inference.nuts import Machines
from misfit_bayes.inference.prepare import prepare
from misfit_bayes.inference.proposal import LARGE, Proposal
from misfit_bayes.inference.rounds import Run
from misfit_bayes.inference.target import Target
from misfit_bayes.joint.findings import findings
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.history_fit import HistoryFit
from misfit_bayes.joint.notes import cautions, choices, hints, weights_description
from misfit_bayes.joint.posterior import make_idata
from misfit_bayes.joint.sampling import Sampling
from misfit_bayes.model.inputs import Inputs
from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.parallel import Seed, one_blas_thread, resolve_seed
from misfit_bayes.shapes import Form, Zero, forms
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.scaling import Scaling
from misfit_bayes.standard.settings import Settings

if TYPE_CHECKING:
    import pymc as pm

type Sampled = tuple[Draws, xr.Dataset, xr.Dataset]  # With the groups "posterior" and "sample_stats".


def fit_class(data: Curves) -> type[JointFit]:
    return HistoryFit if data.events_during_visits else JointFit


@dataclass(frozen=True, init=False)
class JointModel(Settings):
    """Curves and outcome in one Bayesian model. This object holds the settings only.

    With B(t) an orthonormal spline basis, subject i has the curve X_i(t) = trend(t) + B(t)'(m + L z_i), scores
    z_i ~ N(G'w_i, I) for covariates w_i, visits X_i(t) + noise, and the linear predictor
    alpha + gamma'w_i + integral of beta(t) X_i(t).

    Parameters
    ----------
    family
        "gaussian", "binary", "poisson", "negative_binomial", "gamma", "categorical", "ordinal" or "survival". "auto"
        chooses between the first two (or survival, for data with follow-up times), and says which. Or a function from
        the linear predictor to a PyMC distribution of the outcome, in its own units, with any parameters of its own.
    n_components
        The number of scores, shared by all curves; a list with the number of each curve's own; or "auto", which
        chooses that list.
    priors
        A `Priors`, or a dict of the settings to change.
    n_basis
        The number of spline functions for each curve.
    noise
        "normal", or "student_t" for values that may hold gross errors.
    prevalence
        The event rate in the population that a case-control sample came from.
    shape
        What beta may be: "smooth", "constant", "linear", "first" or "last" (only the curve's true value at that end of
        the domain matters), "none" (no effect), or the edges of periods, within each of which it is constant. Or a dict
        of these by curve.
    change
        A function that takes the PyMC model and adds to it, or returns another, as `pm.do` does. It runs inside the
        model, at every fit and refit.
    noise_sd
        The sd of the measurement error, if you know it, on the scale of any transform; or a dict of these by curve.
        It matters most with two to four fixed waves, which can't tell it from changes of the curve.
    by
        A covariate with levels, such as an arm. Each level gets a beta of its own, and results a `group` dimension.
        The groups' curves may also differ in their spread and noise. See `JointFit.differences`.
    nonlinear
        "level" or "rise", or a dict of these by curve: that effect is a smooth function, such as a U. See
        `JointFit.dose_response`.
    history, window
        For data with `followup` and no landmark: what of the curve the log hazard follows. That is its current "value"
        (the default) or "slope"; its "average" over the last `window` of time, by default its whole past; or a
        "weighted" average, whose memory within that window is learnt. Or a list of these, "none", or a dict by curve.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> fit = JointModel().fit(mb.datasets.pbc(), random_seed=1, progressbar=False)
    >>> fit.converged, fit.idata["posterior"]["beta"].dims
    (True, ('chain', 'draw', 'time'))
    """

    def forms(self, data: Curves) -> tuple[Form, ...]:
        """Each curve's `shape`, checked against these data."""
        if History.of(data, self.history, self.window) and self.shape != "smooth":
            raise InputError(f"A hazard that follows the curve has a history, and no shape. {NEEDS_LANDMARK}")
        found = forms(self.shape, SplineBasis(data.domain, self.n_basis), data)
        for curve, kind in bent_effects(data, self.nonlinear):
            if isinstance(found[curve], Zero) or (kind == "rise" and not found[curve].has_rise):
                raise InputError(
                    f"With its shape, {data.schema.curves[curve]} has no {kind} effect of its own, so none that bends. "
                    "Leave out shape or nonlinear."
                )
        return found

    @one_blas_thread()
    def _groundwork(self, data: Curves, like: Scaling | None = None) -> Groundwork:
        response = self.response(data)
        check_fittable(data)
        check_copies(data)
        response.prevalence_shift(self.prevalence)
        self.forms(data)  # A wrong shape is refused before any work.
        return Groundwork.of(data, response, self, like)

    def _prepare(self, data: Curves, ground: Groundwork | None = None) -> tuple[Inputs, list[str]]:
        """With the fit's notes."""
        inputs = prepare(data, self.response(data), self, ground or self._groundwork(data))
        for caution in (warned := cautions(inputs.units)):
            warn(caution)
        return inputs, choices(inputs, warned)

    @one_blas_thread()
    def build(self, data: Curves) -> "pm.Model":
        """The PyMC model, to inspect, to use with PyMC's tools, or to change and give to `fit`.

        Its free variables are on the standardised scale. The deterministics "beta", "mean" and "noise_sd" and the
        observed "visits" and "outcome" are in the user's units. Both log likelihoods have a term for each subject,
        and the outcome's is given that subject's visits. `pm.find_MAP` means nothing here: the prior's scales
        collapse to zero at the mode.
        """
        return self._build(self._prepare(data)[0])

    @using_pytensor()
    def _build(self, inputs: Inputs) -> "pm.Model":
        from misfit_bayes.model.model import write_model

        model = write_model(inputs)
        if self.change is None:
            return model
        with model:
            returned = self.change(model)
        return returned if isinstance(returned, type(model)) else model

    def fit(
        self,
        data: Curves,
        random_seed: Seed = None,
        *,
        model: "pm.Model | None" = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        target_accept: float | None = None,
        progressbar: bool = True,
        executor: Any = None,
        sampler: str = "auto",
    ) -> JointFit[Self]:
        """Sample the posterior with nutpie, and check convergence.

        Parameters
        ----------
        model
            What `build` gave for these data, with your changes. Your variables join `idata` and the checks.
        draws
            Per chain. By default sampling goes on until the checks pass, or can't be expected to. A number is used
            as it is.
        tune
            Warm-up draws per chain. By default 100.
        target_accept
            By default 0.8. It rises by itself if draws diverge.
        cores
            How many to use; by default all. Beyond one for each chain, they share the subjects of a large data set.
        executor
            A Dask client or a process pool, on which the chains run. The draws depend on neither this nor `cores`.
        sampler
            With "auto", a sample of 3,000 subjects or more draws from a fitted proposal, and importance weights correct
            the draws to the exact posterior. If the weights fail their check, NUTS samples that posterior itself, as it
            always does with "nuts". `JointFit.sampler["method"]` says which was used.
        """
        options = draws, tune, chains, cores, target_accept, progressbar, executor, sampler
        return self._fit(data, Sampling(resolve_seed(random_seed), *options), model)

    @one_blas_thread()
    def _fit(
        self, data: Curves, sampling: Sampling, model: "pm.Model | None" = None, ground: Groundwork | None = None
    ) -> JointFit[Self]:
        if self.change and model is not None:
            raise InputError("Give your changes either as change= or in model=. Refits would repeat only the first.")
        inputs, notes = self._prepare(data, ground)
        model = self._build(inputs) if self.change else model
        units, chains, changed = inputs.units, sampling.chains, None
        if model is not None:
            from misfit_bayes.model.changed import Changed

            changed = Changed.of(model, inputs)
            notes.append(changed.description)

        def judge(values: dict[str, np.ndarray], statistics: xr.Dataset) -> tuple[Sampled, Diagnostics]:
            kept = inputs.unpack(values)
            posterior = units.dataset(kept, chains, units.response.prevalence_shift(self.prevalence))
            if changed:
                posterior = posterior.merge(changed.dataset(values, chains), join="exact", compat="no_conflicts")
            return (kept, posterior, statistics), Diagnostics.of(posterior, statistics, sampling.brief)

        progress = Progress(console=Console(stderr=True), transient=True, disable=not sampling.progressbar)
        with progress, showing_compilation(progress):
            target = Target.of(inputs, changed, threads=sampling.cores)
            options = sampling.target_accept, sampling.draws, sampling.tune, sampling.brief
            run = Run(target, Machines(sampling.cores, sampling.executor, progress), sampling.seed, chains, *options)
            is_known = np.isfinite(units.known_noise)
            run.inspect = lambda values: check_noise(data, np.where(is_known, 1, np.median(values["noise"], axis=0)))
            is_large = sampling.sampler == "auto" and not changed and data.n_subjects >= LARGE
            proposes = is_large and Proposal.suits(inputs)
            run.nearly_normal = is_large and not proposes and data.n_curves > 2
            (kept, posterior, statistics), checks = run.sample(
                judge, partial(Proposal.prior, inputs) if proposes else None
            )
        if not checks.converged:
            causes = hints(data, kept, checks, changed is not None, self)
            notes += causes
            warn(" ".join([checks.verdict, *checks.advice, *causes]), ConvergenceWarning)
        idata, settings = make_idata(units, posterior, statistics, checks.converged), run.settings
        settings["refits"] = sampling.for_refits
        if proposes and settings["method"] == "nuts":  # A refit's proposal would fail too.
            settings["refits"]["sampler"] = "nuts"
        if changed:
            settings["changed"] = True
        if settings["method"] == "importance":
            run.notes.append(f"Draws from a fitted proposal were resampled by their {weights_description(settings)}.")
        fit = fit_class(data)(self, data, units.scaling, kept, idata, settings, (), checks, units.counts)
        fit.notes = (*notes, *findings(fit), *run.notes)
        return fit
