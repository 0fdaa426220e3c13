"""A linear change of coordinates in which the posterior is near a standard normal, and the density in it."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic
from scipy.optimize import minimize

from misfit_bayes.joint.sampler.callbacks import DOUBLES, SIGNATURE, TABLE
from misfit_bayes.joint.sampler.target import Target
from misfit_bayes.kernel.cache import compile_native, fingerprint
from misfit_bayes.kernel.lanes import inline, pointer_at

_NEAR_ONE = 1.4  # Directions whose scaled curvature is within this factor of 1 are left as they are.


@dataclass(frozen=True, eq=False)
class Frame:
    """point = centre + scale (x + vectors' (stretch vectors x)), where `vectors` act on the global parameters.

    The rows of `vectors` are orthonormal. There are few of them when there are many parameters, most of which the data
    hardly touch, so this is cheaper than a dense matrix.
    """

    centre: np.ndarray
    scale: np.ndarray
    vectors: np.ndarray
    stretch: np.ndarray

    @classmethod
    def of(cls, centre: np.ndarray, curvature: np.ndarray, least: float) -> "Frame":
        """From the global parameters' curvature, of which no eigenvalue is taken below `least`."""
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        curvature = (vectors * np.maximum(np.abs(values), least)) @ vectors.T
        scale = np.diag(curvature) ** -0.5
        values, vectors = np.linalg.eigh(curvature * np.outer(scale, scale))
        kept = np.abs(np.log(np.maximum(values, 1e-12))) > np.log(_NEAR_ONE)
        scale = np.r_[scale, np.ones(len(centre) - len(scale))]
        return cls(centre, scale, np.ascontiguousarray(vectors.T[kept]), np.maximum(values[kept], 1e-12) ** -0.5 - 1)

    def _stretched(self, x: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        x, size = x.copy(), self.vectors.shape[1]
        x[..., :size] += (x[..., :size] @ self.vectors.T * stretch) @ self.vectors
        return x

    def points(self, x: np.ndarray) -> np.ndarray:
        """x may lack latent parameters at its end."""
        size = x.shape[-1]
        return self.centre[:size] + self.scale[:size] * self._stretched(x, self.stretch)

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        size = point.shape[-1]
        return self._stretched((point - self.centre[:size]) / self.scale[:size], 1 / (1 + self.stretch) - 1)

    def slope(self, gradient: np.ndarray) -> np.ndarray:
        return self._stretched(gradient * self.scale, self.stretch)


def curvature(target: Target, point: np.ndarray) -> np.ndarray:
    """Minus the Hessian in the global parameters."""
    size, here = target.n_global, target(point)[1]
    step, rows = 1e-4, []
    for index in range(size):
        moved = point.copy()
        moved[index] += step
        rows.append((here - target(moved)[1])[:size] / step)
    return np.array(rows)


def _climb(target: Target, frame: Frame) -> tuple[np.ndarray, bool]:
    """Towards the mode of the global parameters; returns the point, and whether it is about there."""
    size = target.n_global
    latent = np.zeros(len(target.start) - size)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target(frame.points(np.r_[x, latent]))
        return min(-value, 1e30), -frame.slope(gradient)[:size]

    found = minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", options={"maxiter": 100, "gtol": 0.1})
    return frame.points(np.r_[found.x, latent]), bool(np.abs(found.jac).max() < 0.5)


def laplace_frame(target: Target) -> Frame:
    """It costs a few hundred gradients, and saves the long warm-up that a dense mass matrix would need."""
    frame = Frame.of(target.start, curvature(target, target.start), 1.0)
    for _ in range(4):
        centre, arrived = _climb(target, frame)
        frame = Frame.of(centre, curvature(target, centre), 0.5)
        if arrived:
            break
    return frame


# In machine code. `table` holds the target's callback and table, the frame's sizes, and the addresses of its arrays.


@intrinsic
def _call_at(_: Any, address: Any, point: Any, out: Any, room: Any, table: Any) -> Any:
    """Call a function with `callbacks.SIGNATURE`. All the arguments are integers or addresses."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = [context.get_value_type(kind) for kind in SIGNATURE.args]
        function = builder.inttoptr(values[0], ir.FunctionType(ir.IntType(64), kinds).as_pointer())
        arguments = [
            builder.inttoptr(value, kind) if isinstance(kind, ir.PointerType) else value
            for value, kind in zip(values[1:], kinds, strict=True)
        ]
        return builder.call(function, arguments)

    return types.int64(*[types.int64] * 5), generate


@njit(forceinline=True, fastmath={"contract", "reassoc"})
def _add_stretch(x: Any, out: Any, table: Any) -> None:
    rank, size, vectors, stretch = table[2], table[3], pointer_at(table[6]), pointer_at(table[7])
    for r in range(rank):
        along = 0.0
        for i in range(size):
            along += vectors[r * size + i] * x[i]
        along *= stretch[r]
        for i in range(size):
            out[i] += along * vectors[r * size + i]


@inline
def _framed_density(n: int, x: Any, gradient: Any, value: Any, table: Any) -> int:
    """nutpie stops at a negative status, and takes a positive one for a divergence."""
    centre, scale, memory = pointer_at(table[4]), pointer_at(table[5]), np.empty(2 * n + 1)
    point, out = memory[:n], memory[n:]
    for i in range(n):
        point[i] = x[i]
    _add_stretch(x, point, table)
    for i in range(n):
        point[i] = centre[i] + scale[i] * point[i]
    if not _call_at(table[0], np.int64(point.ctypes.data), np.int64(out.ctypes.data), n + 1, table[1]):
        return -1
    value[0] = total = out[0]
    for i in range(n):
        gradient[i] = point[i] = out[i + 1] * scale[i]
        total += point[i]
    _add_stretch(point, gradient, table)
    return 0 if np.isfinite(total) else 4


@inline
def _keep(n_out: int, x: Any, out: Any) -> int:
    for i in range(n_out):
        out[i] = x[i]
    return 0


@cache
def _callbacks() -> tuple[Any, Any]:
    name = f"frame_{fingerprint(['joint/sampler/frame.py', 'kernel/lanes.py'], [])}"
    return (
        compile_native(
            name,
            types.int64(types.uint64, DOUBLES, DOUBLES, DOUBLES, TABLE),
            "def entry(n, x, gradient, value, table):\n    return body(np.int64(n), x, gradient, value, table)\n",
            lambda: _framed_density,
        ),
        compile_native(
            name,
            types.int64(types.uint64, types.uint64, DOUBLES, DOUBLES, TABLE),
            "def entry(n, n_out, x, out, table):\n    return body(np.int64(n_out), x, out)\n",
            lambda: _keep,
        ),
    )


def for_nutpie(target: Target, frame: Frame, start: Any) -> Any:
    """`start` maps a seed to the first x. The draws are of x, as far as the target keeps it."""
    from nutpie.compile_pymc import CompiledPyMCModel

    addresses = [array.ctypes.data for array in (frame.centre, frame.scale, frame.vectors, frame.stretch)]
    table = [target.callbacks.density.address, target.table.ctypes.data, *frame.vectors.shape, *addresses]
    shape, (density, keep) = (target.n_kept,), _callbacks()
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=density,
        compiled_expand_func=keep,
        initial_point_func=start,
        shared_data={"owners": (target, frame)},
        shared_var_keys={},
        user_data=np.array(table, dtype=np.int64),
        n_expanded=shape[0],
        shape_info=(["x"], None, [shape]),
        logp_func=None,
        expand_func=None,
        _n_dim=len(frame.centre),
        _shapes={"x": shape},
        _coords={},
    )
