"""Machine code, compiled once and kept on disk.

numba keys its cache on the file that holds a function, and ignores the functions that it calls. So each
entry point is a two-line file named after a hash of everything that it depends on.
"""

import gc
import hashlib
import importlib.util
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numba
from platformdirs import user_cache_path

_LOCK = threading.RLock()


@cache
def cache_directory() -> Path:
    """MISFIT_BAYES_CACHE or the user's cache folder; a temporary one if that is not writable."""
    folder = Path(os.environ.get("MISFIT_BAYES_CACHE") or user_cache_path("misfit_bayes"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="misfit_bayes_"))
    return folder


def fingerprint(sources: Iterable[str], libraries: Iterable[str]) -> str:
    """A hash of source files, given as patterns relative to the package, and of libraries' versions."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(" ".join(map(version, libraries)).encode())
    for source in sources:
        for path in sorted(package.glob(source)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def compile_native(name: str, signature: Any, source: str, make_body: Callable[[], Any]) -> Any:
    """Compile `entry`, defined by `source`, as a C callback.

    `source` may call `body`, a numba function that `make_body` builds only if the cache has no code.
    `name` must change whenever the body does.

    A function that `entry` calls without inlining exists in two compilations: the process that has just compiled it
    runs one, and those that load the cache another. For a seed to give the same draws in both, any function whose
    arithmetic the compiler may reorder or fuse must be inlined.
    """
    text = f"import numpy as np\nfrom numba import carray\n\n{source}"
    stem = f"{name}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    path = cache_directory() / f"{stem}.py"
    with _LOCK:
        if not path.exists():
            with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
                draft.write(text)
            os.replace(draft.name, path)
        spec = importlib.util.spec_from_file_location(f"_misfit_bayes_{stem}", path)
        assert spec is not None
        assert spec.loader is not None
        module: Any = importlib.util.module_from_spec(spec)
        sys.modules[spec.name] = module
        spec.loader.exec_module(module)
        build = numba.cfunc(signature, cache=True, error_model="numpy", fastmath={"contract", "reassoc"})
        try:
            return build(module.entry)
        except numba.TypingError:  # The cache had nothing, and `body` is not defined yet.
            pass
        collecting = gc.isenabled()
        gc.disable()  # Collections of the compiler's many small objects take much of its time.
        try:
            module.body = make_body()
            return build(module.entry)
        finally:
            if collecting:
                gc.enable()
