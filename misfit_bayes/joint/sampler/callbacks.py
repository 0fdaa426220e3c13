"""A PyMC model's log density, and its variables, as machine code.

`nutpie.compile_pymc_model` fixes the number of parameters and links its callback afresh in every process.
These callbacks read all sizes from their data instead, and are cached whole, so a later process samples
at once and never imports PyMC.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

from numba import types

from misfit_bayes.joint.graph.inputs import DATA_PREFIX, Inputs
from misfit_bayes.kernel.cache import compile_native, find_room_for_pytensor, fingerprint
from misfit_bayes.kernel.native import SOURCES, link

if TYPE_CHECKING:
    from misfit_bayes.joint.graph.changed import Changed

_SOURCES = (
    "joint/graph/*",
    "joint/sampler/callbacks",
    "joint/sampler/numba_graph",
    "kernel/*",
    "families/*",
    "priors",
    "transforms",
)
DOUBLES, TABLE = types.CPointer(types.float64), types.CPointer(types.int64)

# `table` holds the address and length of each array: the edges between the variables in the point, and then the data.
# An exception makes a numba callback return 0, so success is any other number.
_ENTRY = """\
from misfit_bayes.kernel.lanes import pointer_at

def entry(x, out, room, table):
    edges = carray(pointer_at(table[0]), (table[1],)).view(np.int64)
    point = carray(x, (edges[-1],)).copy()
    result = body(point, edges, table)
    for i in range(min(room, result.size)):
        out[i] = result[i]
    return result.size
"""
SIGNATURE = types.int64(DOUBLES, DOUBLES, types.int64, TABLE)


class Callbacks(NamedTuple):
    """Each fills `out` as far as there is `room`, and returns the whole length.

    `density` gives the log density and then its gradient. `variables` gives, for each of `names`, its number of
    dimensions, its shape and its values.
    """

    density: Any
    variables: Any
    names: tuple[str, ...]


def _graph(model: Any, inputs: Inputs, shapes: dict[str, Any], variables: Any) -> Any:
    """A rewritten graph, whose inputs are the flat unconstrained variables and the data.

    It gives these variables, or with None the density. `shapes` is None for a variable that is flat already.
    """
    import pytensor
    import pytensor.tensor as pt
    from pymc.pytensorf import rewrite_pregrad
    from pytensor.compile import SharedVariable
    from pytensor.graph import ancestors, clone_replace, rewrite_graph

    values = [model.rvs_to_values[model[name]] for name in shapes]
    if variables is None:
        # A transform builds its graph once for the value and once for the Jacobian. Merged, it has one pullback.
        logp = rewrite_graph(rewrite_pregrad(model.logp()), include=("canonicalize", "merge", "ShapeOpt"), clone=False)
        parts = [logp, *pytensor.grad(logp, values, disconnected_inputs="ignore")]
    else:
        kept = model.replace_rvs_by_values(list(variables.values()))
        parts = [part for each in kept for part in (each.ndim, each.shape, each)]
    output = pt.concatenate([pt.as_tensor(part).astype("float64").ravel() for part in parts])

    flat = [pt.dvector() for _ in values]
    data = [pt.vector(dtype=array.dtype) for array in inputs.arrays.values()]
    given = {each: pt.constant(each.get_value()) for each in ancestors([output]) if isinstance(each, SharedVariable)}
    for value, own, shape in zip(values, flat, shapes.values(), strict=True):
        given[value] = value.type.filter_variable((own if shape is None else own.reshape(shape)).astype(value.dtype))
    for name, own in zip(inputs.arrays, data, strict=True):
        if DATA_PREFIX + name in model.named_vars:
            given[model[DATA_PREFIX + name]] = own
    # The graph's assertions check what is known already, and each one slows compilation. Bad parameters give -inf.
    rules = ["local_check_parameter_to_ninf_switch"] if model.check_bounds else ["local_remove_check_parameter"]
    mode = pytensor.compile.get_mode("NUMBA").including(*rules, "local_remove_all_assert")
    function = pytensor.function([*flat, *data], [clone_replace(output, given)], mode=mode, on_unused_input="ignore")
    return function.maker.fgraph


def _settings() -> Any:
    """Without fast math the numbers don't depend on what LLVM inlines, and so on what was in the caches."""
    find_room_for_pytensor()
    import pytensor

    return pytensor.config.change_flags(numba__fastmath=False, floatX="float64")


def _standard_graph(inputs: Inputs, density: bool) -> Any:
    from misfit_bayes.joint.graph.model import build_graph, drawn_variables

    model = build_graph(inputs)
    shapes = dict.fromkeys(inputs.point) | inputs.family.variable_shapes()
    return _graph(model, inputs, shapes, None if density else drawn_variables(model, inputs))


def _changed_graph(changed: "Changed", density: bool) -> Any:
    shapes = {name: start.shape for name, start in changed.point.items()}
    return _graph(changed.model, changed.inputs, shapes, None if density else changed.variables())


@cache
def _key() -> str:
    sources = [*SOURCES, *(f"{name}.py" for name in _SOURCES)]
    return fingerprint(sources, ["numba", "pytensor", "pymc"])


def _body(make_graph: Callable[[], Any], inputs: Inputs) -> Any:
    with _settings():
        from misfit_bayes.joint.sampler.numba_graph import numba_graph

        graph = make_graph()
        variables = [f"point[edges[{i}] : edges[{i + 1}]]" for i in range(len(graph.inputs) - len(inputs.arrays))]
        data = [
            f"carray(pointer_at(table[{2 * i}]), (table[{2 * i + 1}],)).view(np.{array.dtype.name})"
            for i, array in enumerate(inputs.arrays.values(), start=1)
        ]
        return numba_graph(graph, variables + [each.removesuffix(".view(np.float64)") for each in data])


def _compile(make_graph: Callable[[], Any], name: str | None, inputs: Inputs) -> Any:
    """Without a `name`, the graph holds a user's code, and only PyTensor's hash of it can tell what is cached."""
    if name is not None:
        return compile_native(f"{name}_{_key()}", SIGNATURE, _ENTRY, partial(_body, make_graph, inputs))
    with _settings():
        from misfit_bayes.joint.sampler.numba_graph import graph_hash

        graph = make_graph()
        key = graph_hash(graph)
    return compile_native(key and f"user_{key[:16]}_{_key()}", SIGNATURE, _ENTRY, partial(_body, lambda: graph, inputs))


_KNOWN: dict[str, Callbacks] = {}


def standard_callbacks(inputs: Inputs) -> Callbacks:
    family = inputs.family
    kind = inputs.graph_name
    if kind not in _KNOWN:
        for entry in ["density"] if inputs.one_pass else ["predictors", "pullback", "integrals"]:
            link(entry)
        density, variables = (
            _compile(
                partial(_standard_graph, inputs, part == "density"),
                f"{kind}_{part}" if family.built_in else None,
                inputs,
            )
            for part in ("density", "variables")
        )
        _KNOWN[kind] = Callbacks(density, variables, inputs.drawn)
    return _KNOWN[kind]


def changed_callbacks(changed: "Changed") -> Callbacks:
    density, variables = (
        _compile(partial(_changed_graph, changed, each), None, changed.inputs) for each in (True, False)
    )
    return Callbacks(density, variables, tuple(changed.variables()))
