"""Importance sampling from a `Proposal`: fitting it at its own draws, and weighting and checking the last ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from misfit_bayes.inference.frame import Frame, typical_frame
from misfit_bayes.inference.nuts import Chain, Machines, Plan
from misfit_bayes.inference.policy import worth_refitting
from misfit_bayes.inference.proposal import Proposal
from misfit_bayes.inference.target import Target
from misfit_bayes.numerics.pareto import pareto_limit, smoothed

FEWEST_WEIGHTS = 100  # Fewer can't show how heavy their tail is.
_MIN_EFFICIENCY = 0.1
_POINTS_PER_NATURAL, _TRIAL_POINTS, _MOST_REFITS = 2, 80, 6
_DOING = "Fitting a proposal"
_WORST_ERROR = 1.2  # An sd of the log weights that leaves a quarter of the draws.


class PoorProposal(Exception):
    """NUTS must sample the posterior itself. The message ends a sentence on why."""


class UnevenWeights(PoorProposal):
    """The proposal had passed its trial, so more training may mend it."""


class Weights(NamedTuple):
    """`values` (chain, draw) are Pareto-smoothed. `efficiency` is the share of the draws that they leave, and
    `pareto_k` says how heavy their tail is."""

    values: np.ndarray
    efficiency: float
    pareto_k: float

    @classmethod
    def checked(cls, chains: list[Chain]) -> "Weights":
        logs = np.concatenate([chain.statistics["log_weight"] for chain in chains])
        if not np.isfinite(logs).all():
            raise PoorProposal("the posterior's density is zero at some of its draws")
        (logs,), (pareto_k,) = smoothed(logs[None])
        weights = np.exp(logs - logs.max())
        efficiency = float(weights.mean() ** 2 / (weights**2).mean())
        if not (efficiency >= _MIN_EFFICIENCY and pareto_k <= pareto_limit(len(logs))):
            raise UnevenWeights(f"its weights are too uneven (Pareto k {pareto_k:.3f}, efficiency {efficiency:.1%})")
        return cls(weights.reshape(len(chains), -1), efficiency, float(pareto_k))


def _error(proposal: Proposal, points: np.ndarray, exact: np.ndarray) -> float:
    return float(np.nan_to_num(proposal.log_weights(points, exact[:, 0]).std(), nan=np.inf, posinf=np.inf))


def _own_draws(
    proposal: Proposal, frame: Frame, machines: Machines, count: int, rng: np.random.Generator
) -> np.ndarray:
    plans = [Plan(60, count // 2, thin=2, seed=int(seed)) for seed in rng.integers(2**62, size=2)]
    return rng.permutation(np.vstack([chain.points for chain in machines.run(proposal.target, frame, plans, _DOING)]))


def trained(
    proposal: Proposal, frame: Frame, machines: Machines, rng: np.random.Generator,
    target_at: Callable[[np.ndarray], Target],
) -> tuple[Proposal, Frame, float]:  # fmt: skip
    """Refit it at its last two sets of draws, while that helps. The last result is the sd of new draws' log weights.

    `target_at` gives the posterior, with an integration rule that suits the points. It sees only those of a
    proposal that is near enough: a poor one's may be absurd.
    """
    best, target, is_new = (proposal, frame, np.inf), proposal.exact, not proposal.quadratic.curvature.any()
    count = max(_POINTS_PER_NATURAL * len(proposal.quadratic.centre), 2 * _TRIAL_POINTS)
    if is_new:
        points = frame.points(rng.standard_normal((count, len(frame.centre))))
    else:
        points = _own_draws(proposal, frame, machines, 2 * count, rng)
    exact = machines.evaluate(target, "density", [points], _DOING)
    for number in range(_MOST_REFITS):
        if (finite := np.isfinite(exact).all(axis=1)).mean() < 0.5:
            raise PoorProposal("the posterior's density is zero at most of its draws")
        proposal = proposal.refitted(frame, points[finite], exact[finite, 1:])
        drawn = _own_draws(proposal, frame, machines, count, rng)
        trial, rest = np.split(drawn, [_TRIAL_POINTS])
        tried, kept = machines.evaluate(target, "density", [trial], _DOING), 0 if is_new and not number else count
        if _error(proposal, trial, tried) <= _WORST_ERROR and (finer := target_at(trial)) is not target:
            best, target, kept = (proposal, frame, np.inf), finer, 0
            tried = machines.evaluate(target, "density", [trial], _DOING)
        if (error := _error(proposal, trial, tried)) < (before := best[2]):
            frame = typical_frame(proposal.target, frame, drawn)
            best = proposal, frame, error
        if not worth_refitting(before, error, count) or number == _MOST_REFITS - 1:
            break
        points = np.vstack([drawn, points[:kept]])
        exact = np.vstack([tried, machines.evaluate(target, "density", [rest], _DOING), exact[:kept]])
    if best[2] > _WORST_ERROR:
        raise PoorProposal("it stayed too far from the posterior")
    return best


def weighted(proposal: Proposal, target: Target, chains: list[Chain], machines: Machines) -> list[Chain]:
    """With the exact log density as "lp", and each draw's "log_weight"."""
    target = replace(target, programs=target.programs | {"value": proposal.programs["value"]})
    values = machines.evaluate(target, "value", [chain.points for chain in chains], "Weighting")
    return [
        chain._replace(statistics=chain.statistics | {"lp": own, "log_weight": proposal.log_weights(chain.points, own)})
        for chain, own in zip(chains, values.reshape(len(chains), -1), strict=True)
    ]


def resampled(chain: Chain, weights: np.ndarray, offset: float) -> Chain:
    """As many draws, each repeated in proportion to its weight; `offset` is uniform between 0 and 1.

    The order is kept, so that R-hat and the ESS see what the weights cost.
    """
    total = weights.cumsum()
    return chain.at(np.searchsorted(total / total[-1], (offset + np.arange(len(total))) / len(total)))
