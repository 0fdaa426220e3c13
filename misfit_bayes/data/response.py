"""The outcome, checked and coded for one family."""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.errors import MAX_LEVELS, InputError, check_choice, check_type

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
    check_type(data, Curves, "the result of mb.read_curves(...)")
    check_choice("family", family, ("auto", *FAMILIES))
    name, seen = data.schema.outcome, ~np.isnan(data.outcome)
    values, reason = np.unique(data.outcome[seen]), ""
    if family == "auto":
        if data.followup is not None:
            family, reason = "survival", ", since follow-up times were given"
        elif len(values) == 2:
            family, reason = "binary", f", since {name!r} has two values"
        else:
            family, reason = "gaussian", f", since {name!r} has more than two values"
            if len(values) <= 5:
                few = ", ".join(f"{value:g}" for value in values)
                reason += f" (but only {few}: are they categories, or codes for a missing value?)"
    if (family == "survival") != (data.followup is not None):
        raise InputError(
            "family='survival' goes with data that were read with followup and landmark, and only with those."
        )
    if data.exposure is not None and family not in ("poisson", "negative_binomial"):
        raise InputError(
            "An exposure needs the family 'poisson' or 'negative_binomial'. Choose one, or drop the exposure."
        )
    note = f"Family: {family}{reason}."
    levels = tuple(data.outcome_levels[int(v)] if data.outcome_levels else f"{v:.15g}" for v in values[:MAX_LEVELS])
    if family == "survival" and len(values) == 1 and values[0] == 1:
        return Response(family, data.outcome, ("censored", levels[0]), f"{note} No one is censored.")
    if len(values) < 2:
        raise InputError(f"The outcome {name!r} is the same for every subject, so nothing can predict it.")
    if family in ("binary", "survival", "categorical"):
        if len(values) > (MAX_LEVELS if family == "categorical" else 2):
            raise InputError(
                f"{name!r} has {len(values):,} values ({listing(levels)}), too many for the {family} family. "
                "Name the event when reading the data, or choose another family."
            )
        meaning = (
            f"Levels are compared with {levels[0]!r}." if family == "categorical" else f"The event is {levels[1]!r}."
        )
        return Response(
            family, np.where(seen, np.searchsorted(values, data.outcome), np.nan), levels, f"{note} {meaning}"
        )
    if data.outcome_levels is not None:
        raise InputError(
            f"{name!r} holds categories ({listing(levels)}). Choose the family 'categorical', or name the event "
            "when reading the data."
        )
    if family != "gaussian":
        bad = seen & ((data.outcome <= 0) if family == "gamma" else (data.outcome < 0) | (data.outcome % 1 > 0))
        if bad.any():
            raise InputError(
                f"The {family} family needs {'positive numbers' if family == 'gamma' else 'counts'}, but subject "
                f"{str(data.subjects[bad][0])!r} has {name!r} = {data.outcome[bad][0]:g}. Correct it, or choose "
                "another family."
            )
    return Response(family, data.outcome, note=note)


def case_control_shift(response: Response, prevalence: float | None) -> float:
    """What to add to a case-control sample's log odds to get those of a population with this prevalence."""
    if prevalence is None:
        return 0.0
    if response.family != "binary":
        raise InputError(f"prevalence corrects a binary outcome, but the family is {response.family}. Leave it out.")
    share = np.nanmean(response.y)
    return float(np.log(prevalence / (1 - prevalence)) - np.log(share / (1 - share)))
