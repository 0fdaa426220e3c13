"""Whether data can be fitted at all, and what a user should know about them first."""

import numpy as np

from misfit_bayes.data.covariates import missing_counts, variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.design import FEWEST_TO_JUDGE
from misfit_bayes.data.table import figure, listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError

_WIDEST_GAP, _LEAST_NOISE = 0.15, 1e-3
_MISSING_CODES = (-99999, -9999, -999, -99, 999, 9999, 99999)


def check_fittable(data: Curves) -> None:
    """Refuse data from which no model could learn."""
    schema, known = data.schema, data.outcome[~np.isnan(data.outcome)]
    if len(known) < 3:
        few = counted(len(known), "subject has", "subjects have")
        raise InputError(f"Only {few} a value of {schema.outcome!r}; at least 3 are needed.")
    if data.followup is None and np.ptp(known) == 0:
        raise InputError(f"The outcome {schema.outcome!r} is the same for every subject, so nothing can predict it.")
    for curve, name in enumerate(schema.curves):
        mine = data.visit_curve == curve
        if not mine.any() or np.ptp(data.value[mine]) == 0:
            raise InputError(f"{name!r} has no two different values. Check the column, or leave the curve out.")
        if np.ptp(data.time[mine]) == 0:
            raise InputError(f"Every visit of {name!r} has the same {schema.time!r}. A curve needs at least two times.")
    for each in variables(data) if data.lacks_covariates else []:
        if (count := np.count_nonzero(~np.isnan(data.plain.covariates[:, each.columns[0]]))) < FEWEST_TO_JUDGE:
            raise InputError(
                f"The covariate {each.name!r} is known for {counted(count, 'subject')}, which is too few. Leave it out."
            )
    if data.lacks_covariates:
        _check_twin_amounts(data.plain)
    centred = np.nan_to_num(data.covariates - data.covariate_centre)
    constant = np.nanmax(data.covariates, axis=0) == np.nanmin(data.covariates, axis=0)
    if constant.any():
        raise InputError(
            f"The covariate {data.covariate_names[constant.argmax()]!r} is the same for every subject. Leave it out."
        )
    standard = centred / centred.std(axis=0)
    novelty = np.abs(np.diag(np.linalg.qr(standard, mode="r"))) / np.sqrt(data.n_subjects)
    if (novelty < 1e-7).any():
        first = int(np.argmax(novelty < 1e-7))
        raise InputError(
            f"The covariate {data.covariate_names[first]!r} repeats, or is a sum of, those before it "
            f"({listing(data.covariate_names[:first], 10)}). Leave it out."
        )


def _check_twin_amounts(data: Curves) -> None:
    """Blanks would hide them from the check of the whole design."""
    amounts = [each for each in variables(data) if not len(each.options)]
    values = data.covariates[:, [each.columns[0] for each in amounts]]
    known, x = 1.0 * ~np.isnan(values), np.nan_to_num(values - np.nanmedian(values, axis=0))
    # Sums over the subjects who have both of a pair, for all pairs at once. They only shortlist, as they lose digits.
    count, sums = known.T @ known, x.T @ known
    products, squares = count * (x.T @ x) - sums * sums.T, count * ((x**2).T @ known) - sums**2
    suspects = np.triu((count >= FEWEST_TO_JUDGE) & (products**2 >= 0.999 * squares * squares.T), 1)
    for first, second in np.argwhere(suspects):
        pair = values[:, [first, second]]
        pair = pair[~np.isnan(pair).any(axis=1)]
        if np.ptp(pair, axis=0).all() and abs(np.corrcoef(pair.T)[0, 1]) > 1 - 1e-10:
            raise InputError(
                f"The covariate {amounts[second].name!r} repeats {amounts[first].name!r} wherever both are known. "
                "Merge them into one."
            )


def check_copies(data: Curves) -> None:
    """Refuse a curve whose rows are repeated wholesale. Repeated measurements would sometimes differ."""
    if any(each.n_copies > max(0.25 * each.n_visits, 0.95 * each.n_tied) for each in data.designs):
        raise InputError(" ".join(exact_values(data)))


def exact_values(data: Curves) -> list[str]:
    """Patterns that no measurement with noise would leave, each with its cure."""
    found = []
    for curve, name in enumerate(data.schema.curves):
        mine = data.visit_curve == curve
        subject, time, value = data.visit_subject[mine], data.time[mine], data.value[mine]
        _, _, tied, copies = data.designs[curve]
        if copies > 0.03 * len(value) and copies > 0.6 * tied:
            found.append(
                f"{copies:,} of the {len(value):,} visits of {name!r} {'are copies' if copies > 1 else 'is a copy'} of "
                "another, as after a bad join. Copies make the noise look too small. Leave them out by "
                "drop_duplicates=True (--drop-duplicates)."
            )
        new_subject, n_subjects = np.diff(subject, prepend=-1) > 0, len(np.unique(subject))
        baselines = {f"at {data.schema.time} {figure(end)}": time == end for end in (time.min(), time.max())}
        for when, which in (baselines | {"at the first visit": new_subject}).items():
            if (
                which.sum() >= max(FEWEST_TO_JUDGE, 0.5 * n_subjects)
                and np.ptp(value[which]) < 1e-6 * value.std()
                and not data.sides[mine][which].any()
            ):
                found.append(
                    f"{name!r} is {figure(value[which][0])} for everyone {when}, as a change from baseline is, and "
                    "that is no measurement. Give the values as measured; or, to study the change itself, leave out "
                    "those rows."
                )
                break
    return found


def twin_curves(data: Curves) -> list[str]:
    """Curves that are one column read twice."""
    first, found = dict[bytes, str](), []
    for curve, name in enumerate(data.schema.curves):
        mine = data.visit_curve == curve
        other = first.setdefault(data.time[mine].tobytes() + data.value[mine].tobytes(), name)
        if other != name:
            found.append(
                f"{name!r} has the same values as {other!r} at every visit. Only the sum of their effects can be "
                "estimated, and it is pulled towards zero, since their noise is taken as independent. Leave one out."
            )
    return found


def check_noise(data: Curves, noise: np.ndarray) -> None:
    """Refuse data that drive a curve's noise sd, here in sds of its values, to zero. Sampling would never end."""
    if noise.min() < _LEAST_NOISE:
        unknown = (
            "Its values lie exactly on smooth curves, as when rows are repeated, or values interpolated, carried "
            "forward, centred on a subject's mean or computed from a formula. Give each measurement once, as it "
            "was made; drop_duplicates leaves copies out."
        )
        raise InputError(
            f"The noise of {data.schema.curves[noise.argmin()]!r} falls to zero, so the model can't be fitted. "
            + (" ".join([*exact_values(data), *twin_curves(data)]) or unknown)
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
        columns[name] = data.on_users_scale(data.value[data.visit_curve == curve], curve)
        if counts[:, curve].max() < 2:
            found.append(
                f"No subject has more than one visit of {name!r}, so noise and curve variance can't be told apart. "
                "The size of beta then depends on the prior."
            )
    found += [
        f"{name!r} is missing for {count / data.n_subjects:.0%} of the subjects, so results lean on the assumption "
        "that it is missing at random. If a blank means no, name the column in the flags option."
        for name, count in missing_counts(data).items()
        if count > data.n_subjects / 2
    ]
    return found + [caution for name, values in columns.items() for caution in code_cautions(name, values)]


def far_from(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Beyond the range of the usual values by more than that range's width."""
    return (values < 2 * np.nanmin(usual) - np.nanmax(usual)) | (values > 2 * np.nanmax(usual) - np.nanmin(usual))


def code_cautions(name: str, values: np.ndarray) -> list[str]:
    suspect = np.isin(values, _MISSING_CODES)
    usual = values[~suspect & ~np.isnan(values)]
    codes = values[suspect][far_from(values[suspect], usual)] if len(usual) else []
    cure = "If that is a code for a missing value, name it in the missing option."
    return [f"{name!r} holds {figure(code)}, far from its other values. {cure}" for code in codes[:1]]


def tallies(data: Curves) -> list[str]:
    """What was kept although it looks odd."""
    same = [np.diff(column) == 0 for column in (data.visit_subject, data.visit_curve, data.time, data.value)]
    copies, counts = np.all(same, axis=0), data.visit_counts
    tied = np.all(same[:3], axis=0) & ~copies
    kept = "each counts as a measurement"
    found = [
        (copies.sum(), "visit is an exact copy", "visits are exact copies", f"of another; {kept}"),
        (tied.sum(), "visit shares", "visits share", f"a time with another of that subject; {kept}"),
    ]
    lacking = {
        "no usable visit; the outcome still counts": (counts.sum(axis=1) == 0).sum(),
        "no outcome; the visits still inform the curves": np.isnan(data.outcome).sum(),
    }
    if data.n_curves > 1:
        for name, count in zip(data.schema.curves, (counts == 0).sum(axis=0), strict=True):
            lacking[f"no value of {name!r}; it is inferred from the other data"] = count
    for name, count in missing_counts(data).items():
        lacking[f"no {name!r}; it is imputed, as missing at random"] = count
    found += [(count, "subject has", "subjects have", text) for text, count in lacking.items()]
    designs = [
        f"{name!r} was measured in {len(planned)} waves. Between them, results rest on an assumed shape."
        for curve, name in enumerate(data.schema.curves)
        if len(planned := data.designs[curve].waves) and gaps(data, curve)
    ]
    return [f"{counted(count, one, many)} {text}." for count, one, many, text in found if count] + designs
