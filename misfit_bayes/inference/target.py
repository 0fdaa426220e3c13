"""The posterior as the sampler sees it: a log density of one flat, unconstrained point."""

import hashlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

import numpy as np

from misfit_bayes.engine.arithmetic import move, unflatten
from misfit_bayes.engine.cache import SOURCES, compiling, fingerprint, remember
from misfit_bayes.engine.flags import using_pytensor
from misfit_bayes.engine.loops import on_threads
from misfit_bayes.engine.program import run
from misfit_bayes.engine.tape import Cells, Player, Tape
from misfit_bayes.inference.bend import Bend
from misfit_bayes.kernel.calls import OPERATIONS, used_entries
from misfit_bayes.kernel.codes import CHUNK
from misfit_bayes.model.inputs import LATENT, OF_CLUSTERS, Inputs, rules

if TYPE_CHECKING:
    from misfit_bayes.model.changed import Changed

_CHUNKS_PER_THREAD = 3  # With fewer, waking a thread costs as much as it saves.
FINEST = 3  # The last resolution of an integration rule.
_KNOWN: dict[str, dict[str, Any]] = {}


def _make_programs(inputs: Inputs, changed: "Changed | None" = None, part: str = "model") -> dict[str, Any]:
    with compiling(), using_pytensor(traceback__limit=0):
        from misfit_bayes.model.programs import make_programs, make_proposal_programs

        return make_programs(inputs, changed) if part == "model" else make_proposal_programs(inputs)


def programs_of(inputs: Inputs, part: str = "model") -> dict[str, Any]:
    """Those of the "model" or of its "proposal".

    A built-in family's are kept on disk, so that a later process need not import PyMC. Any module may have a say in
    the model, so an edit to any has them made again.
    """
    name = f"{part}_{hashlib.sha256(inputs.kind.encode()).hexdigest()[:16]}"
    if name not in _KNOWN:
        make = partial(_make_programs, inputs, part=part)
        key = fingerprint(SOURCES, ["pytensor", "pymc", "numpy", "scipy"])
        _KNOWN[name] = remember(f"{name}_{key}", make) if inputs.problem.family.built_in else make()
    return _KNOWN[name]


@dataclass(frozen=True, eq=False)
class Target:
    """`point` starts each free variable. The first `n_global` parameters belong to no one subject or visit, and
    `variables` needs the first `n_kept`.

    `rule` gives the integrals' nodes at a `resolution`. The numbers don't depend on `threads`. `ridges` are the
    positions of parameters that the data leave free, and which a `bend` may make the others follow. `effects` are those
    of the clusters' effects, if these count as global.
    """

    programs: dict[str, Any]
    arrays: dict[str, np.ndarray]
    point: dict[str, np.ndarray]
    n_global: int
    n_kept: int
    rule: Callable[[int], dict[str, np.ndarray]]
    resolution: int = 0
    threads: int = 1
    ridges: tuple[int, ...] = ()
    effects: tuple[int, ...] = ()
    bend: Bend | None = None
    _recorded: dict[Any, Any] = field(default_factory=dict)  # Shared with the copies that `replace` makes.

    @classmethod
    def of(cls, inputs: Inputs, changed: "Changed | None" = None, threads: int = 1) -> "Target":
        programs, point = (
            (_make_programs(inputs, changed), changed.point) if changed else (programs_of(inputs), inputs.point)
        )
        is_latent = changed.is_latent if changed else lambda name, _: not inputs.is_framed(name)
        n_global = sum(start.size for name, start in point.items() if not is_latent(name, start))
        n_kept = sum(start.size for name, start in point.items() if changed or name not in LATENT)
        rule = partial(rules, inputs.term, inputs.problem.n_predictors, len(inputs.problem.bent))
        sizes = [start.size for start in point.values()]
        places = dict(zip(point, accumulate(sizes, initial=0), strict=False))
        blind = np.flatnonzero(inputs.units.blind).tolist() if "noise" in point else []
        ridges = tuple(places["noise"] + curve for curve in blind)
        of_clusters = np.repeat([name in OF_CLUSTERS for name in point], sizes)[:n_global]
        effects = tuple(np.flatnonzero(of_clusters).tolist())
        return cls(programs, inputs.arrays, point, n_global, n_kept, rule, 0, threads, ridges, effects)

    def starting_at(self, start: np.ndarray) -> "Target":
        parts = unflatten(start, [each.shape for each in self.point.values()])
        return replace(self, point=dict(zip(self.point, parts, strict=True)))

    def bent(self, bend: Bend) -> "Target":
        return replace(self, bend=bend, _recorded={})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_player"} | {"_recorded": {}}

    @cached_property
    def start(self) -> np.ndarray:
        return np.concatenate(list(self.point.values()), axis=None, dtype=float)

    @property
    def n_threads(self) -> int:
        """As many of `threads` as there is work for."""
        return int(np.clip(len(self.arrays.get("covariates", ())) // (CHUNK * _CHUNKS_PER_THREAD), 1, self.threads))

    def _record(self, name: str) -> tuple[Cells, list[tuple[int, ...]]]:
        """A program's outputs end to end, and their shapes."""
        if (key := (name, self.resolution)) not in self._recorded:
            tape = Tape(self.start)
            point = self.bend.apply(tape.input) if self.bend else tape.input
            free = unflatten(point, [start.shape for start in self.point.values()])
            arrays = self.arrays | self.rule(self.resolution)
            outputs = run(self.programs[name], [*free, *arrays.values()], OPERATIONS)
            if self.bend and name == "density":
                gradient = move(lambda *each: np.concatenate(each, axis=None), *outputs[1:])
                outputs = [outputs[0], self.bend.pull_back(tape.input, gradient)]
            flat = tape.copy(np.concatenate([tape.addresses(each) for each in outputs], axis=None))
            self._recorded[key] = flat, [each.shape for each in outputs]
        return self._recorded[key]

    def player(self, name: str = "density") -> Player:
        """For one thread to get a program's outputs: by default, the log density and then its gradient."""
        output, threads = self._record(name)[0], self.n_threads
        return output.tape.link(output, {each: on_threads(each, threads) for each in used_entries() if threads > 1})

    @cached_property
    def _player(self) -> Player:
        return self.player()

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient; minus infinity and zeros where either is not finite."""
        out = self._player(point)
        return (float(out[0]), out[1:]) if np.isfinite(out).all() else (-np.inf, np.zeros(len(point)))

    def map[T](self, function: Callable[[Player, T], np.ndarray], items: Iterable[T], name: str) -> np.ndarray:
        """A row for each item, from a `player` of this program. The threads share the items, not the subjects."""
        idle, pool = SimpleQueue[Player](), ThreadPoolExecutor(self.threads)
        for _ in range(self.threads):
            idle.put(replace(self, threads=1).player(name))

        def row(item: T) -> np.ndarray:
            player = idle.get()
            try:
                return function(player, item)
            finally:
                idle.put(player)

        try:
            return np.array(list(pool.map(row, items)))
        finally:
            pool.shutdown(cancel_futures=True)

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable's draws, (draw, ...), from the kept part of points."""
        output, shapes = self._record("variables")
        draws = np.array(list(map(output.tape.link(output), points)))
        return dict(zip(self.programs["names"], unflatten(draws, shapes), strict=True))

    def integration_error(self, points: np.ndarray) -> float:
        """The sd, over these points, of the log density's change under a finer rule. Zero if there is none."""
        if not any(nodes.size for nodes in self.rule(0).values()):
            return 0.0
        # At the finest rule, the change from the one before is a bound.
        other = replace(self, resolution=self.resolution + 1 if self.resolution < FINEST else FINEST - 1)
        whole = [np.concatenate([point, self.start[len(point) :]]) for point in points]
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(np.std([self(point)[0] - other(point)[0] for point in whole]), nan=np.inf))
