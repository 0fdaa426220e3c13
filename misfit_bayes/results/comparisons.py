"""The values of a covariate that tables set against each other."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from misfit_bayes.data.covariates import Variable, encoded, enters_plainly, informative, levels_of, variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.display import format_number
from misfit_bayes.results.steps import round_step

_PLAIN_SPREADS = (0.25, 50.0)  # A covariate whose sd lies between these is reported for one unit, as is usual.
_MOST_BANDS = 10


def typical_values(data: Curves, variable: Variable) -> dict[str, np.ndarray]:
    """By name: its levels, or the quartiles of an amount."""
    if len(variable.options):
        return levels_of(data, variable)
    values = data.plain.covariates[:, variable.columns]
    quartiles = np.unique(np.nanquantile(values, [0.25, 0.5, 0.75], method="lower"))
    quartiles = quartiles if len(quartiles) > 1 else np.nanquantile(values, [0, 1])
    return {format_number(value, 4): np.array([value]) for value in quartiles}


def _changes(data: Curves, sources: np.ndarray) -> np.ndarray:
    """Which of the encoded covariates, (subject, column), would be different with these sources."""
    return np.abs(encoded(data, sources) - data.covariates) > 1e-9 * np.nanstd(data.covariates, axis=0)


def _bands(data: Curves, variable: Variable) -> dict[str, np.ndarray]:
    """If the formula only cuts an amount into bands, as I(age > 65) does: a value in each, by the band's range."""
    values, formula = data.plain.covariates[:, variable.columns[0]], data.schema.formula
    known = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    alone = [formula is not None and formula.uses[name] == (variable.name,) for name in data.covariate_names]
    bands = np.split(known, 1 + np.flatnonzero(np.diff(data.covariates[known][:, alone], axis=0).any(axis=1)))
    if not 1 < len(bands) <= _MOST_BANDS or len(bands) == len(np.unique(values[known])):
        return {}
    banded, found = data.plain.covariates.copy(), {}
    for band in bands:
        ends = dict.fromkeys(format_number(end, 4) for end in values[band[[0, -1]]])
        banded[band, variable.columns[0]] = found[" to ".join(ends)] = values[band[len(band) // 2]]
    return {} if _changes(data, banded).any() else {name: np.array([value]) for name, value in found.items()}


def _telling_values(data: Curves, variable: Variable, reference: np.ndarray, values: list[np.ndarray]) -> list[float]:
    """Those of these values that make a difference; and for each column that none of them moves, such as that of a
    threshold beyond the quartiles, the typical value among the subjects in whom it does move."""
    own, base = data.plain.covariates[:, variable.columns[0]], if_everyone_had(data, variable, reference)
    at_reference = replace(data, covariates=encoded(data, base))
    moved = {value[0]: _changes(at_reference, if_everyone_had(data, variable, value)).any(axis=0) for value in values}
    for column, differs in enumerate(_changes(data, base).T):
        if any(each[column] for each in moved.values()):
            continue
        for side in (own[differs & (own < reference)], own[differs & (own > reference)]):
            if len(side):
                value = np.quantile(side, [0.5], method="lower")
                moved[value[0]] = _changes(at_reference, if_everyone_had(data, variable, value)).any(axis=0)
    return sorted(value for value, columns in moved.items() if columns.any())


def _step(values: np.ndarray) -> float:
    spread = np.nanstd(values)
    return 1.0 if _PLAIN_SPREADS[0] <= spread < _PLAIN_SPREADS[1] else round_step(spread)


def derived_steps(data: Curves) -> dict[int, tuple[str, float]]:
    """By position, for each column that a formula computes from several variables: a comparison's words and size."""
    derived, found = data.schema.formula.derived if data.schema.formula else [], {}
    for column in np.flatnonzero(np.isin(data.covariate_names, derived)):
        size = _step(values := data.covariates[:, column])
        is_condition = np.isin(values[~np.isnan(values)], [0, 1]).all()
        found[int(column)] = ("true against false", 1.0) if is_condition else (f"{format_number(size)} higher", size)
    return found


def comparisons(data: Curves, variable: Variable) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A reference value; and by a comparison's words, the value that is set against it."""
    if not len(variable.options) and enters_plainly(data, variable):
        values = data.plain.covariates[:, variable.columns]
        size, middle = _step(values), np.nanmedian(values, axis=0)
        return middle, {f"{format_number(size)} higher": middle + size}
    if named := levels_of(data, variable) if len(variable.options) else _bands(data, variable):
        reference = named.pop(name := next(iter(named)))
    else:
        named = typical_values(data, variable)
        reference = named.pop(name := list(named)[(len(named) - 1) // 2])
        telling = _telling_values(data, variable, reference, list(named.values()))
        named = {format_number(value, 4): np.array([value]) for value in telling}
    return reference, {f"{other} against {name}": value for other, value in named.items()}


def has_effect(data: Curves, variable: Variable) -> bool:
    """Whether the data can tell it. They can't for what sets were matched on."""
    return not data.schema.matched or bool(informative(data, data.plain.covariates[:, variable.columns]).any())


def settings(data: Curves, variable: Variable) -> Iterator[tuple[str, Curves]]:
    """Where a formula lets the variable's effect depend on others: the data if everyone had each combination of their
    levels, or outer quartiles, with its words. An interaction is shown once, by an amount if it has one."""
    every = {each.name: each for each in variables(data)}
    for names in data.schema.formula.interactions if data.schema.formula else []:
        shown = min(names, key=lambda name: (not has_effect(data, every[name]), len(every[name].options) > 0))
        if shown != variable.name:
            continue
        choices = []
        for other in (every[name] for name in names if name != shown):
            named = list((levels_of(data, other) if len(other.options) else _bands(data, other)).items())
            quartiles = list(typical_values(data, other).items())
            choices.append([(other, *each) for each in named or [quartiles[0], quartiles[-1]]])
        for chosen in product(*choices):
            setting = data
            for other, _, value in chosen:
                setting = replace(setting, sources=if_everyone_had(setting, other, value))
            yield " where " + " and ".join(f"{other.name} is {name}" for other, name, _ in chosen), setting


def if_everyone_had(data: Curves, variable: Variable, value: np.ndarray) -> np.ndarray:
    """The sources, (subject, column), with this value of one variable."""
    sources = data.plain.covariates.copy()
    sources[:, variable.columns] = value
    return sources


def mean_design(data: Curves, variable: Variable, value: np.ndarray) -> np.ndarray:
    """The mean of each encoded covariate, if everyone had this value."""
    return np.nanmean(encoded(data, if_everyone_had(data, variable, value)), axis=0)
