"""Periods of the domain: their edges, their names, and which one matters most."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import Block
from misfit_bayes.errors import InputError
from misfit_bayes.families.response import Response
from misfit_bayes.results.labels import time_grid
from misfit_bayes.shapes import Form, Steps

_MOST_PERIODS = 50


def period_edges(data: Curves, edges: ArrayLike | None, forms: Sequence[Form] = ()) -> np.ndarray:
    """By default those of the periods to which `forms` restrict beta, or else of the domain's thirds."""
    if edges is None:
        own = [form.edges for form in forms if isinstance(form, Steps)]
        return np.unique(np.concatenate(own)) if own else np.linspace(*data.domain, 4)
    grid = time_grid(data, edges, "edges") if np.ndim(edges) else np.zeros(0)
    if not 2 <= len(grid) <= _MOST_PERIODS + 1 or (np.diff(grid) <= 0).any():
        raise InputError(
            f"Give the edges of 1 to {_MOST_PERIODS} periods in rising order, as [0, 1, 3] for two; got {edges!r}."
        )
    return grid


def period_names(edges: np.ndarray) -> list[str]:
    """With as many digits as it takes to tell the edges apart."""
    digits = next(count for count in range(4, 18) if len({f"{edge:.{count}g}" for edge in edges}) == len(edges))
    return [f"{start:.{digits}g} to {end:.{digits}g}" for start, end in pairwise(edges)]


def clearest_direction(samples: np.ndarray) -> np.ndarray:
    """From effects (sample, ..., period), the sign (..., 1) of the clearest: their total, or one of them."""
    effects = np.concatenate([samples, samples.sum(axis=-1, keepdims=True)], axis=-1)
    z = effects.mean(axis=0) / (effects.std(axis=0) + 1e-300)
    return np.where(z.max(axis=-1, keepdims=True) >= -z.min(axis=-1, keepdims=True), 1, -1)


def chance_of_largest(samples: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Per unit of time, in the clearest direction. Periods that tie, as under a constant beta, share the chance."""
    rates = clearest_direction(samples) * samples / np.diff(edges)
    best = rates >= rates.max(axis=-1, keepdims=True) - 1e-4 * np.abs(rates).max(axis=-1, keepdims=True)
    return (best / best.sum(axis=-1, keepdims=True)).mean(axis=0)


def period_summary(table: pd.DataFrame, response: Response) -> list[Block]:
    """A joint fit's `periods`, with their key."""
    title = f"When does it matter? The {response.family.effect_scale} for one unit higher during each period:"
    labels, numbers = ["category", "curve", "period"], ["estimate", "lower", "upper"]
    shown = table.filter([*labels, *numbers, "p_largest", "direction", "mostly_prior"])
    key = (
        "p_largest is the probability of the most positive effect per unit of time; or of the most negative, where "
        "direction is -1. mostly_prior marks an interval whose width the prior sets more than the data."
    )
    key += " A unit of a logged curve is a factor of e." if "per_doubling" in table else ""
    key += f" {table.attrs['caution']}." if "caution" in table.attrs else ""
    return [f"NOT CONVERGED. {title}" if "warning" in table.attrs else title, shown.round({"p_largest": 2}), key]
