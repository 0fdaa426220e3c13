"""The encoded covariates as variables: which columns belong together, and which are missing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from misfit_bayes.data.curves import Curves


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


def missing_counts(data: Curves) -> dict[str, int]:
    """The number of subjects who lack each covariate that some do."""
    if not data.lacks_covariates:
        return {}
    counts = np.isnan(data.covariates).sum(axis=0)
    return {each.name: int(counts[each.columns[0]]) for each in variables(data) if counts[each.columns[0]]}


def filled_in(data: Curves, values: np.ndarray) -> np.ndarray:
    """The covariates with their blanks taken from `values`, and each level exactly as it is coded."""
    values = values.copy()
    for each in variables(data):
        if len(each.options):
            values[:, each.columns] = each.options[each.level_of(values)]
    return np.where(np.isnan(data.covariates), values, data.covariates)


def for_subset(data: Curves, subset: np.ndarray) -> Curves:
    """All subjects, with the covariates coded for a fit to those in this mask.

    A covariate that is constant among them is left out. A level that none of them has becomes missing.
    """
    covariates, kept = data.covariates.copy(), []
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
    return replace(data, covariates=covariates[:, kept], covariate_names=tuple(data.covariate_names[j] for j in kept))
