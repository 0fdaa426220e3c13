"""Which of the paper's imputation models suit each family."""

from misfit_bayes.families.base import Family
from misfit_bayes.families.log_link import LogLink

LOG_LINK_CAUTION = (
    "takes the curves' mean to be linear in the outcome, which a log link contradicts: a strong effect can come out at "
    "half its size. Use MeU, or the joint model."
)


def usual_method(family: Family, bends: bool = False) -> str:
    return "MeU" if bends or isinstance(family, LogLink) or family.takes_followup else "MuC"


def components_given_outcome(family: Family) -> bool:
    """The paper takes them within classes for every outcome but a Gaussian one."""
    return family.name != "gaussian"
