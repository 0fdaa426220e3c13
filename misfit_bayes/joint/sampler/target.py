"""The posterior as the sampler sees it: a log density of one flat, unconstrained point."""

import ctypes
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from misfit_bayes.joint.graph.inputs import LATENT, Inputs
from misfit_bayes.joint.sampler.callbacks import Callbacks, changed_callbacks, standard_callbacks
from misfit_bayes.kernel.codes import CHUNK, N_BLOCKS, N_PREDICTORS, THREADS

if TYPE_CHECKING:
    from misfit_bayes.joint.graph.changed import Changed

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
_CHUNKS_PER_THREAD = 3  # With fewer, waking a thread costs as much as it saves.
FINEST = 3  # The last resolution of an integration rule.
FAILED = "The compiled model raised an error. If it holds your own PyMC code, model.debug() may show why."


@dataclass(frozen=True, eq=False)
class Target:
    """`resolution` picks the family's `integration_rule`. The numbers don't depend on `threads`."""

    inputs: Inputs
    changed: "Changed | None" = None
    resolution: int = 0
    threads: int = 1
    _compiled: list[Callbacks] = field(default_factory=list)  # Shared with the copies that `replace` makes.

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("inputs", "changed", "resolution", "threads")} | {"_compiled": []}

    @property
    def callbacks(self) -> Callbacks:
        if not self._compiled:
            self._compiled.append(changed_callbacks(self.changed) if self.changed else standard_callbacks(self.inputs))
        return self._compiled[0]

    @property
    def point(self) -> dict[str, np.ndarray]:
        return (self.changed or self.inputs).point

    @cached_property
    def start(self) -> np.ndarray:
        return np.concatenate([np.ravel(each) for each in self.point.values()]).astype(float)

    @cached_property
    def n_global(self) -> int:
        """The number of parameters that belong to no one subject or visit. They come first."""
        is_latent = self.changed.is_latent if self.changed else lambda name, _: name in LATENT
        return sum(start.size for name, start in self.point.items() if not is_latent(name, start))

    @property
    def n_kept(self) -> int:
        """How much of a point `variables` needs."""
        return len(self.start) if self.changed else self.n_global

    @property
    def n_threads(self) -> int:
        """As many of `threads` as there is work for."""
        n_blocks = self.inputs.records.visits.sizes[N_BLOCKS]
        return int(np.clip(n_blocks // (CHUNK * _CHUNKS_PER_THREAD), 1, self.threads))

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        sizes = self.inputs.records.visits.sizes.copy()
        sizes[THREADS] = self.n_threads
        nodes = self.inputs.family.integration_rule(int(sizes[N_PREDICTORS]), self.resolution).ravel()
        edges = np.cumsum([0, *(start.size for start in self.point.values())], dtype=np.int64)
        return [edges, *(self.inputs.arrays | {"sizes": sizes, "nodes": nodes}).values()]

    @cached_property
    def table(self) -> np.ndarray:
        return np.array([(array.ctypes.data, array.size) for array in self._arrays], dtype=np.int64)

    def _call(self, function: Any, point: np.ndarray, room: int) -> tuple[np.ndarray, int]:
        point, out = np.ascontiguousarray(point), np.empty(room)
        if not (length := function(point.ctypes.data, out.ctypes.data, room, self.table.ctypes.data)):
            raise RuntimeError(FAILED)
        return out, length

    @cached_property
    def _density(self) -> Any:
        return _PROTOTYPE(self.callbacks.density.address)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient; minus infinity and zeros where either is not finite."""
        out = self._call(self._density, point, len(point) + 1)[0]
        return (float(out[0]), out[1:]) if np.isfinite(out).all() else (-np.inf, np.zeros(len(point)))

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each variable's draws, (draw, ...), from the kept part of points."""
        function, point = _PROTOTYPE(self.callbacks.variables.address), self.start.copy()
        flat = np.empty((len(points), self._call(function, point, 0)[1]))
        address, first_row, table = point.ctypes.data, flat.ctypes.data, self.table.ctypes.data
        for row, kept in enumerate(points):
            point[: len(kept)] = kept
            if not function(address, first_row + row * flat.strides[0], flat.shape[1], table):
                raise RuntimeError(FAILED)
        values = {}
        for name in self.callbacks.names:
            first = 1 + int(flat[0, 0])
            shape = flat[0, 1:first].astype(int)
            last = first + shape.prod()
            values[name], flat = flat[:, first:last].reshape(len(flat), *shape), flat[:, last:]
        return values

    def integration_error(self, points: np.ndarray) -> float:
        """The sd, over these points, of the log density's change under a finer rule. Zero if there is none."""
        if not self.inputs.records.outcome.nodes.size:
            return 0.0
        # At the finest rule, the change from the one before is a bound.
        other = replace(self, resolution=self.resolution + 1 if self.resolution < FINEST else FINEST - 1)
        whole = [np.concatenate([point, self.start[len(point) :]]) for point in points]
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(np.std([self(point)[0] - other(point)[0] for point in whole]), nan=np.inf))
