"""The kernel's entry points as machine code, for Python and for compiled graphs to call."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import njit, types

from misfit_bayes.kernel import density
from misfit_bayes.kernel.cache import compile_native, fingerprint
from misfit_bayes.kernel.codes import COUNTER, N_CURVES, SPANS, THREADS

_FILES = (
    *("backward", "cache", "codes", "competing", "density", "forward", "lanes", "memory", "multinomial", "nodes"),
    "quadrature",
)
SOURCES = [f"kernel/{name}.py" for name in _FILES]
_POOL = ThreadPoolExecutor(256, "misfit_bayes")  # Its threads start when they are needed.


def _arguments(name: str) -> tuple[str, ...]:
    code = getattr(density, name).__code__
    return code.co_varnames[: code.co_argcount]


def signature(name: str) -> Any:
    kinds = [types.int64 if argument in ("sizes", "edges") else types.float64 for argument in _arguments(name)]
    return types.float64(*map(types.CPointer, kinds))


@cache
def _native(name: str) -> Any:
    arguments = ", ".join(_arguments(name))
    source = f"def entry({arguments}):\n    return body({arguments})\n"
    key = f"{name}_{fingerprint(SOURCES, ['numba'])}"
    return compile_native(key, signature(name), source, lambda: njit(inline="always")(getattr(density, name)))


def _prototype(name: str) -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * len(_arguments(name)))


@cache
def _by_address(name: str) -> Any:
    """It releases the interpreter's lock while it runs."""
    return _prototype(name)(_native(name).address)


@cache
def _threaded(name: str) -> Any:
    """A C function like the entry point, which shares the chunks among sizes[THREADS] threads. NaN means failure."""
    function, has_visits = _by_address(name), "edges" in _arguments(name)

    def run(address: int, *others: int) -> float:
        try:
            start = ctypes.cast(address, ctypes.POINTER(ctypes.c_int64))
            length = SPANS + 2 * start[N_CURVES] if has_visits else N_CURVES
            sizes, counter = (ctypes.c_int64 * length)(*start[:length]), ctypes.c_int64(0)
            sizes[COUNTER] = ctypes.addressof(counter)
            running = [_POOL.submit(function, sizes, *others) for _ in range(sizes[THREADS] - 1)]
            try:
                return function(sizes, *others)
            finally:  # The other threads use this call's memory.
                for each in running:
                    each.result()
        except BaseException:  # Nothing can be raised through machine code.
            return np.nan

    return _prototype(name)(run)


def python_functions(name: str) -> tuple[Any, Any]:
    """An entry point as functions of addresses: for one thread, and for several."""
    return _by_address(name), _threaded(name)


@cache
def link(name: str) -> tuple[str, str]:
    """Make an entry point known to the linker; returns its symbols, for one thread and for several."""
    plain, threaded = f"misfit_bayes_{name}", f"misfit_bayes_{name}_threaded"
    add_symbol(plain, _native(name).address)
    add_symbol(threaded, ctypes.cast(_threaded(name), ctypes.c_void_p).value)
    return plain, threaded


def call(name: str, *arrays: np.ndarray) -> float:
    """Call an entry point on one thread. Arrays that it writes to must be contiguous already."""
    kept = [np.ascontiguousarray(array) for array in arrays]
    return _by_address(name)(*(array.ctypes.data for array in kept))
