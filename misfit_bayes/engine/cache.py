"""Machine code and programs, made once and kept on disk.

A file is named after a hash of all that it depends on, and ends with a digest of its name and content. One that is
missing or fails that digest is made again, so the cache may be read-only, damaged, or deleted at any moment.

numba's own cache won't do: it checks nothing that it loads, and its key ignores the functions that a function calls.
"""

import ast
import gc
import hashlib
import inspect
import json
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from platformdirs import user_cache_path

from misfit_bayes.atomic import verified, with_digest, write_file
from misfit_bayes.errors import InputError

_LOCK = threading.RLock()
_PROGRESS: ContextVar[Any] = ContextVar("progress", default=None)
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_version = cache(version)


def _read_sources() -> dict[str, bytes]:
    """Each module of the package, by its name."""
    package = Path(__file__).parents[1]
    return {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path.read_bytes()
        for path in package.rglob("[!.]*.py")
    }


SOURCES = _read_sources()  # Now, since the files may be edited or upgraded while this process runs the old code.


def cache_directory() -> Path:
    """MISFIT_BAYES_CACHE, or the user's cache folder."""
    return Path(os.environ.get("MISFIT_BAYES_CACHE") or user_cache_path("misfit_bayes"))


@cache
def _imports(source: bytes) -> set[str]:
    """The names that may be modules."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {str(node.module), *(f"{node.module}.{each.name}" for each in node.names)}
    return names


def _with_imports(modules: Iterable[str]) -> set[str]:
    """These modules and all of ours that they import, directly or not. This one's own imports only handle files."""
    found, left = {__name__}, set(modules)
    while left := (left & SOURCES.keys()) - found:
        found |= left
        left = {name for module in left for name in _imports(SOURCES[module])}
    return found


def fingerprint(modules: Iterable[str], libraries: Iterable[str], *rest: Any) -> str:
    """A hash of these modules' source, these libraries' versions, and the rest."""
    digest = hashlib.sha256(repr((*map(_version, libraries), *rest)).encode())
    for module in sorted(modules):
        digest.update(module.encode() + SOURCES[module])
    return digest.hexdigest()[:16]


@contextmanager
def showing_compilation(progress: Any) -> Iterator[None]:
    """Meanwhile, any compilation gets a line in this rich `Progress`."""
    token = _PROGRESS.set(progress)
    try:
        yield
    finally:
        _PROGRESS.reset(token)


@contextmanager
def compiling() -> Iterator[None]:
    with ExitStack() as afterwards:
        if progress := _PROGRESS.get():
            line = progress.add_task("Compiling. This happens once for each kind of model.", total=None)
            afterwards.callback(progress.remove_task, line)
        if gc.isenabled():
            gc.disable()  # Collections of the compiler's many small objects take much of its time.
            afterwards.callback(gc.enable)
        yield


def _fetch(name: str) -> bytes | None:
    try:
        return verified((cache_directory() / name).read_bytes(), name)
    except OSError:
        return None


def _store(name: str, content: bytes) -> None:
    with suppress(OSError, InputError):
        if _read_sources() == SOURCES:  # Otherwise a module imported since may not be the one that `name` stands for.
            cache_directory().mkdir(parents=True, exist_ok=True)
            write_file(cache_directory() / name, with_digest(content, name))


def remember(name: str, make: Callable[[], Any]) -> Any:
    """What `make` gives, as JSON would give it back. `name` must change whenever that does."""
    with _LOCK:
        if (content := _fetch(f"{name}.program")) is None:
            _store(f"{name}.program", content := json.dumps(make()).encode())
        return json.loads(content)


class _Callback(CFunc):
    """numba's C callback, which takes its machine code from this file of the cache, or else puts it there."""

    file: str

    def _compile_uncached(self) -> Any:
        if (content := _fetch(self.file)) is not None:
            cpu_target.target_context.refresh()
            return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(content))
        with compiling():
            result = super()._compile_uncached()  # type: ignore[misc]
        assert not result.library.has_dynamic_globals, "The code holds an address that is valid in this process alone."
        _store(self.file, dumps(result._reduce()))
        return result


def compile_native(entry: Any, signature: Any) -> Any:
    """Compile a plain function as a C callback. It may be a closure over numba functions.

    A function that `entry` calls without inlining exists in two compilations: the process that has just compiled it
    runs one, and those that load the cache another. For a seed to give the same draws in both, any function whose
    arithmetic the compiler may reorder or fuse must be inlined.
    """
    functions = [entry, *inspect.getclosurevars(entry).nonlocals.values()]
    settings = {name: value for name, value in os.environ.items() if name.startswith("NUMBA_")}
    key = fingerprint(
        _with_imports(each.__module__ for each in functions),
        ["numba", "llvmlite", "numpy", "scipy"],
        [(each.__module__, each.__name__) for each in functions],
        str(signature),
        sys.implementation.cache_tag,
        cpu_target.target_context.codegen().magic_tuple(),
        sorted(each for each in settings.items() if "CACHE" not in each[0] and "THREAD" not in each[0]),
    )
    entry.__qualname__ = f"{functions[-1].__name__.lstrip('_')}_{key}"  # Its symbol, which no other code may have.
    callback = _Callback(entry, (signature.args, signature.return_type), locals={}, options=dict(_OPTIONS))
    callback.file = f"{entry.__qualname__}.code"
    callback.compile()
    return callback
