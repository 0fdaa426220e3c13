"""What each family's effect and model are called."""

from typing import NamedTuple

from misfit_bayes.families.base import Family
from misfit_bayes.families.matched import Matched


class Wording(NamedTuple):
    effect: str
    model: str


_WORDING = {
    "gaussian": Wording("difference in means", "a linear regression"),
    "binary": Wording("log odds ratio", "a logistic regression"),
    "poisson": Wording("log rate ratio", "a Poisson regression with a log link"),
    "negative_binomial": Wording("log rate ratio", "a negative binomial regression with a log link"),
    "gamma": Wording("log ratio of means", "a gamma regression with a log link"),
    "categorical": Wording("log odds ratio", "a multinomial logistic regression"),
    "ordinal": Wording("log odds ratio of a higher level", "a proportional odds regression"),
    "survival": Wording("log hazard ratio", "a proportional hazards model with a flexible baseline hazard"),
    "function": Wording(
        "difference in the linear predictor", "a distribution of our own specification, with a linear predictor"
    ),
}
_COMPETING = Wording(
    "log cause-specific hazard ratio", "proportional cause-specific hazards, each with a flexible baseline hazard,"
)
_MATCHED = Wording("log odds ratio", "a conditional logistic regression")


def wording(family: Family) -> Wording:
    if isinstance(family, Matched):
        return _MATCHED
    return _COMPETING if family.takes_followup and family.predictor_per_level else _WORDING[family.name]
