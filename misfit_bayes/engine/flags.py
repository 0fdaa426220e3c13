"""The settings under which this package uses PyTensor."""

import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from misfit_bayes.engine.cache import cache_directory

_LOCK = threading.RLock()
# With C, folding a constant would compile. And PyTensor would load its own cached code without checking it.
_FLAGS = {"floatX": "float64", "cxx": "", "numba__cache": False}


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _find_room() -> None:
    """PyTensor can't be imported if it can't write to the home folder."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "pytensor" in sys.modules or "compiledir" in flags or _writable(Path(os.path.expanduser("~/.pytensor"))):
        return
    folder = cache_directory() / "pytensor"
    room = folder if _writable(folder) else tempfile.mkdtemp(prefix="misfit_bayes_")
    os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={room}".lstrip(",")


@contextmanager
def using_pytensor(**flags: Any) -> Iterator[None]:
    """For importing PyTensor, and for whatever builds or compiles a graph. It is also a decorator.

    Threads take turns. The flags belong to all of them, and PyTensor itself changes some while it builds a graph. So
    two threads that overlapped would each put back the other's changes, and leave them for good.
    """
    with _LOCK:
        _find_room()
        import pytensor

        with pytensor.config.change_flags(**_FLAGS, **flags):
            yield
