"""A posterior predictive check of proportional hazards."""

import numpy as np
import pandas as pd

from misfit_bayes.errors import InputError
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.parallel import one_blas_thread, stream
from misfit_bayes.terms.hazard import simulate_times

_REPLICATES = 400


def _trends(time: np.ndarray, event: np.ndarray, terms: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The trend of each term's Schoenfeld residuals over the events' ranks, given the other terms; about a z-score."""
    order = np.argsort(time)
    time, event, terms, rate = time[order], event[order], terms[order], rate[order, None]
    at_risk = np.searchsorted(time, time[event])
    totals, weights = (np.cumsum(each[::-1], axis=0)[::-1][at_risk] for each in (rate * terms, rate))
    if not event.any() or not np.ptp(at_risk):
        return np.zeros(terms.shape[1])
    rank = np.searchsorted(at_risk, at_risk) + np.searchsorted(at_risk, at_risk, side="right")
    rank, precision = (rank - rank.mean()) / rank.std(), np.linalg.pinv(np.atleast_2d(np.cov(terms, rowvar=False)))
    return rank @ (terms[event] - totals / weights) @ precision / np.sqrt(np.diag(precision) * len(rank))


@one_blas_thread()
def hazard_check(fit: Posterior, effects: np.ndarray, seed: int) -> pd.DataFrame:
    """`effects` (2, function) turns a curve's coefficients into its level and its rise.

    The terms are as the visits predict them. What they miss makes any effect seem to fade, in the replicates too.
    """
    problem, family, rng = fit.problem, fit.problem.family, stream(seed)
    if not family.takes_followup:
        raise InputError(f"Only a survival fit has hazards to check; this one is {family.name}.")
    known, draws, sums = ~np.isnan(problem.y), fit.draws.thin(_REPLICATES), []
    replicates: list[tuple[np.ndarray, np.ndarray]] = []
    for chunk in draws.chunks(len(problem.value)):
        scores = fit.scores(chunk)
        z = scores.draw(rng, with_outcome=False)
        curves = scores.curves(z).reshape(*z.shape[:2], -1, problem.n_basis) @ effects.T
        eta = scores.predictor(z)
        sums.append(np.concatenate([eta, curves.reshape(*z.shape[:2], -1), scores.covariates(z)], axis=2).sum(axis=0))
        replicates += zip(*simulate_times(problem, chunk.of_family, eta, rng), strict=True)
    eta, terms = np.split(np.sum(sums, axis=0)[known] / len(draws), [problem.n_predictors], axis=1)
    terms = (terms - terms.mean(axis=0)) / terms.std(axis=0)
    names = [f"{curve} {effect}" for curve in fit.data.schema.curves for effect in ("level", "rise")]
    tables = []
    for cause, rate in enumerate(np.exp(eta).T, start=1):
        pairs = [(problem.followup, problem.y), *replicates]
        observed, *others = (_trends(time[known], y[known] == cause, terms, rate) for time, y in pairs)
        rarer = np.minimum((others <= observed).sum(axis=0), (others >= observed).sum(axis=0))
        lower, upper = np.quantile(others, [0.025, 0.975], axis=0)
        table = pd.DataFrame({"term": [*names, *fit.data.covariate_names], "statistic": observed})
        table = table.assign(lower=lower, upper=upper, pvalue=np.minimum(2 * (rarer + 1) / (len(others) + 1), 1))
        if fit.response.categories:
            table.insert(0, "category", fit.response.levels[cause])
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
