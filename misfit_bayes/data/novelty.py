"""Where new subjects are unlike the fitted ones: in their times, their units or their codes."""

import numpy as np

from misfit_bayes.data.checks import far_from
from misfit_bayes.data.covariates import enters_plainly, variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.design import BETWEEN_WAVES
from misfit_bayes.data.table import figure, from_to, listing

_MOST_CODES, _FEWEST = 10, 5


def _unseen_times(new: Curves, fitted: Curves, curve: int) -> list[str]:
    """Of new visits well inside a stretch that the fitted ones avoid, by design and not by chance."""
    times, mine = np.unique(fitted.time[fitted.visit_curve == curve]), new.visit_curve == curve
    edges, time = np.r_[fitted.domain[0], times, fitted.domain[1]], new.time[mine]
    stretch = np.searchsorted(times, time)
    start, stop = edges[stretch], edges[stretch + 1]
    least = np.ptp(fitted.domain) * max(BETWEEN_WAVES, 20 / fitted.visit_counts[:, curve].sum())
    far = (stop - start > least) & (np.minimum(time - start, stop - time) > least / 3)
    if not far.any():
        return []
    return [
        f"{new.schema.curves[curve]!r} has visits at times at which none was fitted, such as from "
        f"{from_to(start[far][0], stop[far][0])}. Its mean there is a guess, so predictions may be too sure for "
        f"{listing(new.subjects[np.unique(new.visit_subject[mine][far])])}."
    ]


def _steps(data: Curves) -> np.ndarray:
    """The times from one visit to a subject's next."""
    steps = np.diff(data.time)[(np.diff(data.visit_subject) == 0) & (np.diff(data.visit_curve) == 0)]
    return steps[steps > 0]


def _squeezed_times(new: Curves, fitted: Curves) -> list[str]:
    """Times in a larger unit lie inside the domain, so nothing else would show them."""
    ours, theirs = _steps(new), _steps(fitted)
    if min(len(ours), len(theirs)) < _FEWEST or np.abs(new.time).max() > np.abs(fitted.domain).max() / 4:
        return []
    if np.quantile(ours, 0.75) >= min(np.quantile(theirs, 0.25), np.median(theirs) / 4):
        return []
    return [
        f"The new visits are typically {figure(np.median(ours), 3)} apart in {new.schema.time!r}, and the fitted ones "
        f"{figure(np.median(theirs), 3)}. Check that the times are in the same unit."
    ]


def _unusual(name: str, values: np.ndarray, who: np.ndarray, usual: np.ndarray, new: Curves, coded: bool) -> list[str]:
    """`coded` says that the numbers may be codes, as a covariate's are."""
    known, usual = ~np.isnan(values), usual[~np.isnan(usual)]
    distinct, outside = np.unique(usual), (values < usual.min()) | (values > usual.max())
    few = len(distinct) <= min(_MOST_CODES, len(usual) / _FEWEST) and not (distinct % 1).any()
    if coded and (few or len(distinct) == 2):
        unseen = known & ~np.isin(values, distinct) if len(distinct) == 2 else outside
        if unseen.any():
            code = values[unseen][0]
            return [
                f"{name!r} is {figure(code)} for {listing(new.subjects[who[values == code]])}, but in the fit it was "
                f"one of {', '.join(map(figure, distinct))}. If the new table uses other codes, every prediction may "
                "be wrong: recode it as the fitted one."
            ]
    far = outside if len(np.unique(who[known])) >= _FEWEST and outside[known].all() else far_from(values, usual)
    if not far.any():
        return []
    return [
        f"{name!r} lies far outside its fitted range, {from_to(usual.min(), usual.max())}, for "
        f"{listing(new.subjects[np.unique(who[far])])}. Check the units, and look for codes that mean a missing value."
    ]


def _beyond_formula(new: Curves, fitted: Curves) -> list[str]:
    found = []
    for each in variables(fitted) if fitted.schema.formula else []:
        values, usual = new.covariates[:, each.columns[0]], fitted.plain.covariates[:, each.columns[0]]
        beyond = (values < np.nanmin(usual)) | (values > np.nanmax(usual))
        if beyond.any() and not len(each.options) and not enters_plainly(fitted, each):
            found.append(
                f"{each.name!r} is outside its fitted range, {from_to(np.nanmin(usual), np.nanmax(usual))}, for "
                f"{listing(new.subjects[beyond])}. The formula is extrapolated there."
            )
    return found


def novelty_cautions(new: Curves, fitted: Curves) -> list[str]:
    """`new` lacks any formula."""
    found = _squeezed_times(new, fitted)
    for curve, name in enumerate(new.schema.curves):
        mine, usual = new.visit_curve == curve, fitted.value[fitted.visit_curve == curve]
        found += _unseen_times(new, fitted, curve)
        found += _unusual(new.curve_label(name), new.value[mine], new.visit_subject[mine], usual, new, coded=False)
    for name, values, usual in zip(new.covariate_names, new.covariates.T, fitted.plain.covariates.T, strict=True):
        found += _unusual(name, values, np.arange(new.n_subjects), usual, new, coded=True)
    return found + _beyond_formula(new, fitted)
