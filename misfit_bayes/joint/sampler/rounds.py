"""From a target to checked draws: a pilot chain, a first round, and more rounds while they promise to help."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from misfit_bayes.joint.sampler.checks import MAX_RHAT, MIN_ESS, Diagnostics
from misfit_bayes.joint.sampler.frame import Frame, curvature, laplace_frame
from misfit_bayes.joint.sampler.nuts import Chain, Machines, Plan
from misfit_bayes.joint.sampler.target import FINEST, Target
from misfit_bayes.numerics.samples import spaced
from misfit_bayes.parallel import stream

_FIRST_DRAWS, _FEWEST_DRAWS = 2400, 500  # In all, and in a chain. With fewer, R-hat often fails by chance.
_MOST_DRAWS, _MOST_ROUNDS = 8000, 12
_MOST_GRADIENTS = 300_000  # In a chain: some 40 times what a fit usually takes.
_TUNE, _SHORT_TUNE = 100, 60
_QUICK_STEPS, _SLOW_STEPS, _HOPELESS_STEPS = 12, 40, 400  # Gradients a draw.
_LARGE, _LONG_STEP = 5000, 0.45  # Subjects, and a step size, from which short trajectories pay.
_FEW_PARAMETERS = 400  # Some four curves. Of many curves' prior scales, one is too far from normal for those.
_INTEGRATION_ERROR = 0.1  # An sd of the log density's error that moves no estimate by over a tenth of its own.

type Judge[T] = Callable[[dict[str, np.ndarray], xr.Dataset], tuple[T, Diagnostics]]


@dataclass
class Run:
    """One fit's sampling. `draws` and `tune` are None unless the user fixed them. `settings` says what was used."""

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
    restarts: int = 0

    def _seeded(self, plan: Plan, *key: int) -> Plan:
        return plan._replace(seed=int(stream(self.seed, *key).integers(2**62)), target_accept=self.target_accept)

    def _refine(self, points: np.ndarray) -> float:
        """Move to a rule that is fine enough at these points, or to the finest. Returns its error."""
        points = points[spaced(len(points), 12)]
        while (error := self.target.integration_error(points)) > _INTEGRATION_ERROR and self.target.resolution < FINEST:
            self.target = replace(self.target, resolution=self.target.resolution + 1)
        return error

    def _reframe(self, frame: Frame, points: np.ndarray) -> Frame:
        """By the mean curvature at typical points. With many parameters the mode is far from typical."""
        latent = frame.centre[points.shape[1] :]
        curvatures = [curvature(self.target, np.r_[point, latent]) for point in points[spaced(len(points), 6)]]
        return Frame.of(np.r_[points.mean(axis=0), latent], np.mean(curvatures, axis=0), 0.5)

    def _frame(self) -> tuple[Frame, Chain]:
        """With a short pilot chain. If that needs many gradients a draw, it also improves the frame."""
        frame, here, after = laplace_frame(self.target), replace(self.machines, executor=None), None
        self.inspect(self.target.variables(frame.centre[None]))
        all_framed = self.target.n_global == len(frame.centre)
        for number in range(3):
            (pilot,) = here.run(self.target, frame, [self._seeded(Plan(30, 18, after), 1, number)], "Pilot")
            self.inspect(self.target.variables(pilot.points))
            self._refine(pilot.points)
            after = pilot.points[-1]
            if pilot.mean("n_steps") > _QUICK_STEPS and all_framed:
                frame = self._reframe(frame, pilot.points)
            if pilot.mean("n_steps") <= _SLOW_STEPS or not all_framed:
                break
        return frame, pilot

    def _first_plan(self, pilot: Chain) -> Plan:
        suits = len(self.target.inputs.records.outcome.y) > _LARGE and self.target.n_global <= _FEW_PARAMETERS
        short = suits and pilot.mean("n_steps") <= _QUICK_STEPS and pilot.mean("step_size") > _LONG_STEP
        draws = 100 if pilot.mean("n_steps") > _HOPELESS_STEPS else max(_FIRST_DRAWS // self.chains, _FEWEST_DRAWS)
        return Plan(self.tune or (_SHORT_TUNE if short else _TUNE), self.draws or draws, short=short)

    def _round(self, frame: Frame, number: int, plan: Plan, before: list[Chain]) -> list[Chain]:
        plans = [self._seeded(plan, 0, number, chain) for chain in range(self.chains)]
        if not before:
            return self.machines.run(self.target, frame, plans, "Sampling")
        plans = [own._replace(after=chain.points[-1]) for own, chain in zip(plans, before, strict=True)]
        added = self.machines.run(self.target, frame, plans, "Sampling more")
        return [chain.then(more) for chain, more in zip(before, added, strict=True)]

    def _restart(self, reason: str) -> list[Chain]:
        self.notes.append(reason)
        self.restarts += 1
        return []

    def sample[T](self, judge: Judge[T]) -> tuple[T, Diagnostics]:
        """`judge` turns each variable's draws, chain after chain, and the statistics into a result and its checks."""
        frame, pilot = self._frame()
        first = plan = self._first_plan(pilot)
        rounds = 1 if self.draws or pilot.mean("n_steps") > _HOPELESS_STEPS else _MOST_ROUNDS
        chains, spent = list[Chain](), 0.0
        for number in range(rounds):
            chains = self._round(frame, number, plan, chains)
            points, total = np.vstack([chain.points for chain in chains]), len(chains[0].points)
            result, checks = judge(self.target.variables(points), _statistics(chains))
            steps = float(np.mean([chain.mean("n_steps") for chain in chains]))
            spent += steps * (plan.tune + plan.draws)
            more = _more_draws(total, checks, 1.0 if plan.short else 1.5)  # In a large sample, checks cost little.
            # A restart's smaller steps double the cost of a draw.
            ahead = steps * (2 * first.draws if checks.divergent and self.restarts < 2 else more)
            if number == rounds - 1 or spent + ahead > _MOST_GRADIENTS:
                error = self.target.integration_error(points[spaced(len(points), 12)])
                break
            resolution, error = self.target.resolution, self._refine(points)
            if self.target.resolution > resolution:
                plan, chains = first, self._restart("The integral over eta needed more nodes, so sampling began again.")
            elif checks.divergent and self.restarts < 2:
                self.target_accept = 1 - (1 - self.target_accept) / 4
                reason = f"Draws diverged, so sampling began again with target_accept={self.target_accept:.3g}."
                plan, chains = first._replace(short=False), self._restart(reason)
            elif more and plan.short and _shortfall(checks) >= 2:  # That says little of what whole trajectories need.
                plan = Plan(first.tune, min(more, first.draws))
            elif more:
                plan = Plan(first.tune // 2 + 1 if plan.short else first.tune, more, short=plan.short)
            else:
                break
        if error > 3 * _INTEGRATION_ERROR:
            checks = replace(checks, integration_error=error)
        self.settings = {"draws": total, "tune": first.tune, "chains": self.chains, "random_seed": self.seed}
        self.settings |= {"target_accept": self.target_accept, "restarts": self.restarts}
        return result, replace(checks, gave_up=self.draws is None and not checks.converged)


def _shortfall(checks: Diagnostics) -> float:
    """By what factor the draws must grow. R-hat's excess over 1 falls in proportion to them."""
    by_ess, by_rhat = MIN_ESS / checks.table["ess_bulk"].min(), (checks.table["r_hat"].max() - 1) / (MAX_RHAT - 1)
    return float(np.nan_to_num(max(by_ess, by_rhat), nan=np.inf))


def _more_draws(total: int, checks: Diagnostics, least_growth: float) -> int:
    """How many to add to each chain: none if they are not needed, or don't promise to help."""
    needed = total * _shortfall(checks)
    if checks.converged or checks.divergent or needed > 3 * _MOST_DRAWS or total >= _MOST_DRAWS:
        return 0
    return int(np.clip(1.3 * needed, least_growth * total, min(4 * total, _MOST_DRAWS))) - total


def _statistics(chains: list[Chain]) -> xr.Dataset:
    columns = {
        name: (("chain", "draw"), np.stack([chain.statistics[name] for chain in chains]))
        for name in chains[0].statistics
    }
    return xr.Dataset(columns, {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0].points))})
