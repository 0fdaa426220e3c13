"""Tables in, `Curves` out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data import checks
from misfit_bayes.data.assembly import Request, assemble, inside_domain
from misfit_bayes.data.clock import FIRST_VISIT
from misfit_bayes.data.clusters import new_cluster_cautions, with_clusters
from misfit_bayes.data.covariates import missing_counts, shaped, with_sources
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.files import rereadable
from misfit_bayes.data.followup import history_cautions
from misfit_bayes.data.formula import Formula
from misfit_bayes.data.limits import censoring_notes
from misfit_bayes.data.novelty import novelty_cautions
from misfit_bayes.data.schema import Schema
from misfit_bayes.data.screening import screen
from misfit_bayes.data.subject_screening import screen_subjects
from misfit_bayes.data.table import FileOptions, listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError, check_choice, warn


def _names(names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    return (str(names),) if isinstance(names, str | Real) else tuple(map(str, names))


def read_curves(
    visits: Any,
    subject: str | Sequence[str] = "subject",
    time: str = "time",
    value: str | Sequence[str] = "value",
    outcome: str = "outcome",
    covariates: Sequence[str] | None = None,
    subjects: Any = None,
    domain: tuple[float, float] | None = None,
    *,
    event: Any = None,
    categorical: Sequence[str] | None = None,
    exposure: str | None = None,
    followup: str | None = None,
    landmark: float | None = None,
    curve: str | None = None,
    curves: Sequence[str] | None = None,
    origin: str | None = None,
    outside: str = "error",
    missing: Sequence[Any] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    competing: Any = None,
    transform: str | Mapping[str, str | None] | None = None,
    wide: bool = False,
    flags: Sequence[str] | None = None,
    drop_duplicates: bool = False,
    keep: Sequence[str] | None = None,
    limits: Sequence[float | None] | Mapping[str, Sequence[float | None] | None] | None = None,
    merge_within: float | None = None,
    formula: str | None = None,
    cluster: str | None = None,
    matched: str | None = None,
    entry: str | float | None = None,
) -> Curves:
    """Read and check a table with a row per visit.

    Parameters
    ----------
    visits
        A pandas or polars frame, or the path of a CSV, TSV, Excel, Parquet, SAS, Stata or SPSS file.
    subject, time, value, outcome
        Column names; letter case and spaces don't matter. Several value columns give several curves.
        `subject` may be a pair, such as ("PATIENT", "Id"): its names in `visits` and in `subjects`.
    covariates
        Columns with one value per subject. Text makes a covariate categorical. Blanks are imputed.
    subjects
        A second table, with a row per subject, that holds the outcome or covariates.
    domain
        The interval of time to model. The default spans the visits, and ends at any landmark.
    event
        The level of the outcome that is the event, or a list of them. All others count as no event.
    categorical
        Covariates whose numbers are codes for categories.
    exposure
        For counts, the column of each subject's exposure.
    followup, landmark
        For survival: the column with the time of the event or censoring, on the clock of the visits. `outcome` then
        says whether the event happened. In a start-stop table, `time` is the start and `followup` the stop.
        With a landmark, the visits up to that time predict the survival after it.
        Without one, all visits are used, and the hazard at each time follows the curve; see `JointModel`'s `history`.
    curve, curves
        For a long table of several curves: the column that names the curve, and the names to keep.
    origin
        Count time from this column, such as a birth date, or from "first_visit". Dates become days.
    outside
        What to do with visits outside `domain`: "error", or "drop" them and count them in the notes.
    missing
        Further codes for a missing value, such as -999. They apply to every column, unless written as "age=99".
    encoding, decimal, dayfirst, sheet
        For files that are ambiguous without them; an error says when.
    competing
        For survival: the levels of the outcome after which `event` can't happen, such as a transplant before death.
        Each gets a hazard of its own; a list within the list makes one of several levels. `[]` says that all other
        levels censor. Where there are several such, risks are refused until this is said.
    transform
        "log" or "sqrt", or a dict of these by curve: the scale on which the values are modelled.
    wide
        The table has a row per subject. Then `value` and `time` are what its columns' names share, as in bmi_1 and
        age_1, or r1bmi and r1age. Without columns of times, the number in each name is the time.
    flags
        The outcome or covariates in which a blank means no, as in "Y" or blank.
    drop_duplicates
        Leave out each visit that repeats another's subject, time and value.
    keep
        Further columns with a value for each subject, such as a site or a number of trials. No regression uses them.
        They are for a family's function, for `folds` in `cross_validate`, and for your own analysis of imputations.
    limits
        The lower and upper limit of measurement, before any transform, as in (0.5, None); or a dict of these by curve.
        A value at or beyond one means "this or beyond". A cell such as "<0.5" or ">750000" says so by itself.
    merge_within
        Average a subject's visits that follow each other within this time, such as those of one stay in hospital.
    formula
        In place of `covariates`, with splines and interactions, as in "cr(age, df=4) + arm * sex". It can call cr and
        bs (splines), poly, center, scale, C, Treatment, I, exp, sqrt, abs, minimum, maximum, and log and its kin.
    cluster
        The column of sites, schools or families. Each gets partly pooled effects on the curves and on the outcome.
    matched
        The column of matched sets, each with one case and its controls. The analysis is then a conditional logit.
    entry
        For survival: the column with the time from which each subject was at risk, such as the age at enrolment, or
        "first_visit", or one time for all. By default, time before a first visit counts if it has its events too.

    Examples
    --------
    >>> table = pd.DataFrame({"subject": np.arange(20) // 2, "time": np.arange(20), "value": np.arange(20) % 3})
    >>> table["outcome"] = table["subject"] % 2
    >>> table.loc[3, "value"] = None
    >>> read_curves(table).notes
    ("1 visit was left out: 'value' is blank.",)
    """
    if matched is not None and (followup, exposure) != (None, None):
        raise InputError(
            "matched compares each case with its own controls, so it takes no followup or exposure. For matched sets "
            f"that were followed for events, use cluster={matched!r} in its place."
        )
    if matched is not None and cluster is not None:
        raise InputError("Matched sets already allow for whatever their members share. Leave cluster out.")
    if entry is not None and followup is None:
        raise InputError("entry is when a subject's follow-up began, for survival. Give followup too.")
    common_entry = None
    if isinstance(entry, Real):
        if isinstance(entry, bool) or not np.isfinite(common_entry := float(entry)):
            raise InputError(f"entry must be a column, a time or {FIRST_VISIT!r}; got {entry!r}.")
        entry = None
    elif entry == time:  # As in a start-stop table.
        entry = FIRST_VISIT
    if pd.api.types.is_list_like(cluster := cluster if matched is None else matched):
        raise InputError("cluster or matched names one column. Of nested clusters, give the outermost.")
    curve, exposure, followup, origin, cluster, entry = (
        None if name is None else str(name) for name in (curve, exposure, followup, origin, cluster, entry)
    )
    check_choice("outside", outside, ("error", "drop"))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if landmark is not None and not (isinstance(landmark, Real) and np.isfinite(landmark)):
        raise InputError(f"landmark must be a number, on the clock of {time!r}; got {landmark!r}.")
    if merge_within is not None and (
        merge_within is True or not isinstance(merge_within, Real) or not 0 <= float(merge_within) < np.inf
    ):
        raise InputError(f"merge_within must be a length of time, in the units of {time!r}; got {merge_within!r}.")
    if followup and exposure:
        raise InputError("exposure is for counts and followup for survival. Give only one of them.")
    values, covariate_names, levels = (
        _names(value),
        _names(covariates),
        dict.fromkeys(_names(categorical), tuple[str, ...]()),
    )
    if terms := None if formula is None else Formula(formula):
        if covariate_names:
            raise InputError("Give either covariates or a formula. Add those covariates to the formula, with +.")
        covariate_names, levels = terms.variables, levels | terms.categorical
    if not values or (curve and len(values) > 1) or (curves and not curve):
        raise InputError("Give one or more value columns; or one, with curve naming the column that says which curve.")
    if len({name.casefold() for name in _names(curves)}) < len(_names(curves)):
        raise InputError("curves names a curve twice. Name each once.")
    if stray := set(levels) - set(covariate_names):
        raise InputError(f"categorical names {listing(stray)}, which must be among the covariates too.")
    if stray := set(_names(flags)) - {str(outcome), *covariate_names}:
        raise InputError(f"flags names {listing(stray)}, which must be the outcome or among the covariates.")
    rivals = [] if competing is None else list(competing) if pd.api.types.is_list_like(competing) else [competing]
    if rivals and followup is None:
        raise InputError("competing is for survival: give followup too, and name the event of interest.")
    if rivals and event is None:
        raise InputError("With competing, name the event of interest in the event option.")
    if wide and curve:
        raise InputError(
            "In a wide table each curve has its own columns. List their names in value, and leave curve out."
        )
    labels = _names(subject)
    if not 1 <= len(labels) <= 1 + (subjects is not None):
        raise InputError("subject names one column; or two, the visits' and then that of a subjects table.")
    by_visit = [labels[0], str(time), *values, *filter(None, [curve])]
    also_covariates = [name for name in (exposure, entry) if name not in covariate_names]
    by_subject = [str(outcome), *covariate_names, *filter(None, (followup, cluster, *also_covariates))]
    for roles in [by_visit + by_subject] if subjects is None else [by_visit, [labels[-1], *by_subject]]:
        if repeated := [name for name, count in Counter(roles).items() if count > 1]:
            raise InputError(f"The column {listing(repeated)} is named twice. Give each column one role.")
    schema = Schema(
        subject=labels[0],
        time=str(time),
        outcome=str(outcome),
        curves=_names(curves) if curve else values,
        several_curves=bool(curve) or len(values) > 1,
        values=values,
        curve=curve,
        covariates=covariate_names,
        levels=levels,
        exposure=exposure,
        followup=followup,
        origin=origin,
        outside=outside,
        options=FileOptions(encoding, decimal, None if dayfirst is None else bool(dayfirst), sheet, _names(missing)),
        wide=bool(wide),
        flags=_names(flags),
        competing=bool(rivals),
        drop_duplicates=bool(drop_duplicates),
        keep=dict.fromkeys((*_names(keep), *_names(cluster)), ()),
        cluster=cluster,
        matched=matched is not None,
        entry=entry,
        merge_within=None if merge_within is None else float(merge_within),
        second_subject=labels[1] if len(labels) > 1 else None,
    )
    landmark = None if landmark is None else float(landmark)
    request = Request(schema, _checked_domain(domain), landmark, transform, limits, event, formula=terms)
    request = request._replace(competing=None if competing is None else rivals, entry=common_entry)
    data, cautions, place = assemble(visits, subjects, request)
    checks.check_fittable(data)
    data, of_clusters = with_clusters(data)
    coded = shaped(data, terms)
    cautions += [
        *of_clusters,
        *checks.cautions(data),
        *history_cautions(data),
        *screen(data, place),
        *screen_subjects(coded),
    ]
    for caution in cautions:
        warn(caution)
    notes = *coded.notes, *censoring_notes(data), *checks.tallies(data), *cautions
    noted = replace(coded, notes=notes)
    vars(noted)["designs"] = data.designs  # So that no fit need find them again.
    return noted


def read_new(visits: Any, subjects: Any, like: Curves, landmark: float | str | None = None) -> Curves:
    """New subjects, read as `like` was, without their outcome, and without any visits after their `landmark`.

    That is a time, or a column of times, which is then their `entry`.
    """
    if isinstance(visits, Curves):
        for name, ours, theirs in (
            ("curves", like.schema.curves, visits.schema.curves),
            ("covariates", like.plain.covariate_names, visits.plain.covariate_names),
            ("covariate levels", like.schema.levels, visits.schema.levels),
            ("transform", like.schema.transforms, visits.schema.transforms),
            ("limits", like.schema.limits, visits.schema.limits),
            ("merge_within", like.schema.merge_within, visits.schema.merge_within),
            ("origin", like.schema.origin, visits.schema.origin),
            ("exposure", like.schema.exposure, visits.schema.exposure),
        ):
            if ours != theirs:
                raise InputError(
                    f"The new data have {name} {theirs!r}, and the fit {ours!r}. Pass the table itself instead."
                )
        kept = {name: own for name, own in visits.schema.keep.items() if name != like.schema.cluster}
        if other := [name for name, own in kept.items() if like.schema.keep.get(name, own) != own]:
            raise InputError(f"The new data have other levels of {listing(other)}. Pass the table itself instead.")
        times = _column(visits, landmark) if isinstance(landmark, str) else landmark
        data = visits.plain if times is None else visits.plain.up_to(times)
        inside_domain(data.time, like.domain, "error", True)
        data = replace(data, domain=like.domain, outcome=np.full(visits.n_subjects, np.nan), followup=None)
        data = replace(data, entry=times - like.domain[0] if isinstance(times, np.ndarray) else None)
        data, cautions = replace(data, schema=replace(data.schema, cluster=like.schema.cluster)), list[str]()
    else:
        data, cautions = _read_like(visits, subjects, like, landmark)
    for message in (*cautions, *novelty_cautions(data, like), *new_cluster_cautions(data, like)):
        warn(message)
    if not (formula := like.schema.formula):
        return data
    schema = replace(data.schema, formula=formula)
    return with_sources(replace(data, covariate_names=like.covariate_names, schema=schema), data.covariates)


def _column(data: Curves, name: str) -> np.ndarray:
    table = data.subject_table()
    if name not in table or not pd.api.types.is_numeric_dtype(table[name]) or table[name].isna().any():
        raise InputError(f"These data have no complete column of times called {name!r}. Pass the table itself instead.")
    return table[name].to_numpy(float)


def _read_like(visits: Any, subjects: Any, like: Curves, landmark: float | str | None) -> tuple[Curves, list[str]]:
    """A new file may be written differently, so the fitted file's options only settle what it leaves open."""
    fitted, errors = replace(like.schema.options, sheet=None), []
    visits, subjects = rereadable(visits), rereadable(subjects)
    column, time = (
        (landmark, None) if isinstance(landmark, str) else (None, like.landmark if landmark is None else landmark)
    )
    for options in dict.fromkeys([FileOptions(missing=fitted.missing), fitted]):
        try:
            schema = replace(like.schema, options=options, followup=None, formula=None, entry=column)
            request = Request(schema, like.domain, time, schema.transforms, schema.limits, new=True)
            data, cautions, _ = assemble(visits, subjects, request._replace(own_landmark=landmark is not None))
        except InputError as error:
            errors.append(str(error))
        else:
            cautions += [
                f"{name!r} is missing for {counted(count, 'new subject')}. Predictions average over its likely values."
                for name, count in missing_counts(data).items()
            ]
            cautions += ["The new table was read with the fitted one's options."] if errors else []
            return replace(data, landmark=like.landmark), [*data.notes, *cautions]
    raise InputError(
        errors[0] + (" New subjects take no such option, so change their table." if " option" in errors[0] else "")
    )


def _checked_domain(domain: Any) -> tuple[float, float] | None:
    if domain is None:
        return None
    try:
        start, stop = map(float, domain)
    except (TypeError, ValueError):
        start = stop = np.nan
    if not -np.inf < start < stop < np.inf:
        raise InputError(f"domain must be two finite times, the earlier first; got {domain!r}.")
    return start, stop
