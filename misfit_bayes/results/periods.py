"""Periods of the domain: their edges, their names, and which one matters most."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import Block
from misfit_bayes.errors import InputError
from misfit_bayes.families.response import Response
from misfit_bayes.results.labels import time_grid

_MOST_PERIODS = 50


def period_edges(data: Curves, edges: ArrayLike | None) -> np.ndarray:
    """By default those of the domain's thirds."""
    if edges is None:
        return np.linspace(*data.domain, 4)
    grid = time_grid(data, edges) if np.ndim(edges) else np.zeros(0)
    if not 2 <= len(grid) <= _MOST_PERIODS + 1 or (np.diff(grid) <= 0).any():
        raise InputError(
            f"Give the edges of 1 to {_MOST_PERIODS} periods in rising order, as [0, 1, 3] for two; got {edges!r}."
        )
    return grid


def period_names(edges: np.ndarray) -> list[str]:
    """With as many digits as it takes to tell the edges apart."""
    digits = next(count for count in range(4, 18) if len({f"{edge:.{count}g}" for edge in edges}) == len(edges))
    return [f"{start:.{digits}g} to {end:.{digits}g}" for start, end in pairwise(edges)]


def chance_of_largest(samples: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """From effects (sample, ..., period). Largest is per unit of time, and in the direction of the clearest effect:
    their total, or one of them.

    Periods that tie, as all do if beta is constant, share the chance.
    """
    effects = np.concatenate([samples, samples.sum(axis=-1, keepdims=True)], axis=-1)
    z = effects.mean(axis=0) / (effects.std(axis=0) + 1e-300)
    direction = np.where(z.max(axis=-1, keepdims=True) >= -z.min(axis=-1, keepdims=True), 1, -1)
    rates = direction * samples / np.diff(edges)
    best = rates >= rates.max(axis=-1, keepdims=True) - 1e-4 * np.abs(rates).max(axis=-1, keepdims=True)
    return (best / best.sum(axis=-1, keepdims=True)).mean(axis=0)


def period_summary(table: pd.DataFrame, response: Response) -> list[Block]:
    """A joint fit's `periods`, with their key."""
    title = f"When does it matter? The {response.family.effect_scale} for one unit higher during each period:"
    shown = table.filter(["category", "curve", "period", "estimate", "lower", "upper", "p_largest", "mostly_prior"])
    key = (
        "p_largest is the probability of the largest effect per unit of time, in the direction of the clearest one. "
        "mostly_prior marks an interval whose width the prior sets more than the data."
    )
    return [f"NOT CONVERGED. {title}" if "warning" in table.attrs else title, shown.round({"p_largest": 2}), key]
