"""What a look at the covariates and the outcome shows before any fit."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from misfit_bayes.data.checks import code_cautions
from misfit_bayes.data.covariates import variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.screening import tail_ratio

_FEWEST_VALUES, _FEWEST_IN_LEVEL = 30, 10
_MILD_SKEW, _STRONG_SKEW = 2.5, 6.0  # Tail ratios.
_FEW_BLANKS, _MANY_BLANKS = 0.05, 0.15


def _isolation(ordered: np.ndarray) -> float:
    """How far the last value lies from the others, in their range."""
    return float((ordered[-1] - ordered[-2]) / (ordered[-2] - ordered[0]))


def _gross(data: Curves, name: str, values: np.ndarray) -> Iterator[str]:
    ordered = np.unique(values[~np.isnan(values)])
    if len(ordered) < _FEWEST_VALUES / 3 or code_cautions(name, values):
        return
    for each in (ordered, ordered[::-1]):
        # Amounts with a long upper tail are seldom isolated in logs too.
        if _isolation(each) > 2 and (ordered[0] < 0 or _isolation(np.log(each + ordered[1] / 2)) > 1):
            low, high = sorted(each[[0, -2]])
            yield (
                f"{name!r} is {each[-1]:.4g} for subject {str(data.subjects[values == each[-1]][0])!r}, and "
                f"otherwise from {low:.3g} to {high:.3g}. One such value can decide the fit. Correct or blank it."
            )


def _skewed_with_blanks(data: Curves, strong: bool) -> Iterator[str]:
    for each in variables(data) if data.lacks_covariates else []:
        values = data.covariates[:, each.columns[0]]
        known, share = values[~np.isnan(values)], np.isnan(values).mean()
        if len(each.options) or share < _FEW_BLANKS or len(known) < _FEWEST_VALUES:
            continue
        ratio = max(tail_ratio(known), tail_ratio(-known))
        if ratio > _MILD_SKEW and strong == (ratio > _STRONG_SKEW and share > _MANY_BLANKS):
            yield (
                f"{each.name!r} is skewed, but its {share:.0%} of blanks are imputed as if it were normal, which can "
                "bias the effects. Transform it before reading, as by its log, or cut it into categories."
            )


def _blank_by_design(data: Curves) -> Iterator[str]:
    """Where chance would not leave a whole level blank."""
    for lacking, other in permutations(variables(data), 2) if data.lacks_covariates else []:
        blank, known = np.isnan(data.covariates[:, lacking.columns[0]]), ~np.isnan(data.covariates[:, other.columns[0]])
        if not (blank.any() and len(other.options)):
            continue
        level = other.level_of(data.covariates)
        for index in np.unique(level[known & blank]):
            members = known & (level == index)
            if members.sum() >= _FEWEST_IN_LEVEL and blank[members].all():
                option, names = other.options[index], data.schema.levels.get(other.name)
                label = names[option.argmax() + 1 if option.any() else 0] if names else f"{option[0]:g}"
                yield (
                    f"{lacking.name!r} is blank for all {members.sum():,} subjects whose {other.name!r} is {label!r}, "
                    "so its values there are guessed from the others. If it does not apply to them, fill in a constant."
                )


def mild_skew(data: Curves) -> list[str]:
    """Notes on what is too slight for a warning."""
    return list(_skewed_with_blanks(data, strong=False))


def screen_subjects(data: Curves) -> list[str]:
    """Warnings, each with its cure."""
    columns = {data.schema.outcome: data.outcome} | dict(zip(data.covariate_names, data.covariates.T, strict=True))
    gross = [found for name, values in columns.items() for found in _gross(data, name, values)]
    return [*gross, *_skewed_with_blanks(data, strong=True), *_blank_by_design(data)]
