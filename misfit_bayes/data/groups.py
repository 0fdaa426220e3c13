"""The groups of subjects that each have a beta of their own."""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.data.covariates import Variable, levels_of, variable_named
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError

MOST_GROUPS, FEWEST_IN_GROUP = 12, 10


def check_by(by: object) -> str | None:
    if not isinstance(by, str | None):
        raise InputError(f"by must be the name of one covariate; got {by!r}. To cross two, make a column of both.")
    return by


@dataclass(frozen=True, eq=False)
class Groups:
    """The levels of a covariate. `variable` has their options in the order of `names`."""

    variable: Variable
    names: tuple[str, ...]

    @classmethod
    def of(cls, data: Curves, by: str) -> "Groups":
        variable = variable_named(data, by, "by")
        if not 2 <= len(variable.options) <= MOST_GROUPS:
            raise InputError(
                f"by needs a covariate with 2 to {MOST_GROUPS} levels. If the numbers in {variable.name!r} are codes, "
                "name it in the categorical option; otherwise cut it into a few groups. For many sites, use cluster."
            )
        if (blank := np.isnan(data.plain.covariates[:, variable.columns[0]])).any():
            raise InputError(
                f"by needs each subject's group, and {variable.name!r} is blank for {listing(data.subjects[blank])}. "
                "Give those subjects a level of their own, or leave them out."
            )
        levels = levels_of(data, variable)
        groups = cls(variable._replace(options=np.array(list(levels.values()))), tuple(levels))
        usable = ~np.isnan(data.outcome) & data.visit_counts.any(axis=1)
        for name, count in zip(levels, np.bincount(groups.index(data), usable).astype(int), strict=True):
            if count < FEWEST_IN_GROUP:
                raise InputError(
                    f"The group {name!r} of {variable.name!r} has {counted(count, 'subject')} with visits and an "
                    "outcome, too few for an effect of its own. Merge it with another."
                )
        return groups

    def index(self, data: Curves) -> np.ndarray:
        """Each subject's position in `names`, for the fitted data or new ones."""
        return self.variable.level_of(data.plain.covariates)
