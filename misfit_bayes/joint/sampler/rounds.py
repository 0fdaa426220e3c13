"""From a target to checked draws: a pilot chain, a first round, and more rounds while they promise to help."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from misfit_bayes.joint.sampler.checks import MAX_RHAT, MIN_ESS, Diagnostics
from misfit_bayes.joint.sampler.frame import Frame, curvature, laplace_frame
from misfit_bayes.joint.sampler.nuts import Chain, Machines, Plan
from misfit_bayes.joint.sampler.target import Target
from misfit_bayes.parallel import stream

_MOST_DRAWS, _MOST_ROUNDS = 8000, 5
_TUNE, _LARGE_TUNE, _FEWEST_DRAWS = 100, 60, 500
_QUICK_STEPS, _SLOW_STEPS, _HOPELESS_STEPS = 12, 40, 400  # Gradients a draw.
_INTEGRATION_ERROR = 0.1  # An sd of the log density's error that moves no estimate by over a tenth of its own.

type Judge[T] = Callable[[dict[str, np.ndarray], xr.Dataset], tuple[T, Diagnostics]]


@dataclass
class Run:
    """One fit's sampling. `draws` and `tune` are None unless the user fixed them."""

    target: Target
    machines: Machines
    seed: int
    chains: int
    target_accept: float
    draws: int | None
    tune: int | None
    notes: list[str] = field(default_factory=list)
    restarts: int = 0
    inspect: Callable[[dict[str, np.ndarray]], None] = lambda _: None  # Sees the first draws, and may refuse to go on.

    def _plan(self, key: tuple[int, ...], tune: int, draws: int, after: np.ndarray | None = None) -> Plan:
        return Plan(int(stream(self.seed, *key).integers(2**62)), tune, draws, self.target_accept, after)

    def _refine(self, points: np.ndarray) -> bool:
        """Move to a rule that is fine enough at these points, or to the finest; returns whether that is a change."""
        before, points = self.target.resolution, _spaced(points, 12)
        while self.target.resolution < 3 and self.target.integration_error(points) > _INTEGRATION_ERROR:
            self.target = replace(self.target, resolution=self.target.resolution + 1)
        return self.target.resolution > before

    def _reframe(self, frame: Frame, points: np.ndarray) -> Frame:
        """By the mean curvature at typical points. With many parameters the mode is far from typical."""
        latent = frame.centre[points.shape[1] :]
        mean = np.mean([curvature(self.target, np.r_[point, latent]) for point in _spaced(points, 6)], axis=0)
        return Frame.of(np.r_[points.mean(axis=0), latent], mean, 0.5)

    def _frame(self) -> tuple[Frame, float]:
        """With the gradients a draw that a short pilot chain needed. If those are many, it also improves the frame."""
        frame, here, after = laplace_frame(self.target), replace(self.machines, executor=None), None
        self.inspect(self.target.variables(frame.centre[None]))
        for number in range(3):
            (pilot,) = here.run(self.target, frame, [self._plan((1, number), 30, 18, after)], "Pilot")
            self.inspect(self.target.variables(pilot.points))
            self._refine(pilot.points)
            steps, after = float(pilot.statistics["n_steps"].mean()), pilot.points[-1]
            if steps > _QUICK_STEPS and self.target.n_global == len(frame.centre):
                frame = self._reframe(frame, pilot.points)
            if steps <= _SLOW_STEPS or self.target.n_global < len(frame.centre):
                break
        return frame, steps

    def _round(self, frame: Frame, number: int, draws: int, before: list[Chain]) -> list[Chain]:
        assert self.tune is not None
        if not before:
            plans = [self._plan((0, number, chain), self.tune, draws) for chain in range(self.chains)]
            return self.machines.run(self.target, frame, plans, "Sampling")
        plans = [self._plan((0, number, chain), self.tune, draws, each.points[-1]) for chain, each in enumerate(before)]
        added = self.machines.run(self.target, frame, plans, "Sampling more")
        return [chain.then(more) for chain, more in zip(before, added, strict=True)]

    def sample[T](self, judge: Judge[T]) -> tuple[T, Diagnostics]:
        """`judge` turns each variable's draws, chain after chain, and the statistics into a result and its checks.

        R-hat stays below its limit by chance only with some 2,000 draws in all, so the first round has that many.
        """
        (frame, steps), chains = self._frame(), list[Chain]()
        large = len(self.target.inputs.records.outcome.y) > 20_000 and steps <= _QUICK_STEPS
        self.tune = self.tune or (_LARGE_TUNE if large else _TUNE)
        first_draws = max(4 * (_FEWEST_DRAWS if large else 600) // self.chains, _FEWEST_DRAWS)
        wanted = self.draws or (100 if steps > _HOPELESS_STEPS else first_draws)
        for number in range(_MOST_ROUNDS):
            chains = self._round(frame, number, wanted, chains)
            points = np.vstack([chain.points for chain in chains])
            result, checks = judge(self.target.variables(points), _statistics(chains))
            total, last = (
                len(chains[0].points),
                self.draws is not None or number == _MOST_ROUNDS - 1 or steps > _HOPELESS_STEPS,
            )
            if not last and self._refine(points):
                self.notes.append("The integral over eta needed more nodes, so sampling began again.")
                chains, self.restarts = [], self.restarts + 1
            elif checks.converged or last:
                break
            elif checks.divergent and self.restarts < 2:
                self.target_accept = 1 - (1 - self.target_accept) / 4
                self.notes.append(
                    f"Draws diverged, so sampling began again with target_accept={self.target_accept:.3g}."
                )
                chains, wanted, self.restarts = [], first_draws, self.restarts + 1
            elif (needed := total * _shortfall(checks)) > 3 * _MOST_DRAWS or total >= _MOST_DRAWS or checks.divergent:
                break
            else:
                wanted = int(np.clip(1.3 * needed, 1.5 * total, min(4 * total, _MOST_DRAWS))) - total
        if (error := self.target.integration_error(_spaced(points, 12))) > 3 * _INTEGRATION_ERROR:
            checks = replace(checks, integration_error=error)
        checks = replace(checks, gave_up=self.draws is None and not checks.converged)
        self.draws = total
        return result, checks

    @property
    def settings(self) -> dict[str, Any]:
        names = ("draws", "tune", "chains", "target_accept", "restarts")
        return {name: getattr(self, name) for name in names} | {"random_seed": self.seed}


def _spaced(points: np.ndarray, count: int) -> np.ndarray:
    return points[np.linspace(0, len(points) - 1, count).astype(int)]


def _shortfall(checks: Diagnostics) -> float:
    """By what factor the draws must grow. R-hat's excess over 1 falls in proportion to them."""
    by_ess, by_rhat = MIN_ESS / checks.table["ess_bulk"].min(), (checks.table["r_hat"].max() - 1) / (MAX_RHAT - 1)
    return float(np.nan_to_num(max(by_ess, by_rhat), nan=np.inf))


def _statistics(chains: list[Chain]) -> xr.Dataset:
    columns = {
        name: (("chain", "draw"), np.stack([chain.statistics[name] for chain in chains]))
        for name in chains[0].statistics
    }
    return xr.Dataset(columns, {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0].points))})
