"""A PyTensor graph as one numba function, made to compile quickly.

LLVM optimises each function together with everything that it calls, so every level of wrapping repeats that work.
PyTensor wraps each Op, to cache it on disk, and numba can't inline its function for the whole graph, which has too many
arguments. Our callbacks are cached whole, so we call the bare Ops, from a function of three arguments.
"""

from collections import defaultdict
from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import numpy as np
from numba import carray
from pytensor.graph import Constant, ancestors
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key, numba_njit, numba_typify

from misfit_bayes.kernel.lanes import pointer_at

_KNOWN: dict[tuple[Any, ...], Any] = {}


def _node_function(node: Any) -> Any:
    """Like nodes share one function, within a graph and between graphs, so that numba compiles it once."""
    function, key = numba_funcify_and_cache_key(node.op, node=node)
    if key is None:
        return function
    return _KNOWN.setdefault((key, *(each.type for each in (*node.inputs, *node.outputs))), function)


def graph_hash(graph: Any) -> str | None:
    """Of the graph and its inputs' types. None if an Op can't say what its code depends on."""
    key = numba_funcify_and_cache_key(graph)[1]
    return key and sha256(f"{key}{[each.dtype for each in graph.inputs]}".encode()).hexdigest()


def numba_graph(graph: Any, inputs: Sequence[str]) -> Any:
    """The graph's one output as a function of `point`, `edges` and `table`. `inputs` are expressions in those."""
    name: dict[Any, str] = defaultdict(lambda: f"v{len(name)}")
    scope = {"np": np, "carray": carray, "pointer_at": pointer_at}
    for each in ancestors(graph.outputs):
        if isinstance(each, Constant):
            scope[name[each]] = numba_typify(each.data, variable=each)
    lines = [f"{name[each]} = {expression}" for each, expression in zip(graph.inputs, inputs, strict=True)]
    for number, node in enumerate(graph.toposort()):
        scope[f"op{number}"] = _node_function(node)
        given, results = (", ".join(name[each] for each in side) for side in (node.inputs, node.outputs))
        lines.append(f"{results} = op{number}({given})")
    exec("\n    ".join(["def body(point, edges, table):", *lines, f"return {name[graph.outputs[0]]}"]), scope)
    return numba_njit(scope["body"], inline="always")
