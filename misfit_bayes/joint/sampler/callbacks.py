"""The PyMC model's log density as machine code that nutpie can call.

`nutpie.compile_pymc_model` fixes the number of parameters and links its callback afresh in every process.
These callbacks read all sizes from their data instead, and are cached whole, so a later process samples
at once and never imports PyMC.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba import types

from misfit_bayes.joint.graph.inputs import LATENT, Inputs
from misfit_bayes.kernel.blocks import SOURCES, link_density
from misfit_bayes.kernel.cache import compile_native, fingerprint

_SOURCES = ("joint/graph/*", "joint/sampler/prepare", "joint/sampler/callbacks", "families/*", "transforms")
_DOUBLES, _TABLE = types.CPointer(types.float64), types.CPointer(types.int64)

# `table` holds the address and length of each array: the frame's centre and matrix, the edges between
# the variables in the point, and then the data.
_PREAMBLE = """\
from misfit_bayes.kernel.lanes import pointer_at

def entry({arguments}, table):
    size = table[1]
    frame = carray(pointer_at(table[2]), (size, size))
    point = carray(x, (np.int64(n),)).copy()
    for i in range(size):
        entry = pointer_at(table[0])[i]
        for j in range(size):
            entry += frame[i, j] * x[j]
        point[i] = entry
    edges = carray(pointer_at(table[4]), (table[5],)).view(np.int64)
    outputs = body({inputs})
"""
_DENSITY = """\
    value[0] = total = outputs[0].item()
    slope = outputs[1]
    for i in range(slope.size):
        gradient[i] = slope[i]
        total += slope[i]
    for i in range(size):  # The frame is symmetric.
        entry = 0.0
        for j in range(size):
            entry += frame[i, j] * slope[j]
        gradient[i] = entry
    return 0 if np.isfinite(total) else 4
"""
_CONSTRAIN = """\
    for i in range(size):
        out[i] = outputs[0][i]
    return 0
"""


def _compile_graph(inputs: Inputs, density: bool) -> Any:
    """A numba function of the unconstrained variables and the data."""
    import pytensor
    import pytensor.tensor as pt
    from pymc.pytensorf import rewrite_pregrad
    from pytensor.graph import clone_replace
    from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

    from misfit_bayes.joint.graph.model import build_graph

    model = build_graph(inputs, keep_empty=True)
    values = [model.rvs_to_values[model[name]] for name in inputs.point]
    if density:
        logp = rewrite_pregrad(model.logp())
        outputs = [logp, pt.concatenate(pytensor.grad(logp, values))]
    else:
        kept = [model[name] for name in inputs.point if name not in LATENT]
        outputs = [pt.concatenate(model.replace_rvs_by_values(kept))]
    data = {model[name]: model[name].type() for name in inputs.arrays}
    # `make_inputs` guarantees what the graph's assertions would check, and each one slows compilation.
    mode = pytensor.compile.get_mode("NUMBA").including("local_remove_all_assert", "local_remove_check_parameter")
    # Without fast math the numbers don't depend on what LLVM inlines, and so on what was in the caches.
    with pytensor.config.change_flags(numba__fastmath=False):
        function = pytensor.function(
            [*values, *data.values()], clone_replace(outputs, data), mode=mode, on_unused_input="ignore"
        )
        # Each wrapper around the graph's own function would have LLVM optimise all of it again.
        return numba_funcify_and_cache_key(function.maker.fgraph)[0]


@cache
def _key() -> str:
    sources = [*SOURCES, *(f"{name}.py" for name in _SOURCES)]
    return fingerprint(sources, ["numba", "pytensor", "pymc"])


_CALLBACKS: dict[tuple[str, str], tuple[Any, Any]] = {}


def callbacks(inputs: Inputs) -> tuple[Any, Any]:
    """The log density with its gradient, and the map to constrained values, in nutpie's signatures."""
    kind = (inputs.family.graph_name, inputs.noise)
    if kind not in _CALLBACKS:
        link_density()
        variables = [f"point[edges[{i}] : edges[{i + 1}]]" for i in range(len(inputs.point))]
        data = [
            f"carray(pointer_at(table[{2 * i}]), (table[{2 * i + 1}],)).view(np.{array.dtype.name})"
            for i, array in enumerate(inputs.arrays.values(), start=3)
        ]
        views = ", ".join(variables + data).replace(".view(np.float64)", "")
        name = f"{'_'.join(kind)}_{_key()}"
        _CALLBACKS[kind] = (
            compile_native(
                name,
                types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, _TABLE),
                _PREAMBLE.format(arguments="n, x, gradient, value", inputs=views) + _DENSITY,
                lambda: _compile_graph(inputs, density=True),
            ),
            compile_native(
                name,
                types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, _TABLE),
                _PREAMBLE.format(arguments="n, n_out, x, out", inputs=views) + _CONSTRAIN,
                lambda: _compile_graph(inputs, density=False),
            ),
        )
    return _CALLBACKS[kind]


class Density:
    """The log posterior density in a frame: the global parameters are centre + matrix @ x, for a symmetric matrix."""

    def __init__(self, inputs: Inputs, centre: np.ndarray, matrix: np.ndarray) -> None:
        self.inputs, self.centre, self.matrix = inputs, np.array(centre), np.array(matrix, order="C")
        self.logp, self.constrain = callbacks(inputs)
        edges = np.cumsum([0, *map(len, inputs.point.values())], dtype=np.int64)
        self.size = int(edges[-1])
        self._arrays = [self.centre, self.matrix, edges, *inputs.arrays.values()]
        self.table = np.array([(array.ctypes.data, array.size) for array in self._arrays], dtype=np.int64)
        self._call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)(self.logp.address)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and gradient; minus infinity and zeros where either is not finite."""
        x, out = np.ascontiguousarray(x), np.empty(self.size + 1)
        at = out.ctypes.data
        if self._call(self.size, x.ctypes.data, at + 8, at, self.table.ctypes.data):
            return -np.inf, np.zeros(self.size)
        return float(out[0]), out[1:]

    def for_nutpie(self, initial_point: Any) -> Any:
        from nutpie.compile_pymc import CompiledPyMCModel

        shape = (len(self.centre),)
        return CompiledPyMCModel(
            dims={},
            compiled_logp_func=self.logp,
            compiled_expand_func=self.constrain,
            initial_point_func=initial_point,
            shared_data={"owner": self},
            shared_var_keys={},
            user_data=self.table,
            n_expanded=shape[0],
            shape_info=(["parameters"], None, [shape]),
            logp_func=None,
            expand_func=None,
            _n_dim=self.size,
            _shapes={"parameters": shape},
            _coords={},
        )
