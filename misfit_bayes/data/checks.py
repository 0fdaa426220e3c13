"""Whether data can be fitted at all, and what a user should know about them first."""

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.errors import InputError

_WIDEST_GAP = 0.15
_MISSING_CODES = (-99999, -9999, -999, -99, 999, 9999, 99999)


def check_fittable(data: Curves) -> None:
    """Refuse data from which no model could learn."""
    schema, known = data.schema, data.outcome[~np.isnan(data.outcome)]
    if len(known) < 3:
        raise InputError(f"Only {len(known)} subjects have a value of {schema.outcome!r}; at least 3 are needed.")
    if data.followup is None and np.ptp(known) == 0:
        raise InputError(f"The outcome {schema.outcome!r} is the same for every subject, so nothing can predict it.")
    for curve, name in enumerate(schema.curves):
        mine = data.visit_curve == curve
        if not mine.any() or np.ptp(data.value[mine]) == 0:
            raise InputError(f"{name!r} has no two different values. Check the column, or leave the curve out.")
        if np.ptp(data.time[mine]) == 0:
            raise InputError(f"Every visit of {name!r} has the same {schema.time!r}. A curve needs at least two times.")
    constant = np.ptp(data.covariates, axis=0) == 0
    if constant.any():
        raise InputError(
            f"The covariate {data.covariate_names[constant.argmax()]!r} is the same for every subject. Leave it out."
        )
    standard = (data.covariates - data.covariates.mean(axis=0)) / data.covariates.std(axis=0)
    novelty = np.abs(np.diag(np.linalg.qr(standard, mode="r"))) / np.sqrt(data.n_subjects)
    if (novelty < 1e-7).any():
        first = int(np.argmax(novelty < 1e-7))
        raise InputError(
            f"The covariate {data.covariate_names[first]!r} repeats, or is a sum of, those before it "
            f"({listing(data.covariate_names[:first], 10)}). Leave it out."
        )


def gaps(data: Curves, curve: int) -> list[tuple[float, float]]:
    """The long stretches of the domain in which no one was measured."""
    times = np.unique(np.r_[data.domain, data.time[data.visit_curve == curve]])
    return [(times[i], times[i + 1]) for i in np.flatnonzero(np.diff(times) > _WIDEST_GAP * np.ptp(data.domain))]


def cautions(data: Curves) -> list[str]:
    """What weakens any fit of these data."""
    found, counts = [], data.visit_counts
    columns = {data.schema.time: data.time, data.schema.outcome: data.outcome[~np.isnan(data.outcome)]}
    columns |= dict(zip(data.covariate_names, data.covariates.T, strict=True))
    for curve, name in enumerate(data.schema.curves):
        columns[name] = data.value[data.visit_curve == curve]
        if stretches := gaps(data, curve):
            found.append(
                f"There is a gap in {name!r}: no visits from "
                f"{', or from '.join(f'{a:.4g} to {b:.4g}' for a, b in stretches)}. "
                "Results there rest on smoothness alone."
            )
        if counts[:, curve].max() < 2:
            found.append(
                f"No subject has more than one visit of {name!r}, so noise and curve variance can't be told apart. "
                "The size of beta then depends on the prior."
            )
    return found + [caution for name, values in columns.items() for caution in code_cautions(name, values)]


def _far_from(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Beyond the range of the usual values by more than that range's width."""
    return (values < 2 * usual.min() - usual.max()) | (values > 2 * usual.max() - usual.min())


def code_cautions(name: str, values: np.ndarray) -> list[str]:
    suspect = np.isin(values, _MISSING_CODES)
    usual = values[~suspect & ~np.isnan(values)]
    codes = values[suspect][_far_from(values[suspect], usual)] if len(usual) else []
    cure = "If that is a code for a missing value, name it in the missing option."
    return [f"{name!r} holds {code:g}, far from its other values. {cure}" for code in codes[:1]]


def novelty_cautions(new: Curves, fitted: Curves) -> list[str]:
    """Where new subjects are far from anything that was fitted."""
    columns = [
        (name, new.value[mine], new.visit_subject[mine], fitted.value[fitted.visit_curve == curve])
        for curve, name in enumerate(new.schema.curves)
        for mine in [new.visit_curve == curve]
    ]
    columns += [
        (name, new.covariates[:, j], np.arange(new.n_subjects), fitted.covariates[:, j])
        for j, name in enumerate(new.covariate_names)
    ]
    return [
        f"{name!r} lies far outside its fitted range, {usual.min():.4g} to {usual.max():.4g}, for "
        f"{listing(new.subjects[np.unique(who[far])])}. "
        "Check the units, and look for codes that mean a missing value."
        for name, values, who, usual in columns
        if (far := _far_from(values, usual)).any()
    ]


def tallies(data: Curves) -> list[str]:
    """What was kept although it looks odd."""
    same = [np.diff(column) == 0 for column in (data.visit_subject, data.visit_curve, data.time, data.value)]
    copies, counts = np.all(same, axis=0), data.visit_counts
    found = {
        "visits are exact copies of another; each counts as a measurement": copies.sum(),
        "visits share a time with another of that subject; each counts as a measurement": (
            np.all(same[:3], axis=0) & ~copies
        ).sum(),
        "subjects have no usable visit; they are kept for their outcome": (counts.sum(axis=1) == 0).sum(),
        "subjects have no outcome; they are kept for what their visits say of the curves": np.isnan(data.outcome).sum(),
    }
    if data.n_curves > 1:
        for name, lacking in zip(data.schema.curves, (counts == 0).sum(axis=0), strict=True):
            found[f"subjects have no value of {name!r}; it is inferred from their other data"] = lacking
    return [f"{count:,} {text}." for text, count in found.items() if count]
