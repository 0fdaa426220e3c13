"""Opening a saved fit."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from misfit_bayes.errors import ConvergenceWarning, InputError, warn
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.model import JointModel, fit_class
from misfit_bayes.joint.storage import read


def load(
    path: str | os.PathLike[str],
    *,
    family: Callable[[Any], Any] | None = None,
    change: Callable[[Any], Any] | None = None,
) -> JointFit[JointModel]:
    """Open a fit that `JointFit.save` wrote. The file is read whole and closed, and no code in it is run.

    If the family was a function, give it again as `family`. Without it, whatever needs the likelihood is refused:
    imputation, prediction of the outcome, and new groups for ArviZ. Likewise, refits of a changed model need its
    `change` again. That is taken on trust.

    Examples
    --------
    >>> fit = load("fit.nc")  # doctest: +SKIP
    """
    if family is not None and not callable(family):
        raise InputError("family is only for a fit whose family was a function. Give that function, or leave it out.")
    fit = read(path, fit_class, JointModel, family)
    if change is not None:
        if not fit.changed:
            raise InputError("This fit's PyMC model was not changed. Leave change out.")
        fit.model = replace(fit.model, change=change)
    if not fit.converged:
        warn(fit.checks.verdict, ConvergenceWarning)
    return fit
