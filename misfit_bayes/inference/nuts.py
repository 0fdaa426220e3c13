"""Chains of NUTS, by nutpie, in this process or on an executor. The draws don't depend on where they run."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from misfit_bayes.engine.nutpie_model import nutpie_model
from misfit_bayes.engine.tape import Player
from misfit_bayes.inference.frame import Frame
from misfit_bayes.inference.target import Target
from misfit_bayes.parallel import as_finished, run_all, stop_if_asked

MOST_DEPTH = 9
_LONGEST_STEP = 1.1  # A step near pi would only flip the sign of a normal posterior's draws.
_WORST_START = 5.0  # Ten times the fall in log density that a normal posterior would have.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


class Plan(NamedTuple):
    """One chain's work. It goes on from the point `after`, or else starts at random.

    It keeps `draws`, one in each `thin` that it makes. A trajectory doubles at most `depth` times.
    """

    tune: int
    draws: int
    after: np.ndarray | None = None
    thin: int = 1
    depth: int = MOST_DEPTH
    seed: int = 0
    target_accept: float = 0.8

    @property
    def total(self) -> int:
        return self.tune + self.thin * self.draws


class Chain(NamedTuple):
    """The kept part of each point, (draw, parameter), and the sampler's statistics under ArviZ's names."""

    points: np.ndarray
    statistics: dict[str, np.ndarray]

    def mean(self, statistic: str) -> float:
        return float(self.statistics[statistic].mean())

    def at(self, index: np.ndarray | slice) -> "Chain":
        return Chain(self.points[index], {name: own[index] for name, own in self.statistics.items()})

    def then(self, other: "Chain") -> "Chain":
        statistics = {name: np.concatenate([own, other.statistics[name]]) for name, own in self.statistics.items()}
        return Chain(np.vstack([self.points, other.points]), statistics)


def _start(target: Target, frame: Frame, after: np.ndarray | None, seed: int) -> np.ndarray:
    """As widely scattered as the posterior, so that R-hat means something.

    A level without events leaves its coefficient wide on one side, with a cliff on the other. A chain that starts
    beyond the cliff never gets back, so a start far worse than a normal posterior's is drawn towards the centre.
    """
    x = np.random.default_rng(seed).uniform(-1, 1, len(frame.centre))
    if after is not None:
        x[: len(after)] = frame.coordinates(after)
        return x
    x[: target.n_global] *= 1.7
    least = target(frame.centre)[0] - _WORST_START * (x @ x)
    for _ in range(10):
        if target(frame.points(x))[0] > least:
            break
        x *= 0.7
    return x


def _begin(target: Target, frame: Frame, plan: Plan, report: Callable[[Any], None] | None = None) -> Any:
    import nutpie

    # The blocking call would swallow Ctrl-C and return a partial trace.
    return nutpie.sample(
        nutpie_model(target.player(), frame, target.n_kept, partial(_start, target, frame, plan.after)),
        draws=plan.thin * plan.draws,
        tune=plan.tune,
        chains=1,
        cores=1,
        seed=plan.seed,
        target_accept=plan.target_accept,
        maxdepth=plan.depth,
        exact_normal_trajectory=True,  # In the frame the posterior is nearly normal, and that part needs no steps.
        max_step_size=_LONGEST_STEP,
        progress_bar=False,
        progress_callback=report,
        return_raw_trace=True,
        blocking=False,
    )


def _collect(trace: Any, frame: Frame, plan: Plan) -> Chain:
    (values,), (statistics,) = trace.get_arrow_trace()
    x, batch = pa.record_batch(values)["x"].flatten().to_numpy().reshape(plan.total, -1), pa.record_batch(statistics)
    columns = {name: batch[own].to_numpy(zero_copy_only=False) for own, name in _STATISTICS.items()}
    columns["reached_max_treedepth"] &= plan.depth == MOST_DEPTH  # A lower limit is meant to be reached.
    kept = Chain(x, columns).at(slice(plan.tune, None, plan.thin))
    return kept._replace(points=frame.points(kept.points))


def _remote_chain(packed: bytes, plan: Plan) -> Chain:
    import cloudpickle

    target, frame = cloudpickle.loads(packed)
    return _collect(_begin(target, frame, plan).wait(), frame, plan)


def _remote_outputs(packed: bytes, name: str, points: np.ndarray) -> np.ndarray:
    import cloudpickle

    return cloudpickle.loads(packed).map(Player.__call__, points, name)


@dataclass(frozen=True, eq=False)
class Machines:
    """Where chains run. `progress` is a rich Progress."""

    cores: int
    executor: Any
    progress: Any

    def run(self, target: Target, frame: Frame, plans: Sequence[Plan], description: str) -> list[Chain]:
        tasks = [self.progress.add_task(description, total=plan.total) for plan in plans]
        try:
            if self.executor is None:
                return self._here(replace(target, threads=max(self.cores // len(plans), 1)), frame, plans, tasks)
            return self._elsewhere(replace(target, threads=1), frame, plans, tasks)
        except RuntimeError as error:
            if "initialization" not in str(error):
                raise
            raise RuntimeError(
                "The model's density is not finite, or raises an error, wherever sampling tried to start. If it holds "
                "your own PyMC code, check that this is defined for any eta, and try model.debug()."
            ) from None
        finally:
            for task in tasks:
                self.progress.remove_task(task)

    def evaluate(self, target: Target, name: str, parts: Sequence[np.ndarray], description: str) -> np.ndarray:
        """A program's outputs at each point, part after part. An executor gets a task for each part."""
        if self.executor is not None:
            import cloudpickle

            packed = cloudpickle.dumps(replace(target, threads=1))
            return np.vstack(run_all(_remote_outputs, [(packed, name, part) for part in parts], self.executor))
        points = np.vstack(parts)
        task = self.progress.add_task(description, total=len(points))

        def outputs(player: Player, point: np.ndarray) -> np.ndarray:
            self.progress.advance(task)
            return player(point)

        try:
            return replace(target, threads=self.cores).map(outputs, points, name)
        finally:
            self.progress.remove_task(task)

    def _report(self, task: int) -> Callable[[Any], None] | None:
        def report(chains: Any) -> None:
            if task in self.progress.task_ids:
                self.progress.update(task, completed=chains[0].finished_draws)

        return None if self.progress.disable else report

    def _here(self, target: Target, frame: Frame, plans: Sequence[Plan], tasks: list[int]) -> list[Chain]:
        waiting, running, done = list(range(len(plans))), dict[int, Any](), {}
        try:
            while waiting or running:
                stop_if_asked()
                while waiting and len(running) < self.cores:
                    index = waiting.pop(0)
                    running[index] = _begin(target, frame, plans[index], self._report(tasks[index]))
                for index, sampler in list(running.items()):
                    with suppress(TimeoutError):
                        done[index] = _collect(sampler.wait(timeout=0.01), frame, plans[index])
                        del running[index]
        finally:
            for sampler in running.values():
                sampler.cancel()
        return [done[index] for index in range(len(plans))]

    def _elsewhere(self, target: Target, frame: Frame, plans: Sequence[Plan], tasks: list[int]) -> list[Chain]:
        import cloudpickle  # A process pool's own pickling would refuse a user's model or a notebook's function.

        packed, done = cloudpickle.dumps((target, frame)), {}
        for index, chain in as_finished(_remote_chain, [(packed, plan) for plan in plans], self.executor):
            done[index] = chain
            self.progress.update(tasks[index], completed=plans[index].total)
        return [done[index] for index in range(len(plans))]
