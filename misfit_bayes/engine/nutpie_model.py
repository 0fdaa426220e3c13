"""A tape as the model that nutpie samples.

`nutpie.compile_pymc_model` would compile for one size of data, and link again in every process. These callbacks are
compiled once for all models. They also change coordinates, which nutpie would need a long warm-up to learn.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import njit, types

from misfit_bayes.engine.cache import compile_native
from misfit_bayes.engine.lanes import pointer_at, singles_at
from misfit_bayes.engine.loops import INTEGERS, play
from misfit_bayes.engine.tape import Player

_DOUBLES = types.CPointer(types.float64)
# What the callbacks are given: the shape of `vectors`, and addresses.
_RANK, _SIZE, _CENTRE, _SCALE, _VECTORS, _STRETCH, _TABLE, _INPUT, _OUTPUT = range(9)


@njit(forceinline=True, fastmath={"contract", "reassoc"})
def _add_stretch(x: Any, out: Any, given: Any) -> None:
    size, vectors, stretch = given[_SIZE], singles_at(given[_VECTORS]), pointer_at(given[_STRETCH])
    for r in range(given[_RANK]):
        along = 0.0
        for i in range(size):
            along += vectors[r * size + i] * x[i]
        along *= stretch[r]
        for i in range(size):
            out[i] += along * vectors[r * size + i]


def _density(n: int, x: Any, gradient: Any, value: Any, given: Any) -> int:
    """nutpie takes a positive status for a divergence."""
    centre, scale = pointer_at(given[_CENTRE]), pointer_at(given[_SCALE])
    point, out = pointer_at(given[_INPUT]), pointer_at(given[_OUTPUT])
    for i in range(n):
        point[i] = x[i]
    _add_stretch(x, point, given)
    for i in range(n):
        point[i] = centre[i] + scale[i] * point[i]
    play(given[_TABLE])
    value[0] = total = out[0]
    for i in range(n):
        gradient[i] = point[i] = out[i + 1] * scale[i]
        total += point[i]
    _add_stretch(point, gradient, given)
    return 0 if np.isfinite(total) else 4


def _keep(n: int, n_out: int, x: Any, out: Any, given: Any) -> int:
    for i in range(n_out):
        out[i] = x[i]
    return 0


@cache
def _callbacks() -> tuple[Any, Any]:
    return (
        compile_native(_density, types.int64(types.int64, _DOUBLES, _DOUBLES, _DOUBLES, INTEGERS)),
        compile_native(_keep, types.int64(types.int64, types.int64, _DOUBLES, _DOUBLES, INTEGERS)),
    )


def nutpie_model(player: Player, frame: tuple[np.ndarray, ...], n_kept: int, start: Callable[[int], np.ndarray]) -> Any:
    """For one chain. `player` gives the log density and then its gradient, and `frame` has a `Frame`'s arrays.

    `start` maps a seed to the first x. The draws are of the first `n_kept` coordinates of x.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    addresses = [array.ctypes.data for array in (*frame, player.table, player.input, player.output)]
    density, keep = _callbacks()
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=density,
        compiled_expand_func=keep,
        initial_point_func=start,
        shared_data={"owners": (player, frame)},
        shared_var_keys={},
        user_data=np.array([*frame[2].shape, *addresses], dtype=np.int64),
        n_expanded=n_kept,
        shape_info=(["x"], None, [(n_kept,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=len(player.input),
        _shapes={"x": (n_kept,)},
        _coords={},
    )
