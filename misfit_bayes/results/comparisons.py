"""The values of a covariate that tables set against each other."""

import numpy as np

from misfit_bayes.data.covariates import Variable, encoded, enters_plainly, levels_of
from misfit_bayes.data.curves import Curves
from misfit_bayes.display import format_number
from misfit_bayes.results.steps import round_step

_PLAIN_SPREADS = (0.25, 50.0)  # A covariate whose sd lies between these is reported for one unit, as is usual.


def typical_values(data: Curves, variable: Variable) -> dict[str, np.ndarray]:
    """By name: its levels, or the quartiles of an amount."""
    if len(variable.options):
        return levels_of(data, variable)
    values = data.plain.covariates[:, variable.columns]
    quartiles = np.unique(np.nanquantile(values, [0.25, 0.5, 0.75], method="lower"))
    quartiles = quartiles if len(quartiles) > 1 else np.nanquantile(values, [0, 1])
    return {format_number(value, 4): np.array([value]) for value in quartiles}


def comparisons(data: Curves, variable: Variable) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A reference value; and by a comparison's words, the value that is set against it."""
    if not len(variable.options) and enters_plainly(data, variable):
        values = data.plain.covariates[:, variable.columns]
        spread, middle = np.nanstd(values), np.nanmedian(values, axis=0)
        size = 1.0 if _PLAIN_SPREADS[0] <= spread < _PLAIN_SPREADS[1] else round_step(spread)
        return middle, {f"{format_number(size)} higher": middle + size}
    named = typical_values(data, variable)
    name = list(named)[0 if len(variable.options) else (len(named) - 1) // 2]
    return named.pop(name), {f"{other} against {name}": value for other, value in named.items()}


def if_everyone_had(data: Curves, variable: Variable, value: np.ndarray) -> np.ndarray:
    """The sources, (subject, column), with this value of one variable."""
    sources = data.plain.covariates.copy()
    sources[:, variable.columns] = value
    return sources


def mean_design(data: Curves, variable: Variable, value: np.ndarray) -> np.ndarray:
    """The mean of each encoded covariate, if everyone had this value."""
    return np.nanmean(encoded(data, if_everyone_had(data, variable, value)), axis=0)
