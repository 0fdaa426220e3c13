"""Importance sampling from a `Proposal`: fitting it at its own draws, and weighting and checking the last ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from misfit_bayes.inference.frame import Frame, typical_frame
from misfit_bayes.inference.nuts import Chain, Machines, Plan
from misfit_bayes.inference.proposal import Proposal
from misfit_bayes.inference.target import Target
from misfit_bayes.numerics.pareto import smoothed
from misfit_bayes.parallel import stream

FEWEST_WEIGHTS = 100  # Fewer can't show how heavy their tail is.
_MAX_PARETO_K, _MIN_EFFICIENCY = 0.7, 0.1
_POINTS_PER_NATURAL, _TRIAL_POINTS, _MOST_REFITS = 2, 80, 6
_GOOD_ERROR, _WORST_ERROR = 0.35, 1.2  # Sds of the log weights, which leave 88% and 24% of the draws.


class PoorProposal(Exception):
    """NUTS must sample the posterior itself. The message ends a sentence on why."""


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
        if not (efficiency >= _MIN_EFFICIENCY and pareto_k <= _MAX_PARETO_K):
            raise PoorProposal(f"its weights are too uneven (Pareto k {pareto_k:.3f}, efficiency {efficiency:.1%})")
        return cls(weights.reshape(len(chains), -1), efficiency, float(pareto_k))


def _error(proposal: Proposal, points: np.ndarray, exact: np.ndarray) -> float:
    return float(np.nan_to_num(proposal.log_weights(points, exact[:, 0]).std(), nan=np.inf, posinf=np.inf))


def trained(
    proposal: Proposal, frame: Frame, machines: Machines, seed: int, target_at: Callable[[np.ndarray], Target]
) -> tuple[Proposal, Frame, float]:
    """Refit it at its own draws, while that helps. The last result is the sd of the log weights at new draws.

    `target_at` gives the posterior, with an integration rule that suits the points. It sees only those of a
    proposal that is near enough: a poor one's may be absurd.
    """
    best, target, doing = (proposal, frame, np.inf), proposal.exact, "Fitting a proposal"
    count = max(_POINTS_PER_NATURAL * len(proposal.quadratic.centre), 2 * _TRIAL_POINTS)
    points = frame.points(stream(seed, 2).standard_normal((count, len(frame.centre))))
    exact = machines.evaluate(target, "density", [points], doing)
    for number in range(_MOST_REFITS):
        if (finite := np.isfinite(exact).all(axis=1)).mean() < 0.5:
            raise PoorProposal("the posterior's density is zero at most of its draws")
        proposal = proposal.refitted(frame, points[finite], exact[finite, 1:])
        plans = [Plan(60, count // 2, thin=2).seeded(seed, 3, number, chain) for chain in range(2)]
        chains = machines.run(proposal.target, frame, plans, doing)
        points = stream(seed, 4, number).permutation(np.vstack([chain.points for chain in chains]))
        trial, rest = np.split(points, [_TRIAL_POINTS])
        exact = machines.evaluate(target, "density", [trial], doing)
        if _error(proposal, trial, exact) <= _WORST_ERROR and (finer := target_at(trial)) is not target:
            best, target, exact = (proposal, frame, np.inf), finer, machines.evaluate(finer, "density", [trial], doing)
        error = _error(proposal, trial, exact)
        if error < (before := best[2]):
            frame = typical_frame(proposal.target, frame, points)
            best = proposal, frame, error
        if not _GOOD_ERROR < error < 0.9 * before or number == _MOST_REFITS - 1:
            break
        exact = np.vstack([exact, machines.evaluate(target, "density", [rest], doing)])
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
