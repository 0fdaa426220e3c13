"""The larger ArviZ groups: log likelihood, log prior, and prior and posterior predictive draws."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import xarray as xr
from scipy import special, stats

from misfit_bayes.data.limits import as_recorded
from misfit_bayes.engine.flags import using_pytensor
from misfit_bayes.errors import InputError, check_choice
from misfit_bayes.inference.prepare import make_inputs
from misfit_bayes.inference.start import fit_start
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.kernel.blocks import Conditional
from misfit_bayes.numerics.clusters import Clusters
from misfit_bayes.parallel import one_blas_thread, stream
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.scores import Scores

GROUPS = ("log_likelihood", "log_prior", "posterior_predictive", "prior")
# The terms that the outcome hardly informs.
CURVE_PRIORS = ("mean", "variance", "noise_sd", "missing_covariates", "cluster_curves")
_MOST_CELLS = 400_000_000
_GIBBS_SAMPLES, _SET_SAMPLES = 20, 32


def _log_densities(scores: Scores, given: Conditional) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's log p(outcome | visits) and log p(visits), summed over any cases."""
    outcome, gaps = scores.log_outcome(given), scores.problem.gaps
    if not gaps:
        return outcome, given.log_density
    visits = gaps.total(given.log_density)
    return gaps.total(given.log_density + outcome) - visits, visits


def _log_noise(residuals: np.ndarray, side: np.ndarray, sd: np.ndarray, df: float | None) -> np.ndarray:
    """The log density of each visit with these standardised residuals; or if it is censored, the log of its chance."""
    noise = stats.norm() if df is None else stats.t(df)
    terms, censored = noise.logpdf(residuals) - np.log(sd), side != 0
    terms[:, censored] = noise.logcdf(-side[censored] * residuals[:, censored])
    return terms


def _log_sets(scores: Scores, rng: np.random.Generator) -> np.ndarray:
    """For each case, the log chance that this is its set's case, given all their visits. Zero for the others."""
    problem, given, chances = scores.problem, scores.given_visits(rng), []
    if problem.gaps:
        given = given.at(problem.gaps.pick(given.log_density, rng))
    known = np.flatnonzero(~np.isnan(problem.y))
    sets = Clusters(problem.cluster[known], problem.n_clusters)
    for normals in stream(0).standard_normal(
        (_SET_SAMPLES // 2, *given.root[0, :, 0].shape)
    ):  # The same for all draws.
        step = np.einsum("snjk,nk->snj", given.root, normals)
        chances += [sets.shares(scores.predictor(given.mean + sign * step)[:, known, 0].T).T for sign in (1, -1)]
    terms = np.zeros(given.log_density.shape)
    terms[:, known] = np.log(np.mean(chances, axis=0)) * problem.y[known]
    return terms


def scored(fit: Posterior) -> np.ndarray:
    """Which subjects have a term in the outcome's log likelihood. A matched set has one, which is its case's."""
    return fit.response.y == 1 if fit.data.schema.matched else ~np.isnan(fit.response.y)


def log_likelihood(scores: Scores, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """log p(outcome | visits) and log p(visits) in the user's units, with the scores integrated out."""
    outcome, visits = _by_subject(scores, rng)
    return _log_sets(scores, rng) if scores.problem.matched else outcome, visits


def _by_subject(scores: Scores, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """If the visits have latent parts w, both are Monte Carlo estimates over those. The second uses Chib's identity: at
    any scores z, p(visits) is p(visits | z) over the mean of p(values | z, w) / p(values | w), for the true values.
    """
    problem, df = scores.problem, scores.noise_df

    def by_subject(by_visit: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(problem.subject, row, problem.n_subjects) for row in by_visit])

    jacobian = by_subject(np.log(problem.value_unit)[None] * (problem.side == 0))
    if scores.is_exact:
        outcome, visits = _log_densities(scores, scores.given_visits(rng))
        return outcome, visits - jacobian
    chain = scores.gibbs(rng, with_outcome=False)
    samples = list(islice(chain, _GIBBS_SAMPLES))
    # From samples of its own: a point that is fitted to those that score it would lower every density.
    point = np.mean([sweep.given.mean for sweep in islice(chain, _GIBBS_SAMPLES)], axis=0)
    outcomes, densities = zip(*(_log_densities(scores, sweep.given) for sweep in samples), strict=True)
    recorded = scores.residuals(point[:, problem.gaps.first] if problem.gaps else point)
    at_point, ratios = _log_noise(recorded, problem.side, scores.noise_sd, df), []
    for (_, weights, values), density in zip(samples, densities, strict=True):
        squares = (recorded + (values - problem.value) / scores.noise_sd) ** 2
        normal = -(weights * squares + np.log(2 * np.pi)) / 2 - np.log(scores.noise_sd)
        ratios.append(by_subject(normal - at_point) - density)
    count = np.log(len(samples))
    return special.logsumexp(outcomes, axis=0) - count, count - special.logsumexp(ratios, axis=0) - jacobian


def log_prior(fit: Posterior) -> dict[str, np.ndarray]:
    """By group, as `Prior.log_density` gives them. The priors whose scales are parameters are left out."""
    problem, priors = fit.problem, fit.model.priors
    parts = [
        (each.group, each.log_density(fit.draws.variable(name)))
        for name, each in problem.priors(priors, fit.n_components).items()
    ]
    terms: dict[str, np.ndarray] = {}
    for group, values in [*parts, *problem.term.log_prior(fit.draws.of_family, problem, priors).items()]:
        terms[group] = terms.get(group, 0) + values
    return terms


@using_pytensor()
def _draw_prior(fit: Posterior, rng: np.random.Generator) -> Draws:
    from misfit_bayes.model.model import draw_prior

    count = fit.components_by_curve or fit.n_components
    problem = replace(fit.problem, side=0 * fit.problem.side)  # Latent values have no prior of their own.
    start = fit_start(problem, fit.model.priors, count, False, fit.units.known_noise)
    return draw_prior(make_inputs(fit.units, problem, start, "normal"), 500, rng)


def simulate(scores: Scores, rng: np.random.Generator, given_visits: bool) -> tuple[np.ndarray, np.ndarray]:
    """Standardised outcomes and visits of new subjects with the same times and covariates.

    With `given_visits`, each outcome is instead that of the real subject, given that subject's visits. If the hazard
    follows the curve, the visits are then given the real outcome too, since it decides which of them took place.
    For survival, the outcome is whether an event is seen. It is zero for a family that can't compute it.
    """
    problem, d = scores.problem, scores.draws
    z = scores.draw_from_outcome(rng) if given_visits and problem.history else scores.draw_unseen(rng)
    shape = (len(d), len(problem.value))
    noise = rng.standard_normal(shape) if scores.noise_df is None else rng.standard_t(scores.noise_df, shape)
    visits = problem.at_visits(scores.curves(z)) + scores.noise_sd * noise
    eta = scores.draw_predictor(scores.draw(rng, with_outcome=False) if given_visits else z, rng)
    level = rng.uniform(1e-12, 1, eta.shape[:2])
    if not problem.family.can_compute:
        return np.zeros(level.shape), visits
    return problem.term.simulate(problem, d.of_family, eta, level, rng), visits


def replicate_data(
    fit: Posterior, draws: Draws, rng: np.random.Generator, given_visits: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`simulate` in the user's units and order, for the subjects with an outcome."""
    problem, scaling = fit.problem, fit.scaling
    parts = [simulate(fit.scores(chunk), rng, given_visits) for chunk in draws.chunks(len(problem.value))]
    outcome, visits = (np.concatenate(part) for part in zip(*parts, strict=True))
    outcome = scaling.outcome.centre + scaling.outcome.scale * outcome[:, problem.rank[~np.isnan(fit.response.y)]]
    visits = as_recorded(fit.data, problem.in_users_units(visits, fit.data))
    return outcome.astype(int) if problem.family.discrete else outcome, visits


def _group(chains: int, coords: dict[str, np.ndarray], **variables: tuple[tuple[str, ...], np.ndarray]) -> xr.Dataset:
    arrays = {
        name: (("chain", "draw", *dims), a.reshape(chains, -1, *a.shape[1:])) for name, (dims, a) in variables.items()
    }
    group = xr.Dataset(arrays, coords)
    return group.assign_coords(chain=np.arange(chains), draw=np.arange(group.sizes["draw"]))


@one_blas_thread()
def make_groups(fit: Posterior, groups: Sequence[str], seed: int) -> dict[str, xr.Dataset]:
    wanted = [check_choice("A group", group, GROUPS) for group in groups or GROUPS]
    problem, chains, made = fit.problem, fit.sampler["chains"], {}
    problem.family.check_computable()
    widths = {"log_likelihood": 2 * problem.n_subjects, "posterior_predictive": problem.n_subjects + len(problem.value)}
    cells = len(fit.draws) * sum(widths.get(group, 0) for group in wanted)
    if cells > _MOST_CELLS:
        raise InputError(
            f"These groups would take {cells * 8e-9:.0f} GB. Ask for fewer groups, or fit with fewer draws."
        )
    coords = {name: fit.idata["observed_data"][name].to_numpy() for name in ("subject", "visit")}

    def predictive(draws: Draws, n_chains: int, key: int, given_visits: bool) -> xr.Dataset:
        outcome, visits = replicate_data(fit, draws, stream(seed, key), given_visits)
        return _group(n_chains, coords, outcome=(("subject",), outcome), visits=(("visit",), visits))

    if "log_likelihood" in wanted:
        rng, known, visited = stream(seed, 0), scored(fit), fit.data.visit_counts.any(axis=1)
        parts = [log_likelihood(fit.scores(chunk), rng) for chunk in fit.draws.chunks(len(problem.value))]
        outcome, visits = (np.concatenate(part) for part in zip(*parts, strict=True))
        dim = "subject" if np.array_equal(known, visited) else "visited_subject"
        made["log_likelihood"] = _group(
            chains,
            {"subject": fit.data.subjects.to_numpy()[known], dim: fit.data.subjects.to_numpy()[visited]},
            outcome=(("subject",), outcome[:, problem.rank[known]]),
            visits=((dim,), visits[:, problem.rank[visited]]),
        )
    if "log_prior" in wanted:
        made["log_prior"] = _group(chains, {}, **{name: ((), value) for name, value in log_prior(fit).items()})
    if "posterior_predictive" in wanted:
        made["posterior_predictive"] = predictive(fit.draws, chains, 1, given_visits=True)
    if "prior" in wanted:
        draws = _draw_prior(fit, stream(seed, 2))
        made["prior"] = fit.units.dataset(draws, 1, fit.response.prevalence_shift(fit.prevalence), is_prior=True)
        made["prior_predictive"] = predictive(draws, 1, 3, given_visits=False)
    return made
