"""How to begin sampling, and what to do after each round, from the diagnostics alone."""

from typing import NamedTuple

import numpy as np

from misfit_bayes.inference.checks import MAX_RHAT, MIN_ESS, Diagnostics
from misfit_bayes.inference.nuts import MOST_DEPTH, Plan

QUICK_STEPS, _HOPELESS_STEPS = 12, 400  # Gradients a draw.
_FIRST_DRAWS, _FEWEST_DRAWS = 2400, 500  # In all, and in a chain. With fewer, R-hat often fails by chance.
_INDEPENDENT_DRAWS = 2000
_MOST_DRAWS = 8000
_MOST_GRADIENTS = 300_000  # In a chain: some 40 times what a fit usually takes.
_MOST_STEP_CUTS = 2
_NORMAL_DEPTH = 3


class Round(NamedTuple):
    """Where sampling stands. `draws` and `gradients` are a chain's so far, and `steps` the gradients in a draw.

    `coarse` says that the integral over eta needs a finer rule, and has one. `step_cuts` counts the restarts for
    divergences.
    """

    checks: Diagnostics
    draws: int
    steps: float
    gradients: float
    coarse: bool = False
    step_cuts: int = 0


class Next(NamedTuple):
    """The chains go on with `plan`; or start again with it, after a `finer_rule` or with `smaller_steps`."""

    plan: Plan
    finer_rule: bool = False
    smaller_steps: bool = False


def first_plan(steps: float, chains: int, nearly_normal: bool = False) -> Plan:
    """From the pilot chain's gradients a draw. A hopeless fit only learns what mixes worst.

    On a normal posterior, a trajectory's last doubling leads to about the mirror image of its start. That takes half of
    the time, and the spread, which R-hat checks too, mixes no better for it.
    """
    draws = 100 if steps > _HOPELESS_STEPS else max(_FIRST_DRAWS // chains, _FEWEST_DRAWS)
    return Plan(100, draws, depth=_NORMAL_DEPTH if nearly_normal and steps < 2 ** (_NORMAL_DEPTH + 1) else MOST_DEPTH)


def proposal_plan(error: float, chains: int) -> Plan:
    """From the sd of its log weights, with more draws for those that the weights will cost.

    A proposal's draws are cheap, so they are thinned, and fewer need weights. With many draws that gains less.
    """
    loss = np.exp(error**2)
    draws = max(_INDEPENDENT_DRAWS / chains, _FEWEST_DRAWS / 2) * loss
    return Plan(100, 50 * round(draws / 50), thin=max(round(3 / loss), 1))


def worth_refitting(before: float, error: float, count: int) -> bool:
    """Whether `count` more gradients should pay, as the last refit took the error from `before`.

    A draw's weight costs half a gradient.
    """
    lost_before, lost = _INDEPENDENT_DRAWS / 2 * np.expm1(np.minimum([before, error], 25) ** 2)
    return bool(min(lost, lost_before - lost) > count)


def briefer(plan: Plan) -> Plan:
    """For a fit of which few quantities are checked, so that R-hat seldom fails by chance."""
    return plan._replace(tune=60, draws=min(plan.draws, max(round(0.4 * plan.draws), _FEWEST_DRAWS // 2)))


def _shortfall(checks: Diagnostics) -> float:
    """By what factor the draws must grow. R-hat's excess over 1 falls in proportion to them."""
    by_ess, by_rhat = MIN_ESS / checks.ess.min(), (checks.table["r_hat"].max() - 1) / (MAX_RHAT - 1)
    return float(np.nan_to_num(max(by_ess, by_rhat), nan=np.inf))


def _more_draws(now: Round) -> int:
    """How many to add to each chain: none if they are not needed, or don't promise to help."""
    needed = now.draws * _shortfall(now.checks)
    if now.checks.converged or now.checks.divergent or needed > 3 * _MOST_DRAWS or now.draws >= _MOST_DRAWS:
        return 0
    return int(min(1.3 * needed, 4 * now.draws, _MOST_DRAWS)) - now.draws


def next_step(now: Round, first: Plan) -> Next | None:
    """None if sampling should stop. `first` is the plan of the first round."""
    more, cut = _more_draws(now), now.checks.divergent and now.step_cuts < _MOST_STEP_CUTS
    ahead = now.steps * (2 * first.draws if cut else more)  # Smaller steps double the cost of a draw.
    if now.gradients + ahead > _MOST_GRADIENTS or now.steps > _HOPELESS_STEPS:
        return None
    if cut or now.step_cuts:
        first = first._replace(depth=MOST_DEPTH)
    if now.coarse:
        return Next(first, finer_rule=True)
    if cut:
        return Next(first, smaller_steps=True)
    return Next(first._replace(draws=more)) if more else None
