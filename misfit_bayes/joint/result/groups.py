"""The larger ArviZ groups: log likelihood, log prior, and prior and posterior predictive draws."""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import xarray as xr
from scipy import special

from misfit_bayes.errors import InputError, check_choice
from misfit_bayes.families.records import normal_log_density
from misfit_bayes.joint.result.posterior import Posterior
from misfit_bayes.joint.sampler.start import SPARE_DF
from misfit_bayes.joint.standard.draws import Draws
from misfit_bayes.joint.standard.problem import Problem
from misfit_bayes.joint.standard.scores import Scores
from misfit_bayes.kernel.blocks import Conditional
from misfit_bayes.parallel import one_blas_thread, stream
from misfit_bayes.priors import DECAY_BEND, Priors
from misfit_bayes.shapes import BetaPrior

GROUPS = ("log_likelihood", "log_prior", "posterior_predictive", "prior")
CURVE_PRIORS = ("mean", "variance", "noise_sd", "missing_covariates")  # The terms that the outcome hardly informs.
_MOST_CELLS = 400_000_000
_GIBBS_SAMPLES = 20


def _log_densities(scores: Scores, given: Conditional) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's log p(outcome | visits) and log p(visits), summed over any cases."""
    outcome, gaps = scores.log_outcome(given), scores.problem.gaps
    if not gaps:
        return outcome, given.log_density
    visits = gaps.total(given.log_density)
    return gaps.total(given.log_density + outcome) - visits, visits


def log_likelihood(scores: Scores, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """log p(outcome | visits) and log p(visits) in the user's units, with the scores integrated out.

    With Student-t noise both are Monte Carlo estimates over the visits' weights w. The second uses Chib's identity: at
    any scores z, p(visits) is p(visits | z) over the mean of p(visits | z, w) / p(visits | w).
    """
    problem, df = scores.problem, scores.noise_df

    def by_subject(by_visit: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(problem.subject, row, problem.n_subjects) for row in by_visit])

    jacobian = by_subject(np.log(problem.value_unit)[None])
    if df is None:
        outcome, visits = _log_densities(scores, scores.given_visits(rng))
        return outcome, visits - jacobian
    chain = scores.gibbs(rng, with_outcome=False)
    samples = list(islice(chain, _GIBBS_SAMPLES))
    # From samples of its own: a point that is fitted to those that score it would lower every density.
    point = np.mean([given.mean for given, _ in islice(chain, _GIBBS_SAMPLES)], axis=0)
    outcomes, densities = zip(*(_log_densities(scores, given) for given, _ in samples), strict=True)
    squares = scores.squared_residuals(point[:, problem.gaps.first] if problem.gaps else point)
    student = -(df + 1) / 2 * np.log1p(squares / df) - special.betaln(df / 2, 0.5) - np.log(df) / 2
    ratios = [
        by_subject(-(weights * squares + np.log(2 * np.pi)) / 2 - student) - density
        for (_, weights), density in zip(samples, densities, strict=True)
    ]
    count = np.log(len(samples))
    return special.logsumexp(outcomes, axis=0) - count, count - special.logsumexp(ratios, axis=0) - jacobian


def log_prior(fit: Posterior) -> dict[str, np.ndarray]:
    """The top-level priors' log densities, up to constants, each as the normal that underlies it.

    So a power rescales each prior. The priors under these are left out, since their scales are parameters.
    """
    d, priors, problem = fit.draws, fit.model.priors, fit.problem

    def normal(values: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
        return normal_log_density(values / sd)

    linear = d.linear - np.outer(fit.scaling.outcome.baseline_level, np.eye(d.linear.shape[2])[0])
    terms = {
        "beta": normal(d.beta_scale, priors.beta_scales(problem.n_curves)),
        "mean": normal(d.mean, problem.mean_sd(priors)),
        "variance": normal(d.decay - priors.decay_mean, priors.decay_sd) + normal(d.shift, priors.shift_sd),
        "noise_sd": normal(d.noise_sd, priors.noise_scale),
        "regression": normal(linear, priors.linear_sd(d.shift.shape[1])),
    }
    if problem.gaps:
        terms["missing_covariates"] = normal(np.hstack(d.of_covariates), priors.covariate_sd)
    for name, values in problem.family.log_prior(d.of_family, priors, fit.scaling.outcome).items():
        terms[name] = terms.get(name, 0) + values
    return terms


def _standard_loadings(n_rows: int, components: int | tuple[int, ...], n: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of unit variance, (draw, row, component). A curve's own scores are taken to span its first rows."""
    if isinstance(components, int):
        return rng.standard_normal((n, n_rows, components)) / np.sqrt(components)
    total, parts = sum(components), []
    wide = rng.standard_normal((n, total, total + SPARE_DF))
    pivots = np.linalg.cholesky(wide @ wide.mT / (total + SPARE_DF))
    for own in np.split(pivots, np.cumsum(components)[:-1], axis=1):
        count, scores = own.shape[1], np.linalg.qr(own.mT)[0].mT
        parts += [own, rng.standard_normal((n, n_rows // len(components) - count, count)) @ scores / np.sqrt(count)]
    return np.concatenate(parts, axis=1)


def draw_prior(
    problem: Problem,
    priors: Priors,
    beta: BetaPrior,
    components: int | tuple[int, ...],
    n: int,
    rng: np.random.Generator,
) -> Draws:
    """Parameters from the prior, with the loadings' rotation left free."""
    order, n_covariates, n_curves = problem.roughness_order, problem.covariates.shape[1], problem.n_curves
    decay = rng.normal(priors.decay_mean, priors.decay_sd, (n, n_curves))
    beta_scale = np.abs(rng.normal(0, np.tile(priors.beta_scales(n_curves), (n, 1))))
    floored = priors.decay_floor + np.logaddexp(0, DECAY_BEND * (decay - priors.decay_floor)) / DECAY_BEND
    row_sd = priors.loading_sd(order, np.repeat(floored, problem.n_basis, axis=1), 1)
    linear = rng.normal(0, priors.linear_sd(n_covariates), (n, problem.n_predictors, n_covariates + 1))
    linear[..., 0] += problem.scaling.outcome.baseline_level
    own = problem.family.draw_prior(problem, priors, n, rng)
    n_slopes, n_amounts = (problem.gaps.free.sum(), len(problem.gaps.amounts)) if problem.gaps else (0, 0)
    return Draws(
        loadings=row_sd[..., None] * _standard_loadings(len(order), components, n, rng),
        mean=rng.normal(0, problem.mean_sd(priors), (n, len(order))),
        noise_sd=np.linalg.norm(rng.normal(0, priors.noise_scale, (n, n_curves, int(priors.noise_chi))), axis=2),
        shift=rng.normal(0, priors.shift_sd, (n, n_covariates, np.sum(components))),
        beta=rng.standard_normal((n, problem.n_predictors, len(order))) @ beta.root(beta_scale).mT,
        linear=linear,
        dispersion=own.dispersion,
        extra=own.extra,
        decay=decay,
        beta_scale=beta_scale,
        covariate_slopes=rng.normal(0, priors.covariate_sd, (n, n_slopes)),
        covariate_sd=np.abs(rng.normal(0, priors.covariate_sd, (n, n_amounts))),
    )


def simulate(scores: Scores, rng: np.random.Generator, given_visits: bool) -> tuple[np.ndarray, np.ndarray]:
    """Standardised outcomes and visits of new subjects with the same times and covariates.

    With `given_visits`, each outcome is instead that of the real subject, given that subject's visits.
    For survival, the outcome is whether an event is seen. It is zero for a family that can't compute it.
    """
    problem, d = scores.problem, scores.draws
    z = scores.draw_unseen(rng)
    shape = (len(d), len(problem.value))
    noise = rng.standard_normal(shape) if scores.noise_df is None else rng.standard_t(scores.noise_df, shape)
    visits = problem.at_visits(scores.curves(z)) + d.noise_sd[:, problem.curve] * noise
    eta = scores.predictor(scores.draw(rng, with_outcome=False) if given_visits else z)
    level = rng.uniform(1e-12, 1, eta.shape[:2])
    if not problem.family.can_compute:
        return np.zeros(level.shape), visits
    return problem.family.simulate(problem, d.of_family, eta, level, rng), visits


def replicate_data(
    fit: Posterior, draws: Draws, rng: np.random.Generator, given_visits: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`simulate` in the user's units and order, for the subjects with an outcome."""
    problem, scaling = fit.problem, fit.scaling
    parts = [simulate(fit.scores(chunk), rng, given_visits) for chunk in draws.chunks(len(problem.value))]
    outcome, visits = (np.concatenate(part) for part in zip(*parts, strict=True))
    outcome = scaling.outcome.centre + scaling.outcome.scale * outcome[:, problem.rank[~np.isnan(fit.response.y)]]
    visits = (problem.value_unit * visits)[:, np.argsort(problem.visit_order)]
    return outcome.astype(int) if problem.family.discrete else outcome, visits + scaling.trends.at_visits(fit.data)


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
    widths = {
        "log_likelihood": 2 * problem.n_subjects,
        "posterior_predictive": problem.n_subjects + len(problem.value),
    }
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
        rng, known, visited = stream(seed, 0), ~np.isnan(fit.response.y), fit.data.visit_counts.any(axis=1)
        parts = [log_likelihood(fit.scores(chunk), rng) for chunk in fit.draws.chunks(len(problem.value))]
        outcome, visits = (np.concatenate(part) for part in zip(*parts, strict=True))
        dim = "subject" if np.array_equal(known, visited) else "visited_subject"
        made["log_likelihood"] = _group(
            chains,
            {"subject": coords["subject"], dim: fit.data.subjects.to_numpy()[visited]},
            outcome=(("subject",), outcome[:, problem.rank[known]]),
            visits=((dim,), visits[:, problem.rank[visited]]),
        )
    if "log_prior" in wanted:
        made["log_prior"] = _group(chains, {}, **{name: ((), value) for name, value in log_prior(fit).items()})
    if "posterior_predictive" in wanted:
        made["posterior_predictive"] = predictive(fit.draws, chains, 1, given_visits=True)
    if "prior" in wanted:
        components = fit.components_by_curve or fit.n_components
        draws = draw_prior(problem, fit.model.priors, fit.units.beta_prior, components, 500, stream(seed, 2))
        made["prior"] = fit.units.dataset(draws, 1, fit.response.prevalence_shift(fit.prevalence), is_prior=True)
        made["prior_predictive"] = predictive(draws, 1, 3, given_visits=False)
    return made
