"""From a target to checked draws: a pilot chain, a first round, and more rounds while they promise to help."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
import xarray as xr

from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.inference.frame import Frame, laplace_frame, straightened, typical_frame
from misfit_bayes.inference.importance import (
    FEWEST_WEIGHTS,
    PoorProposal,
    UnevenWeights,
    Weights,
    resampled,
    trained,
    weighted,
)
from misfit_bayes.inference.nuts import Chain, Machines, Plan
from misfit_bayes.inference.policy import QUICK_STEPS, Round, briefer, first_plan, next_step, proposal_plan
from misfit_bayes.inference.proposal import Proposal
from misfit_bayes.inference.target import FINEST, Target
from misfit_bayes.numerics.samples import spaced
from misfit_bayes.parallel import stream

_SLOW_STEPS = 40  # Gradients a draw, beyond which a second pilot may better the frame again.
_INTEGRATION_ERROR = 0.1  # An sd of the log density's error that moves no estimate by over a tenth of its own.

type Judge[T] = Callable[[dict[str, np.ndarray], xr.Dataset], tuple[T, Diagnostics]]


@dataclass
class Run:
    """One fit's sampling. `draws` and `tune` are None unless the user fixed them. `settings` says what was used.

    `nearly_normal` is what the data's size suggests of the posterior. `notes` has a line for each restart.
    """

    target: Target
    machines: Machines
    seed: int
    chains: int
    target_accept: float
    draws: int | None
    tune: int | None
    brief: bool = False
    nearly_normal: bool = False
    inspect: Callable[[dict[str, np.ndarray]], None] = lambda _: None  # Sees the first draws, and may refuse to go on.
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    def _seeded(self, plan: Plan, *key: int) -> Plan:
        return plan._replace(seed=int(stream(self.seed, *key).integers(2**62)), target_accept=self.target_accept)

    def _refined(self, points: np.ndarray) -> tuple[Target, float]:
        """With a rule that is fine enough at these points, or the finest; and the error of the present one."""
        points, target = points[spaced(len(points), 12)], self.target
        error = present = target.integration_error(points)
        while error > _INTEGRATION_ERROR and target.resolution < FINEST:
            target = replace(target, resolution=target.resolution + 1)
            error = target.integration_error(points)
        return target, present

    def _pilot(self, frame: Frame) -> tuple[Frame, Plan]:
        """A short chain. If that needs many gradients a draw, it also improves the frame."""
        here, after = replace(self.machines, executor=None), None
        all_framed = self.target.n_global == len(frame.centre)
        for number in range(3):
            (pilot,) = here.run(self.target, frame, [self._seeded(Plan(30, 18, after), 1, number)], "Pilot")
            self._look_at(pilot.points)
            after = pilot.points[-1]
            if pilot.mean("n_steps") > QUICK_STEPS and all_framed:
                frame = typical_frame(self.target, frame, pilot.points)
            if pilot.mean("n_steps") <= _SLOW_STEPS or not all_framed:
                break
        return frame, first_plan(pilot.mean("n_steps"), self.chains, self.nearly_normal and all_framed)

    def _look_at(self, points: np.ndarray) -> Target:
        self.inspect(self.target.variables(points))
        self.target = self._refined(points)[0]
        return self.target

    def _round(
        self, proposal: Proposal | None, frame: Frame, number: int, plan: Plan, before: list[Chain]
    ) -> list[Chain]:
        plans = [self._seeded(plan, 0, number, chain) for chain in range(self.chains)]
        if before:
            plans = [own._replace(after=chain.points[-1]) for own, chain in zip(plans, before, strict=True)]
        target = proposal.target if proposal else self.target
        added = self.machines.run(target, frame, plans, "Sampling more" if before else "Sampling")
        added = weighted(proposal, self.target, added, self.machines) if proposal else added
        return [chain.then(more) for chain, more in zip(before, added, strict=True)] if before else added

    def _draw[T](
        self, judge: Judge[T], frame: Frame, first: Plan, proposal: Proposal | None = None
    ) -> tuple[T, Diagnostics]:
        first = briefer(first) if self.brief else first
        first = plan = first._replace(tune=self.tune or first.tune, draws=self.draws or first.draws)
        chains, spent, step_cuts, method = list[Chain](), 0.0, 0, dict[str, Any](method="nuts")
        for number in count():
            kept = chains = self._round(proposal, frame, number, plan, chains)
            if proposal:
                weights = Weights.checked(chains)
                method = {"method": "importance", "efficiency": weights.efficiency, "pareto_k": weights.pareto_k}
                kept = list(map(resampled, chains, weights.values, stream(self.seed, 5).random(self.chains)))
            points, total = np.vstack([chain.points for chain in kept]), len(kept[0].points)
            result, checks = judge(self.target.variables(points), _statistics(kept))
            steps = float(np.mean([chain.mean("n_steps") for chain in chains]))
            spent += steps * (plan.tune + plan.draws)
            finer, error = self._refined(points)
            if checks.divergent and finer is self.target:  # A rule that fails only in a tail makes draws diverge there.
                finer = self._refined(points[np.concatenate([chain.statistics["diverging"] for chain in kept])])[0]
            step = next_step(Round(checks, total, steps, spent, finer is not self.target, step_cuts), first)
            if step is None or self.draws:
                break
            if step.finer_rule:
                self.target, chains = finer, []
                self.notes.append("The integral over eta needed more nodes, so sampling began again.")
            if step.smaller_steps:
                self.target_accept, step_cuts, chains = 1 - (1 - self.target_accept) / 4, step_cuts + 1, []
                self.notes.append(
                    f"Draws diverged, so sampling began again with target_accept={self.target_accept:.3g}."
                )
            plan = step.plan
        if error > 3 * _INTEGRATION_ERROR:
            checks = replace(checks, integration_error=error)
        self.settings = {"draws": total, "tune": first.tune, "chains": self.chains, "random_seed": self.seed}
        self.settings |= {"target_accept": self.target_accept, "restarts": len(self.notes)} | method
        return result, replace(checks, gave_up=self.draws is None and not checks.converged)

    def _by_importance[T](self, judge: Judge[T], proposal: Proposal, frame: Frame) -> tuple[T, Diagnostics]:
        """Weights that fail get one more chance, since Pareto k is a noisy estimate, and NUTS may take far longer."""
        here, rng = replace(self.machines, executor=None), stream(self.seed, 2)
        proposal, frame, error = trained(proposal, frame, here, rng, self._look_at)
        try:
            return self._draw(judge, frame, proposal_plan(error, self.chains), proposal)
        except UnevenWeights:
            proposal, frame, error = trained(replace(proposal, exact=self.target), frame, here, rng, self._look_at)
        return self._draw(judge, frame, proposal_plan(error, self.chains), proposal)

    def sample[T](self, judge: Judge[T], propose: Callable[[Target], Proposal] | None = None) -> tuple[T, Diagnostics]:
        """`judge` turns each variable's draws, chain after chain, and the statistics into a result and its checks.

        `propose` gives a proposal to try first.
        """
        self.target = straightened(self.target)
        frame = laplace_frame(self.target)
        self.inspect(self.target.variables(frame.centre[None]))
        if propose and not (self.draws and self.draws * self.chains < FEWEST_WEIGHTS):
            try:
                return self._by_importance(judge, propose(self.target), frame)
            except PoorProposal as reason:
                self.notes.append(
                    f"A fitted proposal was tried first, but {reason}. So NUTS sampled the posterior itself."
                )
        return self._draw(judge, *self._pilot(frame))


def _statistics(chains: list[Chain]) -> xr.Dataset:
    columns = {
        name: (("chain", "draw"), np.stack([chain.statistics[name] for chain in chains]))
        for name in chains[0].statistics
    }
    return xr.Dataset(columns, {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0].points))})
