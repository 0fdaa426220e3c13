"""Checks of an outcome column that several families share."""

import re
from typing import NamedTuple

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.errors import MAX_LEVELS, InputError


class Coding(NamedTuple):
    """The outcome as numbers, the names of any levels, and a sentence on what they mean."""

    y: np.ndarray
    levels: tuple[str, ...] = ()
    meaning: str = ""


def level_names(data: Curves, values: np.ndarray) -> tuple[str, ...]:
    return tuple(data.outcome_levels[int(v)] if data.outcome_levels else f"{v:.15g}" for v in values[:MAX_LEVELS])


def _check_varies(data: Curves, values: np.ndarray) -> None:
    if len(values) < 2:
        raise InputError(
            f"The outcome {data.schema.outcome!r} is the same for every subject, so nothing can predict it."
        )


def as_numbers(data: Curves, values: np.ndarray) -> Coding:
    _check_varies(data, values)
    if data.outcome_levels is not None:
        raise InputError(
            f"{data.schema.outcome!r} holds categories ({listing(level_names(data, values))}). Choose the family "
            "'categorical', or name the event when reading the data."
        )
    return Coding(data.outcome)


def refuse(data: Curves, bad: np.ndarray, family: str, wanted: str) -> None:
    if bad.any():
        raise InputError(
            f"The {family} family needs {wanted}, but subject {str(data.subjects[bad][0])!r} has "
            f"{data.schema.outcome!r} = {data.outcome[bad][0]:g}. Correct it, or choose another family."
        )


def as_levels(data: Curves, values: np.ndarray, family: str, most: int) -> Coding:
    _check_varies(data, values)
    levels = level_names(data, values)
    if len(values) > most:
        raise InputError(
            f"{data.schema.outcome!r} has {len(values):,} values ({listing(levels)}), too many for the {family} "
            "family. Name the event when reading the data, or choose another family."
        )
    y = np.where(np.isnan(data.outcome), np.nan, np.searchsorted(values, data.outcome))
    return Coding(y, levels, f"The event is {levels[1]!r}.")


def order_cautions(data: Curves) -> list[str]:
    """For an outcome whose levels are taken in order. Text has no order unless its column declares one."""
    levels = data.outcome_levels or ()
    numbers = [int(found[0]) for level in levels if (found := re.match(r"\d+", level))]
    numbered = len(numbers) == len(levels) and bool((np.diff(numbers) > 0).all())
    if len(levels) < 3 or numbered or data.schema.ordered:
        return []
    how = "alphabetical order" if list(levels) in (sorted(levels), sorted(levels, key=str.casefold)) else "this order"
    return [
        f"The table declares no order for the levels of {data.schema.outcome!r}, so they are taken in {how}: "
        f"{listing(levels, 10)}. To declare one, number them, or make the column a pandas Categorical with "
        "ordered=True."
    ]
