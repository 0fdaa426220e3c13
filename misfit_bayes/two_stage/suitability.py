"""Which of the paper's imputation models suit each family."""

from misfit_bayes.families.base import Family
from misfit_bayes.families.log_link import LogLink
from misfit_bayes.families.response import Response


def usual_method(response: Response) -> str:
    """MuC takes the curves' mean to be linear in the outcome. A bend, a log link and censoring all contradict that."""
    family = response.family
    return "MeU" if response.bent or isinstance(family, LogLink) or family.takes_followup else "MuC"


def components_given_outcome(family: Family) -> bool:
    """The paper takes them within classes for every outcome but a Gaussian one."""
    return family.name != "gaussian"
