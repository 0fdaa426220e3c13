"""Machine code and programs, made once and kept on disk.

numba keys its cache on the file that holds a function, and ignores the functions that it calls. So each entry point is
a short file named after a hash of everything that it depends on. numba sees the cached files through links in a private
folder, which lets the cache be read-only, damaged, or deleted at any moment.
"""

import gc
import hashlib
import importlib.util
import json
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target
from platformdirs import user_cache_path

from misfit_bayes.atomic import write_file
from misfit_bayes.errors import InputError

_LOCK = threading.RLock()
_PROGRESS: ContextVar[Any] = ContextVar("progress", default=None)
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def cache_directory() -> Path:
    """MISFIT_BAYES_CACHE, or the user's cache folder."""
    return Path(os.environ.get("MISFIT_BAYES_CACHE") or user_cache_path("misfit_bayes"))


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def find_room_for_pytensor() -> None:
    """Call this before importing PyTensor, which fails if it can't write to the home folder."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "pytensor" in sys.modules or "compiledir" in flags or _writable(Path(os.path.expanduser("~/.pytensor"))):
        return
    folder = cache_directory() / "pytensor"
    room = folder if _writable(folder) else tempfile.mkdtemp(prefix="misfit_bayes_")
    os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={room}".lstrip(",")


def fingerprint(sources: Iterable[str], libraries: Iterable[str]) -> str:
    """A hash of source files, given as patterns relative to the package, and of libraries' versions."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(" ".join(map(version, libraries)).encode())
    for source in sources:
        for path in sorted(package.glob(source)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _module(path: Path, text: str) -> Any:
    path.write_text(text)
    os.utime(path, (1e9, 1e9))  # numba discards the cache of a file whose time has changed.
    spec = importlib.util.spec_from_file_location(f"_misfit_bayes_{path.stem}", path)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(text, path, "exec"), vars(module))
    return module


def _callback(module: Any, signature: Any) -> Any:
    callback = CFunc(module.entry, (signature.args, signature.return_type), locals={}, options=dict(_OPTIONS))
    callback.enable_caching()
    return callback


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


def _store(name: str, content: bytes) -> None:
    with suppress(OSError, InputError):
        cache_directory().mkdir(parents=True, exist_ok=True)
        write_file(cache_directory() / name, content)


def remember(name: str, make: Callable[[], Any]) -> Any:
    """What `make` gives, as JSON would give it back. `name` must change whenever that does."""
    with _LOCK:
        with suppress(OSError, ValueError):
            return json.loads((cache_directory() / f"{name}.json").read_bytes())
        text = json.dumps(make())
        _store(f"{name}.json", text.encode())
        return json.loads(text)


@contextmanager
def _private_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="misfit_bayes_") as folder:
            yield Path(folder)
    except OSError as error:
        raise InputError(
            f"Can't write compiled code: {error.strerror or error}. Make room in the home and temporary folders, or "
            "name another temporary folder in the variable TMPDIR."
        ) from None


def _show(path: Path, folder: Path) -> None:
    """A link takes no room on a full disk, but Windows may not allow one."""
    try:
        (folder / path.name).symlink_to(path.resolve())
    except OSError:
        shutil.copyfile(path, folder / path.name)


def _load_or_compile(module: Any, signature: Any, body: Any) -> Any:
    callback, stem = _callback(module, signature), Path(module.__file__).stem
    own = Path(callback._cache.cache_path)  # Outside the private folder, if NUMBA_CACHE_DIR is set.
    try:
        with suppress(Exception):  # With no usable code in the cache this fails, since `body` is not defined yet.
            for path in cache_directory().glob(f"{stem}.*.nb[ic]"):
                _show(path, own)
            callback.compile()
            return callback
        for path in own.glob(f"{stem}.*"):
            path.unlink()
        callback, module.body = _callback(module, signature), body
        with compiling():
            callback.compile()
        for path in sorted(own.glob(f"{stem}.*.nb[ic]")):
            _store(path.name, path.read_bytes())
        return callback
    finally:
        shutil.rmtree(own, ignore_errors=True)


def compile_native(name: str, signature: Any, source: str, body: Any) -> Any:
    """Compile `entry`, defined by `source`, as a C callback.

    `source` may call `body`, a numba function.
    `name` must change whenever the body does.

    A function that `entry` calls without inlining exists in two compilations: the process that has just compiled it
    runs one, and those that load the cache another. For a seed to give the same draws in both, any function whose
    arithmetic the compiler may reorder or fuse must be inlined.
    """
    text = f"import numpy as np\n\n{source}"
    machine = (cpu_target.target_context.codegen().magic_tuple(), sys.version_info[:2], numba.__version__)
    stem = f"{name}_{hashlib.sha256(f'{text}{machine}'.encode()).hexdigest()[:8]}"
    with _LOCK, _private_folder() as private:
        module = _module(private / f"{stem}.py", text)
        return _load_or_compile(module, signature, body)
