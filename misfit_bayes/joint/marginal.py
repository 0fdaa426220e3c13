"""A population's mean outcome, on the scale of the linear predictor.

The difference between two populations is then what a regression on the population alone would estimate. It is that
of their mean linear predictors only for a Gaussian outcome.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from misfit_bayes.families.categorical import Categorical, category_probabilities
from misfit_bayes.families.function import FunctionFamily
from misfit_bayes.families.matched import Matched
from misfit_bayes.families.ordinal import Ordinal
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.terms.hazard import cumulative_hazards

_EVENT_SHARES = np.arange(0.5, 6) / 6  # A marginal hazard is read when these shares of the events have happened.
_GRID = 256

# From eta (draw, member, predictor), weights (draw, member, 1) that add up to 1, and the family's `extra` parameters,
# to (draw, predictor).
type Marginal = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights.mT @ values)[:, 0]


def _of_categories(eta: np.ndarray, weights: np.ndarray, _: np.ndarray) -> np.ndarray:
    shares = _mean(category_probabilities(eta), weights)
    return np.log(shares[:, 1:] / shares[:, :1])


def _of_ordered_levels(fit: Posterior, eta: np.ndarray, weights: np.ndarray, cutpoints: np.ndarray) -> np.ndarray:
    """Odds don't stay proportional in a mixture. So the cutpoints are weighted as a proportional odds fit would."""
    counts = np.bincount(fit.response.y[~np.isnan(fit.response.y)].astype(int))
    below = np.cumsum(counts)[:-1] / counts.sum()
    information = below * (1 - below) * (counts[:-1] + counts[1:])
    log_odds = special.logit(_mean(special.expit(eta - cutpoints[:, None]), weights))
    return np.average(log_odds, axis=1, weights=information, keepdims=True)


def _of_hazards(fit: Posterior, eta: np.ndarray, weights: np.ndarray, baseline: np.ndarray) -> np.ndarray:
    """The log of the survivors' mean relative hazard. It is averaged over the events' times, as in a Cox model."""
    problem, scaling, rates = fit.problem, fit.scaling.outcome, np.exp(np.minimum(eta, 300))
    found = []
    for cause, hazard in enumerate(scaling.hazards):
        ends = np.quantile(problem.followup[problem.y == 1 + cause], _EVENT_SHARES, method="inverted_cdf")
        midway = np.mean(
            [cumulative_hazards(baseline, each, scaling) for each in (hazard.interval_start(ends), ends)], 0
        )
        survivors = weights * np.exp(-rates @ midway.mT)
        found.append(np.log(_mean(survivors, rates[..., [cause]]) / survivors.sum(axis=1)).mean(axis=1))
    return np.column_stack(found)


def _of_function(fit: Posterior, family: FunctionFamily) -> Marginal | None:
    """Its link is unknown, so this is the eta that gives the same mean. None unless the mean is monotonic in eta."""
    formula, scaling = family.traced.mean, fit.scaling.outcome
    if formula is None:
        return None
    columns = family.columns(fit.data.columns, np.full(_GRID, np.flatnonzero(~np.isnan(fit.response.y))[0]))
    usual = scaling.eta_centre + scaling.eta_scale * np.linspace(-2, 2, _GRID)
    directions = np.unique(np.sign(np.diff(formula(usual, fit.draws.extra[0], *columns))))
    if directions.tolist() not in ([1], [-1]):
        return None

    def inverted(eta: np.ndarray, weights: np.ndarray, extra: np.ndarray) -> float:
        grid = np.linspace(eta.min(), eta.max(), _GRID)
        means = directions[0] * formula(grid, extra, *columns)
        return float(np.interp(weights[:, 0] @ np.interp(eta[:, 0], grid, means), means, grid))

    return lambda *by_draw: np.array([[inverted(*each)] for each in zip(*by_draw, strict=True)])


def marginal(fit: Posterior) -> Marginal | None:
    """For this fit's family. Matched sets give no risks, so theirs is the log of the mean odds, as for a rare event."""
    family = fit.response.family
    if isinstance(family, FunctionFamily):
        return _of_function(fit, family)
    if family.takes_followup:
        return partial(_of_hazards, fit)
    if isinstance(family, Ordinal):
        return partial(_of_ordered_levels, fit)
    if isinstance(family, Categorical):
        return _of_categories
    link = np.log if isinstance(family, Matched) else family.link
    return lambda eta, weights, _: link(_mean(family.mean(eta), weights))
