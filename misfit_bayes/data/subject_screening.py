"""What a look at the covariates and the outcome shows before any fit."""

import re
from collections.abc import Iterator

import numpy as np

from misfit_bayes.data.bins import skewed_bins, skewed_with_blanks
from misfit_bayes.data.checks import code_cautions
from misfit_bayes.data.covariates import variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import figure, from_to, listing
from misfit_bayes.errors import MAX_LEVELS

_FEWEST_VALUES, _FEWEST_IN_LEVEL = 30, 10
_SHORT_CODES = (-9, -8, -7, -1, 0, 8, 9, 77, 88, 97, 98, 99, 888, 998)
_GROUP_NAME = re.compile(
    r"((study|trial|recruit\w*) ?)?(school|class(room)?|teacher|site|cent(er|re)|clinic|hospital|practice|ward|surgeon"
    r"|physician|region|district|county|state|country|city|village|zip|cluster|family|household|pair|batch|plate|race"
    r"|ethnicity|occupation)( ?(id|code|no|nr|num|number))?|.* id|.*code"
)
_AMOUNT_NAME = re.compile(r"age|year|month|week|day|time|dur|score|count|rank|cent|pct|index|scale|dose|size|total")
_MANY_CODES = 20


def _isolation(ordered: np.ndarray, count: int) -> float:
    """How far the last few values lie from the others, in their range."""
    return float((ordered[-count] - ordered[-count - 1]) / (ordered[-count - 1] - ordered[0]))


def _gross(data: Curves, name: str, values: np.ndarray) -> Iterator[str]:
    ordered = np.unique(values[~np.isnan(values)])
    if len(ordered) < _FEWEST_VALUES / 3:
        return
    for each in (ordered, ordered[::-1]):
        for count in range(1, 2 + min(len(ordered) // 15, 2)):
            # Amounts with a long upper tail are seldom isolated in logs too.
            if _isolation(each, count) > 2 and (ordered[0] < 0 or _isolation(np.log(each + ordered[1] / 2), count) > 1):
                (low, high), who = sorted(each[[0, -count - 1]]), data.subjects[values == each[-1]]
                more = f", but for {listing(data.subjects[np.isin(values, each[-count:-1])])}" if count > 1 else ""
                yield (
                    f"{name!r} is {figure(each[-1], 4)} for subject {str(who[0])!r}, and otherwise from "
                    f"{from_to(low, high, 3)}{more}. One such value can decide the fit. Correct or blank it."
                )
                break


def _short_codes(name: str, values: np.ndarray) -> Iterator[str]:
    """Codes such as -9 or 99, which need not be far out. Several subjects have them, and no value is near."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    for end in (0, -1) if len(distinct) > 2 else ():
        others = np.delete(distinct, end)
        least_gap = max(np.ptp(others) / 4, 2 * np.diff(others).max())
        if distinct[end] in _SHORT_CODES and counts[end] >= 3 and abs(others[end] - distinct[end]) > least_gap:
            yield (
                f"{name!r} is {figure(distinct[end])} for {counts[end]:,} subjects, and otherwise from "
                f"{from_to(others[0], others[-1], 3)}. If that is a code for a missing value, add "
                f"'{name}={figure(distinct[end])}' to the missing option."
            )


def _odd_values(data: Curves, name: str, values: np.ndarray) -> list[str]:
    return [] if code_cautions(name, values) else list(_short_codes(name, values)) or list(_gross(data, name, values))


def _group_codes(name: str, values: np.ndarray) -> Iterator[str]:
    """Whole numbers that label groups: by the column's name, or since they count from 1 with about as many in each."""
    known = np.sort(values[~np.isnan(values)])
    distinct, words = np.unique(known), re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).strip().casefold()
    if len(distinct) < 3 or (distinct % 1).any():
        return
    even = np.abs((known - known[0]) / np.ptp(known) - np.linspace(0, 1, len(known))).max() < 0.15
    numbered = distinct[0] in (0, 1) and max(_MANY_CODES, 0.8 * distinct[-1]) <= len(distinct) <= len(known) / 2
    if _GROUP_NAME.fullmatch(words) or (numbered and even and not _AMOUNT_NAME.search(words)):
        merge = f", after merging them to at most {MAX_LEVELS}" if len(distinct) > MAX_LEVELS else ""
        yield (
            f"{name!r} holds {len(distinct):,} different whole numbers, and is taken as an amount with one slope. If "
            f"they are codes for groups, name it in the categorical option{merge}; or if for sites, in cluster."
        )


def _clustered_events(data: Curves) -> Iterator[str]:
    """Events that are found at check-ups, whose order within one says nothing of risk."""
    if data.followup is None or len(times := np.sort(data.followup[data.outcome > 0])) < _FEWEST_VALUES:
        return
    groups = [each for each in np.split(times, 1 + np.flatnonzero(np.diff(times) > 0.03 * times[-1])) if len(each) > 4]
    if len(groups) < 2 or sum(map(len, groups)) < 0.9 * len(times):
        return
    spacing = np.diff([np.median(each) for each in groups]).min()
    widest = max(np.ptp(np.quantile(each, [0.1, 0.9])) for each in groups)
    if 1e-9 * spacing < widest < 0.12 * spacing:
        yield (
            f"The events in {data.schema.followup!r} gather around {len(groups)} times, as if found at check-ups. "
            "Their order within each is taken to reflect risk, which pulls effects towards zero. Round the follow-up "
            "to the planned times, so that they are fitted as grouped."
        )


def _too_many_skewed(data: Curves) -> Iterator[str]:
    binned = skewed_bins(data)
    if left := [each.name for each in skewed_with_blanks(data) if each.name not in binned]:
        yield (
            f"Too many skewed covariates are blank together to allow for the skew of {listing(left)}. Such blanks are "
            "imputed as normal, which can bias the effects. Transform those, as by log in a formula."
        )


def _blank_by_design(data: Curves) -> Iterator[str]:
    """Where chance would not leave a whole level blank."""
    found = variables(data) if data.lacks_covariates else []
    blank = np.isnan(data.covariates[:, [each.columns[0] for each in found]])
    for other, unknown in zip(found, blank.T, strict=True):
        level = other.level_of(data.covariates) if len(other.options) else None
        for index, option in enumerate(other.options):
            members = np.flatnonzero(~unknown & (level == index))
            if len(members) < _FEWEST_IN_LEVEL:
                continue
            names = data.schema.levels.get(other.name)
            label = names[option.argmax() + 1 if option.any() else 0] if names else figure(option[0])
            for j in np.flatnonzero(blank[members[:_FEWEST_IN_LEVEL]].all(axis=0)):  # A few members rule out most.
                if blank[members, j].all():
                    yield (
                        f"{found[j].name!r} is blank for all {len(members):,} subjects whose {other.name!r} is "
                        f"{label!r}, so its values there are guessed from the others. If it does not apply to them, "
                        "fill in a constant."
                    )


def _blank_by_outcome(data: Curves) -> Iterator[str]:
    classes = np.unique(data.outcome[~np.isnan(data.outcome)])
    for each in variables(data) if data.lacks_covariates and len(classes) <= _FEWEST_IN_LEVEL else []:
        for code in classes:
            blank = np.isnan(data.covariates[data.outcome == code, each.columns[0]])
            if blank.all() and len(blank) >= _FEWEST_IN_LEVEL:
                label = data.outcome_levels[int(code)] if data.outcome_levels else figure(code)
                yield (
                    f"{each.name!r} is blank for all {len(blank):,} subjects whose {data.schema.outcome!r} is "
                    f"{label!r}. No data show its effect, and every effect adjusted for it is a guess. Leave it out."
                )


def screen_subjects(shaped: Curves) -> list[str]:
    """Warnings, each with its cure."""
    data = shaped.plain
    columns = {data.schema.outcome: data.outcome} | dict(zip(data.covariate_names, data.covariates.T, strict=True))
    odd = [found for name, values in columns.items() for found in _odd_values(data, name, values)]
    blanks = [*_too_many_skewed(shaped), *_blank_by_design(data), *_blank_by_outcome(data)]
    codes = [found for name in data.covariate_names for found in _group_codes(name, columns[name])]
    return [*odd, *codes, *blanks, *_clustered_events(data)]
