"""Periods of the domain: their edges, and which one matters most."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import Block, in_words
from misfit_bayes.errors import InputError
from misfit_bayes.families.response import Response
from misfit_bayes.results.steps import curve_steps, in_steps, measure, printed
from misfit_bayes.shapes import Form, Steps, edges_inside, flat_numbers

_MOST_PERIODS = 50


def period_edges(data: Curves, edges: ArrayLike | None, forms: Sequence[Form] = ()) -> np.ndarray:
    """By default those of the periods to which `forms` restrict beta, or else of the domain's thirds."""
    if edges is None:
        own = [form.edges for form in forms if isinstance(form, Steps)]
        return np.unique(np.concatenate(own)) if own else np.linspace(*data.domain, 4)
    grid = flat_numbers(edges)
    if not 2 <= len(grid) <= _MOST_PERIODS + 1 or not (np.diff(grid) > 0).all():
        raise InputError(
            f"Give the edges of 1 to {_MOST_PERIODS} periods in rising order, as [0, 1, 3] for two; got {edges!r}."
        )
    return edges_inside(grid, data.domain)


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


def period_summary(table: pd.DataFrame, data: Curves, response: Response) -> list[Block]:
    """A joint fit's `periods`, in the finding's units, with their key."""
    higher = in_words([f"{name} is {step.higher}" for name, step in curve_steps(data).items()], "or")
    title = f"When does it matter? The {measure(response)} when {higher} during one period, and equal otherwise:"
    shown = table.filter(["category", "group", "curve", "period"])
    shown["estimate (95% interval)"] = printed(in_steps(table, data, response))
    shown = shown.join(table.filter(["p_largest", "direction", "mostly_prior"]).round(2))
    key = (
        "p_largest is the probability of the most positive effect per unit of time; or of the most negative, where "
        "direction is -1. mostly_prior marks an interval whose width the prior sets more than the data."
    )
    key += f" {table.attrs['caution']}." if "caution" in table.attrs else ""
    return [f"NOT CONVERGED. {title}" if "warning" in table.attrs else title, shown.rename_axis(columns=None), key]
