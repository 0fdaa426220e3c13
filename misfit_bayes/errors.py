"""The package's errors and warnings, and the argument checks that raise them."""

import contextlib
import warnings
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path

MAX_ROWS = 10_000_000
MAX_BYTES = 1_000_000_000
MAX_CURVES = 10
MAX_LEVELS = 100
MAX_COLUMNS = 1_000
MAX_COMPONENTS = 50
MAX_BASIS = 40
MAX_GRID = 10_000
MAX_IMPUTATIONS = 10_000


class InputError(ValueError):
    """Bad data or a bad argument. The message names the cause and the cure."""


class MisfitWarning(UserWarning):
    """A result was produced, but should be read with care."""


class ConvergenceWarning(MisfitWarning):
    """The numbers come from a fit that did not converge."""


_NOT_THE_USERS = (str(Path(__file__).parent), contextlib.__file__.removesuffix(".py"))  # Decorators call through that.
_QUIET = ContextVar("quiet", default=False)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hold back our warnings, in this thread alone, for a caller who reports what they would say.

    `warnings.catch_warnings` won't do: its filters belong to all threads, and two that overlap leave them off for good.
    """
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[Warning] = MisfitWarning) -> None:
    """Warn at the line of the user's own code."""
    if not _QUIET.get():
        warnings.warn(message, category, skip_file_prefixes=_NOT_THE_USERS)


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}; got {value!r}.")
    return int(value)


def check_probability(name: str, value: object) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number strictly between 0 and 1; got {value!r}.")
    return float(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_type(value: object, kind: type, wanted: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"Expected {wanted}; got {type(value).__name__}.")
