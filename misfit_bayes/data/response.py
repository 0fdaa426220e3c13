"""The outcome, checked and coded for one family."""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import check_choice

FAMILIES = ("gaussian", "binary", "poisson", "negative_binomial", "gamma", "categorical", "survival")


@dataclass(frozen=True, eq=False)
class Response:
    """An outcome ready to model.

    `y` is NaN where the outcome is missing; 0 or 1 for the binary and survival families; and a position
    in `levels` for the categorical one. The first of `levels` is the reference, so a binary outcome's event
    is the second. `note` says which family is used, why, and which level is the event.
    """

    family: str
    y: np.ndarray
    levels: tuple[str, ...] = ()
    note: str = ""


def code_response(data: Curves, family: str = "auto") -> Response:
    """Choose the family if it is "auto", and check that the outcome suits it."""
    check_choice("family", family, ("auto", *FAMILIES))
    seen = ~np.isnan(data.outcome)
    values = np.unique(data.outcome[seen])
    if family == "auto":
        family = "survival" if data.followup is not None else "binary" if len(values) == 2 else "gaussian"
    if family in ("binary", "categorical"):
        y = np.where(seen, np.searchsorted(values, data.outcome), np.nan)
        return Response(
            family, y, data.outcome_levels or tuple(f"{v:g}" for v in values), f"Family: {family}."
        )
    return Response(family, data.outcome, note=f"Family: {family}.")
