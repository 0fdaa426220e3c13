"""Seeds, and independent tasks on any executor."""

import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np

from misfit_bayes.errors import InputError, quiet

type Seed = int | np.random.Generator | None


def resolve_seed(random_seed: Seed) -> int:
    """A whole number from which all of a result's random streams derive."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**62))
    if isinstance(random_seed, bool) or not isinstance(random_seed, Integral) or int(random_seed) < 0:
        raise InputError(f"random_seed must be a whole number of 0 or more, or a numpy Generator; got {random_seed!r}.")
    return int(random_seed)


def stream(seed: int, *key: int) -> np.random.Generator:
    """The random stream with this key, independent of those with other keys."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


_CONTROLLER: list[Any] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small: BLAS threads only slow them, and make the last bits depend on the core count."""
    if not _CONTROLLER:
        import scipy.linalg  # noqa: F401  (loads the second BLAS before the controller looks)
        from threadpoolctl import ThreadpoolController

        _CONTROLLER.append(ThreadpoolController())
    with _CONTROLLER[0].limit(limits=1, user_api="blas"):
        yield


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_executor(executor: Any) -> Any:
    """A concurrent.futures executor, or None."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not isinstance(executor, Executor | None):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client; got {type(executor).__name__}."
        )
    return executor


_THREAD = threading.local()


@contextmanager
def two_threads() -> Iterator[Executor]:
    """On leaving, as after Ctrl-C, tasks that still run are ended at their next `stop_if_asked`."""
    stop = threading.Event()
    with one_blas_thread(), ThreadPoolExecutor(2, initializer=setattr, initargs=(_THREAD, "stop", stop)) as pool:
        try:
            yield pool
        finally:
            stop.set()


def stop_if_asked() -> None:
    if hasattr(_THREAD, "stop") and _THREAD.stop.is_set():
        raise CancelledError


def _run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """A task returns what it has to say, since a warning in another process would be lost."""
    with one_blas_thread(), quiet(), np.errstate(all="ignore"):
        return function(*arguments)


def as_finished[T](
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], executor: Any
) -> Iterator[tuple[int, T]]:
    """Each task's position and result, as it finishes. A Dask client counts as an executor."""
    if executor is None:
        yield from ((position, _run(function, task)) for position, task in enumerate(tasks))
        return
    executor = check_executor(executor)
    with warnings.catch_warnings():  # Libraries set filters too, and threads that overlap may leave theirs behind.
        futures = {executor.submit(_run, function, task): position for position, task in enumerate(tasks)}
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            for future in futures:
                future.cancel()


def run_all[T](
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], executor: Any, progress: str | None = None
) -> list[T]:
    """The results, in the order of the tasks. `progress` is the title of a bar that counts them."""
    running: Iterable[tuple[int, T]] = as_finished(function, tasks, executor)
    if progress:
        from rich.console import Console
        from rich.progress import track

        running = track(running, progress, len(tasks), console=Console(stderr=True), transient=True)
    results = dict(running)
    return [results[position] for position in range(len(tasks))]
