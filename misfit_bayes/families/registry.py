"""The families by name, and the choice among them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from misfit_bayes.data.bends import Nonlinear, bent_effects
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.groups import Groups
from misfit_bayes.data.history import NEEDS_LANDMARK, Histories, History
from misfit_bayes.errors import InputError, check_choice, check_type
from misfit_bayes.families.base import Family
from misfit_bayes.families.binary import Binary
from misfit_bayes.families.categorical import Categorical
from misfit_bayes.families.function import FunctionFamily
from misfit_bayes.families.gaussian import Gaussian
from misfit_bayes.families.log_link import Gamma, NegativeBinomial, Poisson
from misfit_bayes.families.matched import Matched
from misfit_bayes.families.ordinal import Ordinal
from misfit_bayes.families.response import Response
from misfit_bayes.families.survival import Competing, Survival

type FamilyChoice = str | Callable[[Any], Any] | Family

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Binary(), Poisson(), NegativeBinomial(), Gamma(), Categorical(), Ordinal(), Survival())
}


def _chosen(data: Curves, values: np.ndarray) -> tuple[Family, str]:
    """The family for "auto", and the reason."""
    name = data.schema.outcome
    if data.followup is not None:
        return Survival(), ", since follow-up times were given"
    if len(values) == 2:
        return Binary(), f", since {name!r} has two values"
    reason = f", since {name!r} has more than two values"
    if len(values) <= 5:
        few = ", ".join(f"{value:g}" for value in values)
        reason += f" (but only {few}: are they categories, or codes for a missing value?)"
    return Gaussian(), reason


def check_family(choice: FamilyChoice) -> FamilyChoice:
    if callable(choice) or isinstance(choice, Family):
        return choice
    return check_choice("family, unless it is a function,", choice, ("auto", *FAMILIES))


def _given(choice: FamilyChoice) -> Family:
    checked = check_family(choice)
    if isinstance(checked, str):
        return FAMILIES[checked]
    return checked if isinstance(checked, Family) else FunctionFamily.of(checked)


def code_response(
    data: Curves, name: FamilyChoice = "auto", by: str | None = None, nonlinear: Nonlinear = None,
    history: Histories = None, window: float | None = None,
) -> Response:  # fmt: skip
    """Choose the family if it is "auto", and check that the outcome suits it."""
    check_type(data, Curves, "the result of mb.read_curves(...)")
    values = np.unique(data.outcome[~np.isnan(data.outcome)])
    family, reason = _chosen(data, values) if name == "auto" else (_given(name), "")
    if family.takes_followup != (data.followup is not None):
        raise InputError("family='survival' goes with data that were read with followup, and only with those.")
    if data.schema.competing:
        family = Competing()
    if data.schema.matched:
        if family.name != "binary":
            raise InputError("Matched sets go with the binary family. Leave family out, or use cluster in their place.")
        family, reason = Matched(), f", conditional on the sets of {data.schema.cluster!r}"
    if data.exposure is not None and not family.takes_exposure:
        names = " or ".join(repr(each.name) for each in FAMILIES.values() if each.takes_exposure)
        raise InputError(f"An exposure needs the family {names}. Choose one, or drop the exposure.")
    y, levels, meaning = family.code(data, values)
    for option, given in {"by": by, "nonlinear": nonlinear, "cluster": data.schema.cluster}.items():
        if family.predictor_per_level and given is not None:
            raise InputError(
                f"{option} needs an outcome with one linear predictor, so not categories or competing events. Fit one "
                "level against the rest, or one cause with the others as censoring."
            )
    if (past := History.of(data, history, window)) and nonlinear:
        raise InputError(f"A hazard that follows the curve can't bend. Leave nonlinear out. {NEEDS_LANDMARK}")
    groups, note = None if by is None else Groups.of(data, by), f"Family: {family.name}{reason}. {meaning}".strip()
    return Response(family, y, levels, note, groups, bent_effects(data, nonlinear), past)
