"""Opening a saved fit."""

import os

from misfit_bayes.errors import ConvergenceWarning, warn
from misfit_bayes.joint.model import JointModel
from misfit_bayes.joint.result.fit import JointFit
from misfit_bayes.joint.result.storage import read


def load(path: str | os.PathLike[str]) -> JointFit[JointModel]:
    """Open a fit that `JointFit.save` wrote. The file is read whole and closed, and no code in it is run.

    Examples
    --------
    >>> fit = load("fit.nc")  # doctest: +SKIP
    """
    fit = read(path, JointFit, JointModel)
    if not fit.converged:
        warn(fit.checks.verdict, ConvergenceWarning)
    return fit
