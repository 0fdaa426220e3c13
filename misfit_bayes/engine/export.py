"""From a PyTensor graph to a `Program`."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pymc.logprob.utils  # noqa: F401  It registers the rewrites of its checks.
import pytensor
from pytensor.compile import SharedVariable, optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.graph import Constant, FunctionGraph, ancestors, clone_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.raise_op import CheckAndRaise
from pytensor.sparse.type import SparseTensorType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from misfit_bayes.engine.flags import using_pytensor
from misfit_bayes.engine.loops import loop_types
from misfit_bayes.engine.ops import Operation
from misfit_bayes.engine.program import SCALARS, Program, Step, run, ufunc_named

# A tape knows every shape, has memory of its own, and calls BLAS itself.
_NEEDLESS = ("ShapeOpt", "inplace", "BlasOpt", "cxx_only", "local_careduce_fusion")
# These would repeat a scatter for each sum that its result enters.
_REPEATING = ("pre_local_IncSubtensor_serialize", "local_add_of_sparse_write")
# These ask of every product whether a factor is diagonal or the like, which takes a quarter of the time.
_SLOW = ("dot_diag_to_elemwise", "useless_symmetric_transpose", "selection_dot_to_indexing")
_KEEP_CHECKS = ("local_check_parameter_to_ninf_switch",)
_DROP_CHECKS = ("local_remove_check_parameter", "local_remove_all_assert")
_REDUCERS = {
    "Add": "add",
    "Mul": "multiply",
    "Maximum": "maximum",
    "Minimum": "minimum",
}
_LOGICAL_REDUCERS = {"AND": "multiply", "OR": "add"}
# NumPy gives these a type of its own choice, and the tape computes them in doubles. A running sum is
# left out: PyTensor declares that of truths to be a truth, but in Python and in numba it counts them.
_UNTYPED = ("Reduce", "Dot", "Set", "Add", "Join", "MakeVector", "SolveTriangular", "CholeskySolve")
_SHAPES, _ALL = ("Shape", "Shape_i"), 1 << 30

type Meaning = tuple[str, list[Any], int]  # An operation, its options, and how many of its first inputs may vary.


class _UnknownError(Exception):
    """A program has no such operation."""


class _Foreign:
    """A node that only PyTensor can compute. It is compiled, unless it depends on data alone."""

    @using_pytensor()
    def __init__(self, node: Any, varies: bool) -> None:
        inputs = [each.type() for each in node.inputs]
        self.graph, self.varies = (inputs, node.op.make_node(*inputs).outputs), varies
        self.function: Any = None
        self.lock = threading.Lock()

    def __reduce__(self) -> Any:
        return _Foreign, (self.graph[1][0].owner, self.varies)

    def __call__(self, *values: Any) -> list[Any]:
        if self.function is None:
            with using_pytensor():
                mode = "NUMBA" if self.varies else "FAST_COMPILE"
                self.function = self.function or pytensor.function(*self.graph, mode=mode, on_unused_input="ignore")
        with self.lock:
            typed = [
                np.asarray(value, each.dtype) if hasattr(each, "dtype") else value
                for value, each in zip(values, self.graph[0], strict=True)
            ]
            return [np.array(each) for each in self.function(*typed)]


def _scalar_meaning(op: Any, dtype: str) -> Meaning:
    name = type(op).__name__
    if name == "Composite":
        return "Program", [_program(op.fgraph, lambda node, _: _scalar_meaning(node.op, node.outputs[0].dtype))], _ALL
    if (name in ("AND", "OR", "Invert") and dtype != "bool") or "complex" in dtype or dtype == "float16":
        raise _UnknownError
    if name == "Cast":
        return name, [dtype], _ALL
    if name not in SCALARS:
        name = (getattr(op, "nfunc_spec", None) or [""])[0]
        if not (ufunc := ufunc_named(name)) or loop_types(ufunc) not in ufunc.types:
            raise _UnknownError
    return "Scalar", [name, dtype], _ALL


def _meaning(node: Any) -> Meaning:
    op, name = node.op, type(node.op).__name__
    if isinstance(op, Operation):
        return op.name, list(op.options), _ALL
    if isinstance(op, CheckAndRaise):
        return "Check", [-np.inf if getattr(op, "can_be_replaced_by_ninf", False) else np.nan, op.msg], _ALL
    if isinstance(op, CAReduce):
        reducers = _REDUCERS | _LOGICAL_REDUCERS if node.inputs[0].dtype == "bool" else _REDUCERS
        if not (reducer := reducers.get(type(op.scalar_op).__name__)):
            raise _UnknownError
        return "Reduce", [reducer, list(range(node.inputs[0].ndim) if op.axis is None else op.axis)], 1
    if isinstance(scalar := getattr(op, "scalar_op", op), pytensor.scalar.ScalarOp):
        name, options, _ = _scalar_meaning(scalar, node.outputs[0].dtype)
        numbers, n_inputs = list(range(len(node.inputs) + len(node.outputs))), len(node.inputs)
        single = Program([Step(name, options, numbers[:n_inputs])], numbers[n_inputs:])
        return "Elemwise", [single], _ALL
    pattern = [
        each if isinstance(each, int) else [each.start, each.stop, each.step] for each in getattr(op, "idx_list", ())
    ]
    match name:
        case "Shape" | "Join" | "MakeVector" | "Dot" | "Shape_i":
            return name, [getattr(op, each) for each in ("axis", "i") if hasattr(op, each)], _ALL
        case "ARange" | "Eye":
            return name, [op.dtype], 0
        case "Reshape" | "Alloc":
            return name, [], 1
        case "SpecifyShape" | "ScalarFromTensor" | "TensorFromScalar" | "DisconnectedGrad" | "ZeroGrad" | "ViewOp":
            return "Same", [], 1
        case "DimShuffle":
            return name, [[*op.shuffle, *op.drop], list(op.new_order)], 1
        case "ExtractDiag":
            return name, [op.offset, op.axis1, op.axis2], 1
        case "Split":
            return name, [op.axis], 1
        case "Subtensor" | "AdvancedSubtensor":
            return "Get", [pattern], 1
        case "IncSubtensor" | "AdvancedIncSubtensor" if not getattr(op, "ignore_duplicates", False):
            if op.set_instead_of_inc or np.can_cast(node.inputs[1].dtype, node.inputs[0].dtype, "same_kind"):
                return "Set" if op.set_instead_of_inc else "Add", [pattern], 2
        case "CumOp":
            return "Cumulate", ["add" if op.mode == "add" else "multiply", op.axis], 1
        case "Cholesky" | "CholeskySolve" if op.lower:
            return name, [], 2
        case "SolveTriangular" if not op.unit_diagonal:
            return name, [op.lower], 2
    raise _UnknownError


def _known_or_foreign(node: Any, varying: set[Any]) -> Meaning:
    try:
        meaning = _meaning(node)
        if varying.isdisjoint(node.inputs[meaning[2] :]):
            return meaning
    except _UnknownError:
        pass
    return "Foreign", [_Foreign(node, not varying.isdisjoint(node.inputs))], _ALL


def _nodes(graph: Any, n_varying: int) -> Iterator[tuple[Any, set[Any]]]:
    """In order, with the variables so far whose values depend on the first inputs."""
    varying = set(graph.inputs[:n_varying])
    for node in dict.fromkeys(graph.toposort()):  # A fused graph may list a node twice.
        yield node, varying
        if type(node.op).__name__ not in _SHAPES and not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)


def _keeps_type(variables: list[Any]) -> bool:
    return {each.dtype for each in variables} in ({"float64"}, {"int64"})


def _program(graph: Any, meaning: Callable[[Any, set[Any]], Meaning], n_varying: int = 0) -> Program:
    numbers, steps = count(), []
    number = {each: next(numbers) for each in graph.inputs}

    def number_of(variable: Any) -> int:
        if isinstance(variable, Constant) and variable not in number:
            number[variable], value = next(numbers), np.asarray(variable.data)
            steps.append(Step("Constant", [value.ravel().tolist(), value.dtype.name, value.shape], []))
        return number[variable]

    for node, varying in _nodes(graph, n_varying):
        name, options, n_values = meaning(node, varying)
        steps.append(Step(name, options, list(map(number_of, node.inputs))))
        if name in _UNTYPED and not _keeps_type([*node.inputs[:n_values], *node.outputs]):
            cast = Program([Step("Cast", [node.outputs[0].dtype], [0])], [1])
            steps.append(Step("Elemwise", [cast], [next(numbers)]))
        number |= {each: next(numbers) for each in node.outputs}
    return Program(steps, list(map(number_of, graph.outputs)))


def _is_exotic(variable: Any) -> bool:
    return isinstance(variable.type, SparseTensorType) or "complex" in getattr(variable, "dtype", "")


def _leave_to_pytensor(graph: FunctionGraph, n_varying: int) -> None:
    """Make one foreign node of all that follows from a sparse or complex array, or one whose shape might vary."""
    left, given = set[Any](), dict[Any, None]()
    for node, varying in _nodes(graph, n_varying):
        foreign = _known_or_foreign(node, varying)[0] == "Foreign" and not isinstance(node.op, Elemwise | Blockwise)
        exotic = any(map(_is_exotic, (*node.inputs, *node.outputs)))
        if exotic or not left.isdisjoint(node.inputs) or (foreign and not varying.isdisjoint(node.inputs)):
            given |= dict.fromkeys(each for each in node.inputs if each not in left and not isinstance(each, Constant))
            left.update(node.outputs)
    if outputs := [each for each in dict.fromkeys(graph.outputs) if each in left]:
        plain = {each: each.type() for each in given}
        rest = OpFromGraph(list(plain.values()), clone_replace(outputs, plain))
        graph.replace_all(list(zip(outputs, rest(*given, return_list=True), strict=True)))


@using_pytensor()
def export(inputs: Sequence[Any], outputs: Sequence[Any], n_varying: int = 0, check_bounds: bool = False) -> Program:
    """The first `n_varying` inputs may be `Cells`. Any other shared variable is taken at its present value.

    With `check_bounds`, a distribution's invalid parameters give minus infinity, and any other failed assertion NaN.
    """
    plain = [each.type() for each in inputs]
    shared = [each for each in ancestors(outputs, inputs) if isinstance(each, SharedVariable)]
    given = {each: each.type.make_constant(each.get_value()) for each in shared} | dict(zip(inputs, plain, strict=True))
    graph = FunctionGraph(plain, clone_replace(outputs, given), clone=False)
    checks = _KEEP_CHECKS if check_bounds else _DROP_CHECKS
    query = RewriteDatabaseQuery(["fast_run", *checks], exclude=_NEEDLESS + _REPEATING + _SLOW)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")  # The rest is then fused in a loop of its own.
        optdb.query(query).rewrite(graph)
    while nested := [node for node in graph.toposort() if isinstance(node.op, OpFromGraph)]:
        graph.replace_all(list(zip(nested[0].outputs, inline_ofg_node(nested[0]), strict=True)))
    _leave_to_pytensor(graph, n_varying)
    return _program(graph, _known_or_foreign, n_varying)


def as_function(inputs: Sequence[Any], output: Any, check_bounds: bool = False) -> Callable[..., Any]:
    """In NumPy, which needs no compilation.

    One invalid parameter fails a check for the whole array. Without `check_bounds`, the other entries are kept.
    """
    several = isinstance(output, list)
    return partial(_call, export(inputs, output if several else [output], check_bounds=check_bounds), several)


def _call(program: Program, several: bool, *values: Any) -> Any:
    results = run(program, [np.asarray(each) for each in values])
    return results if several else results[0]
