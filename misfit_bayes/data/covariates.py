"""The covariates as variables: which columns belong together, which are missing, and what a formula makes of them.

A variable's columns are among `Curves.sources`. Without a formula, those are the encoded covariates themselves.
"""

from dataclasses import replace
from itertools import compress
from keyword import iskeyword
from typing import NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.formula import Formula
from misfit_bayes.data.table import listing
from misfit_bayes.display import format_number
from misfit_bayes.errors import InputError


class Variable(NamedTuple):
    """A covariate's columns. `options` (level, column) holds the values it can take; it is empty for an amount."""

    name: str
    columns: np.ndarray
    options: np.ndarray

    def level_of(self, covariates: np.ndarray) -> np.ndarray:
        """Each subject's row of `options`; meaningless where it is missing."""
        return np.abs(np.nan_to_num(covariates[:, None, self.columns]) - self.options).sum(axis=2).argmin(axis=1)


def variables(data: Curves) -> list[Variable]:
    """A number with only two values, such as a sex coded 1 and 2, counts as having levels."""
    data = data.plain
    owners = {f"{name}[{level}]": name for name, levels in data.schema.levels.items() for level in levels}
    positions, found = dict[str, list[int]](), []
    for position, column in enumerate(data.covariate_names):
        positions.setdefault(owners.get(column, column), []).append(position)
    for name, columns in positions.items():
        values = data.covariates[:, columns]
        values = values[~np.isnan(values[:, 0])]
        options = np.unique(values, axis=0) if len(columns) > 1 else np.unique(values)[:, None]
        has_levels = len(columns) > 1 or len(options) <= 2
        found.append(Variable(name, np.array(columns), options if has_levels else options[:0]))
    return found


def variable_named(data: Curves, name: object, role: str) -> Variable:
    """`role` is the option or method that was given this name."""
    found = {each.name.casefold(): each for each in variables(data)}
    if str(name).casefold() not in found:
        if str(name).casefold() == data.schema.outcome.casefold():
            raise InputError(f"{role} needs a covariate, but {name!r} is the outcome.")
        known = f"those are {', '.join(each.name for each in found.values())}" if found else "there are none"
        raise InputError(f"{role} names {name!r}, which is not a covariate; {known}. Read the data with it as one.")
    return found[str(name).casefold()]


def levels_of(data: Curves, variable: Variable) -> dict[str, np.ndarray]:
    """The variable's `options` by their names, the reference first."""
    if variable.name not in data.schema.levels:
        return {format_number(option[0], 6): option for option in variable.options}
    coded = [data.plain.covariate_names[column][len(variable.name) + 1 : -1] for column in variable.columns]
    names = [next(level for level in data.schema.levels[variable.name] if level not in coded), *coded]
    every = zip(names, np.eye(len(names))[:, 1:], strict=True)
    return {name: option for name, option in every if (variable.options == option).all(axis=1).any()}


def columns_of(data: Curves, variable: Variable) -> np.ndarray:
    """Those of the encoded covariates that depend on it."""
    if not (formula := data.schema.formula):
        return variable.columns
    return np.flatnonzero([variable.name in formula.uses[name] for name in data.covariate_names])


def enters_plainly(data: Curves, variable: Variable) -> bool:
    """Whether it has its own columns and no others: no spline, transform or interaction."""
    own = [data.plain.covariate_names[column] for column in variable.columns]
    return own == [data.covariate_names[column] for column in columns_of(data, variable)]


def is_amount(data: Curves, variable: Variable) -> bool:
    """Whether it enters as one column that rises or falls with it alone, as age and log(crp) do."""
    if len(variable.options) or not (formula := data.schema.formula):
        return not len(variable.options)
    if [formula.uses[data.covariate_names[column]] for column in columns_of(data, variable)] != [(variable.name,)]:
        return False
    values, first = np.unique(data.plain.covariates[:, variable.columns[0]], return_index=True)
    steps = np.diff(data.covariates[first[~np.isnan(values)], columns_of(data, variable)[0]])
    return bool((steps > 0).all() or (steps < 0).all())


def _as_table(data: Curves, sources: np.ndarray) -> pd.DataFrame:
    """With a column for each variable."""
    columns, first = {}, 0
    for name in data.schema.covariates:
        levels = data.schema.levels.get(name)
        own = sources[:, first : (first := first + (len(levels) - 1 if levels else 1))]
        codes = np.nan_to_num(own @ np.arange(1, 1 + own.shape[1]), nan=-1)
        columns[name] = pd.Categorical.from_codes(codes.astype(int), pd.Index(levels)) if levels else own[:, 0]
    return pd.DataFrame(columns)


def encoded(data: Curves, sources: np.ndarray) -> np.ndarray:
    """The encoded covariates of any subjects whose variables have these values."""
    formula = data.schema.formula
    return formula.design(_as_table(data, sources), data.covariate_names) if formula else sources


def with_sources(data: Curves, sources: np.ndarray) -> Curves:
    """The same subjects, with other values of their variables."""
    return replace(data, covariates=encoded(data, sources), sources=sources if data.schema.formula else None)


def completed(data: Curves, sources: np.ndarray) -> Curves:
    """With any blanks taken from these."""
    return with_sources(data, sources) if data.lacks_covariates else data


def _novel(values: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Which of these complete columns are no sum of those before them and a constant for each set."""
    centred = values - pd.DataFrame(values).groupby(sets).transform("mean").to_numpy()
    span, novel = np.zeros((len(values), 0)), np.zeros(values.shape[1], dtype=bool)
    for position, column in enumerate(centred.T):
        rest = column - span @ (span.T @ column)
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(values[:, position]):
            span, novel[position] = np.column_stack([span, rest / np.linalg.norm(rest)]), True
    return novel


def informative(data: Curves, values: np.ndarray, subset: np.ndarray | bool = True) -> np.ndarray:
    """Which columns (subject, column) say something that those before them do not, in a subset of the subjects.

    Each is judged where it is known, against those that are known there too. Matched sets absorb what they share.
    """
    sets, subset = np.zeros(data.n_subjects), np.broadcast_to(subset, data.n_subjects)
    if data.schema.matched:
        sets, subset = data.columns[str(data.schema.cluster)], subset & ~np.isnan(data.outcome)
    values, sets = values[subset], sets[subset]
    known, found = ~np.isnan(values), np.zeros(values.shape[1], dtype=bool)
    for rows in {column.tobytes(): column for column in known.T if column.any()}.values():
        complete, judged = known[rows].all(axis=0), (rows == known.T).all(axis=1)
        found[judged] = _novel(values[rows][:, complete], sets[rows])[judged[complete]]
    return found


def _novel_columns(data: Curves, subset: np.ndarray | bool = True) -> Curves:
    kept = informative(data, data.covariates, subset)
    return replace(
        data, covariates=data.covariates[:, kept], covariate_names=tuple(compress(data.covariate_names, kept))
    )


def with_formula(data: Curves, formula: Formula) -> Curves:
    """From data without one, whose covariates are the formula's variables."""
    formula = formula.fitted(_as_table(data, data.covariates))
    whole = replace(data, covariate_names=tuple(formula.uses), schema=replace(data.schema, formula=formula))
    whole = with_sources(whole, data.covariates)
    kept, notes = _novel_columns(whole), []
    for name, values in zip(formula.uses, whole.covariates.T, strict=True):
        if np.isnan(values).all():
            raise InputError(f"No subject has all of {listing(formula.uses[name])}, which {name} needs. Leave it out.")
        if len(formula.uses[name]) == 1 and np.nanmin(values) == np.nanmax(values):
            raise InputError(f"The formula's {name} is the same for all subjects. Check it, or leave it out.")
        if name in kept.covariate_names:
            continue
        if data.schema.matched and not informative(data, values[:, None]):
            notes.append(f"{name} is the same within each set, so matching allows for it, and it has no odds ratio.")
        elif "cr(" not in name:  # That spline always has a column to spare.
            notes.append(f"The formula's column {name} is left out, since those before it and the intercept give it.")
    return replace(kept, notes=(*data.notes, *notes))


def shaped(data: Curves, formula: Formula | None) -> Curves:
    """With the user's formula. A covariate that sets were matched on needs one too, to be a variable with no column."""
    if formula is None and data.schema.matched and not informative(data, data.covariates).all():
        formula = Formula(" + ".join(map(as_term, data.schema.covariates)))
    return with_formula(data, formula) if formula else data


def as_term(name: str) -> str:
    """A column's name, as a formula has it."""
    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"


def with_amount(data: Curves, name: str, values: np.ndarray) -> Curves:
    """With one more covariate."""
    more = replace(data, covariate_names=(*data.covariate_names, name))
    if old := data.schema.formula:
        formula = replace(old, text=f"{old.text} + {as_term(name)}", uses={**old.uses, name: (name,)})
        more = replace(more, schema=replace(data.schema, formula=formula, covariates=(*data.schema.covariates, name)))
    return with_sources(more, np.column_stack([data.plain.covariates, values]))


def missing_counts(data: Curves) -> dict[str, int]:
    """The number of subjects who lack each covariate that some do."""
    if not data.lacks_covariates:
        return {}
    counts = np.isnan(data.plain.covariates).sum(axis=0)
    return {each.name: int(counts[each.columns[0]]) for each in variables(data) if counts[each.columns[0]]}


def for_subset(data: Curves, subset: np.ndarray) -> Curves:
    """All subjects, with the covariates coded for a fit to those in this mask.

    A covariate that is constant among them is left out. A level that none of them has becomes missing.
    """
    covariates, kept = data.plain.covariates.copy(), []
    for each in variables(data):
        values = covariates[:, each.columns]
        seen = np.unique(values[subset & ~np.isnan(values[:, 0])], axis=0)
        if len(each.columns) > 1:
            unseen = ~(values[:, None] == seen).all(axis=2).any(axis=1)
            covariates[np.ix_(unseen, each.columns)] = np.nan
            used = each.columns[seen.any(axis=0)]
            kept += list(used[len(used) == len(seen) :])  # Without the reference level, the next takes its place.
        elif len(seen) > 1:
            kept += list(each.columns)
    if data.schema.formula:
        return _novel_columns(with_sources(data, covariates), subset)
    return replace(data, covariates=covariates[:, kept], covariate_names=tuple(data.covariate_names[j] for j in kept))
