"""From a target to checked draws: a pilot chain, a first round, and more rounds while they promise to help."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
import xarray as xr

from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.inference.frame import Frame, curvature, laplace_frame, straightened
from misfit_bayes.inference.nuts import Chain, Machines, Plan
from misfit_bayes.inference.policy import QUICK_STEPS, Round, first_plan, next_step
from misfit_bayes.inference.target import FINEST, Target
from misfit_bayes.numerics.samples import spaced
from misfit_bayes.parallel import stream

_SLOW_STEPS = 40  # Gradients a draw, beyond which a second pilot may better the frame again.
_INTEGRATION_ERROR = 0.1  # An sd of the log density's error that moves no estimate by over a tenth of its own.

type Judge[T] = Callable[[dict[str, np.ndarray], xr.Dataset], tuple[T, Diagnostics]]


@dataclass
class Run:
    """One fit's sampling. `draws` and `tune` are None unless the user fixed them. `settings` says what was used.

    `notes` has a line for each restart.
    """

    target: Target
    machines: Machines
    seed: int
    chains: int
    target_accept: float
    draws: int | None
    tune: int | None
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

    def _reframe(self, frame: Frame, points: np.ndarray) -> Frame:
        """By the mean curvature at typical points. With many parameters the mode is far from typical."""
        latent = frame.centre[points.shape[1] :]
        curvatures = [curvature(self.target, np.r_[point, latent]) for point in points[spaced(len(points), 6)]]
        return Frame.of(np.r_[points.mean(axis=0), latent], np.mean(curvatures, axis=0), 0.5)

    def _frame(self) -> tuple[Frame, Chain]:
        """With a short pilot chain. If that needs many gradients a draw, it also improves the frame."""
        self.target = straightened(self.target)
        frame, here, after = laplace_frame(self.target), replace(self.machines, executor=None), None
        self.inspect(self.target.variables(frame.centre[None]))
        all_framed = self.target.n_global == len(frame.centre)
        for number in range(3):
            (pilot,) = here.run(self.target, frame, [self._seeded(Plan(30, 18, after), 1, number)], "Pilot")
            self.inspect(self.target.variables(pilot.points))
            self.target, after = self._refined(pilot.points)[0], pilot.points[-1]
            if pilot.mean("n_steps") > QUICK_STEPS and all_framed:
                frame = self._reframe(frame, pilot.points)
            if pilot.mean("n_steps") <= _SLOW_STEPS or not all_framed:
                break
        return frame, pilot

    def _first_plan(self, pilot: Chain) -> Plan:
        sizes = self.target.arrays["offset"].size, self.target.n_global
        plan = first_plan(pilot.mean("n_steps"), pilot.mean("step_size"), *sizes, self.chains)
        return plan._replace(tune=self.tune or plan.tune, draws=self.draws or plan.draws)

    def _round(self, frame: Frame, number: int, plan: Plan, before: list[Chain]) -> list[Chain]:
        plans = [self._seeded(plan, 0, number, chain) for chain in range(self.chains)]
        if not before:
            return self.machines.run(self.target, frame, plans, "Sampling")
        plans = [own._replace(after=chain.points[-1]) for own, chain in zip(plans, before, strict=True)]
        added = self.machines.run(self.target, frame, plans, "Sampling more")
        return [chain.then(more) for chain, more in zip(before, added, strict=True)]

    def sample[T](self, judge: Judge[T]) -> tuple[T, Diagnostics]:
        """`judge` turns each variable's draws, chain after chain, and the statistics into a result and its checks."""
        frame, pilot = self._frame()
        first = plan = self._first_plan(pilot)
        chains, spent, step_cuts = list[Chain](), 0.0, 0
        for number in count():
            chains = self._round(frame, number, plan, chains)
            points, total = np.vstack([chain.points for chain in chains]), len(chains[0].points)
            result, checks = judge(self.target.variables(points), _statistics(chains))
            steps = float(np.mean([chain.mean("n_steps") for chain in chains]))
            spent += steps * (plan.tune + plan.draws)
            finer, error = self._refined(points)
            step = next_step(Round(plan, checks, total, steps, spent, finer is not self.target, step_cuts), first)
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
        self.settings |= {"target_accept": self.target_accept, "restarts": len(self.notes)}
        return result, replace(checks, gave_up=self.draws is None and not checks.converged)


def _statistics(chains: list[Chain]) -> xr.Dataset:
    columns = {
        name: (("chain", "draw"), np.stack([chain.statistics[name] for chain in chains]))
        for name in chains[0].statistics
    }
    return xr.Dataset(columns, {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0].points))})
