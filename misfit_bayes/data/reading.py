"""Tables in, `Curves` out."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data import cells, checks
from misfit_bayes.data.curves import Curves, Schema
from misfit_bayes.data.files import load_table
from misfit_bayes.data.outcome import read_outcome
from misfit_bayes.data.subjects import Roster, read_covariates
from misfit_bayes.data.table import FileOptions, Table, listing
from misfit_bayes.errors import MAX_CURVES, InputError, check_choice, warn

FIRST_VISIT = "first_visit"
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def _names(names: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    return (str(names),) if isinstance(names, str | Real) else tuple(map(str, names))


def read_curves(
    visits: Any,
    subject: str = "subject",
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
) -> Curves:
    """Read and check a table with a row per visit.

    Parameters
    ----------
    visits
        A pandas or polars frame, or the path of a CSV, TSV, Excel, Parquet, SAS, Stata or SPSS file.
    subject, time, value, outcome
        Column names; letter case and spaces don't matter. Several value columns give several curves.
    covariates
        Columns with one value per subject. Text makes a covariate categorical.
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
        For survival: the column with the time of the event or censoring, on the clock of the visits,
        and the time from which survival is modelled. `outcome` then says whether the event happened.
    curve, curves
        For a long table of several curves: the column that names the curve, and the names to keep.
    origin
        Count time from this column, such as a birth date, or from "first_visit". Dates become days.
    outside
        What to do with visits outside `domain`: "error", or "drop" them and count them in the notes.
    missing
        Further codes for a missing value, such as -999. They apply to every column.
    encoding, decimal, dayfirst, sheet
        For files that are ambiguous without them; an error says when.

    Examples
    --------
    >>> table = pd.DataFrame({"subject": np.arange(20) // 2, "time": np.arange(20), "value": np.arange(20) % 3})
    >>> table["outcome"] = table["subject"] % 2
    >>> table.loc[3, "value"] = None
    >>> read_curves(table).notes
    ("1 visits were left out: 'value' is blank.",)
    """
    check_choice("outside", outside, ("error", "drop"))
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if (followup is None) != (landmark is None):
        raise InputError(
            "A survival outcome needs both followup, the column of times, and landmark, the time it starts."
        )
    if landmark is not None and not (isinstance(landmark, Real) and np.isfinite(landmark)):
        raise InputError(f"landmark must be a number, on the clock of {time!r}; got {landmark!r}.")
    if followup and exposure:
        raise InputError("exposure is for counts and followup for survival. Give only one of them.")
    values, covariate_names = _names(value), _names(covariates)
    if not values or (curve and len(values) > 1) or (curves and not curve):
        raise InputError("Give one or more value columns; or one, with curve naming the column that says which curve.")
    if len({name.casefold() for name in _names(curves)}) < len(_names(curves)):
        raise InputError("curves names a curve twice. Name each once.")
    if stray := set(_names(categorical)) - set(covariate_names):
        raise InputError(f"categorical names {listing(stray)}, which must be among the covariates too.")
    roles = [
        *_names([subject, time, outcome]),
        *values,
        *covariate_names,
        *filter(None, (exposure, followup, curve)),
    ]
    if repeated := {name for name in roles if roles.count(name) > 1}:
        raise InputError(f"The column {listing(repeated)} is named twice. Give each column one role.")
    schema = Schema(
        subject=str(subject),
        time=str(time),
        outcome=str(outcome),
        curves=_names(curves) if curve else values,
        several_curves=bool(curve) or len(values) > 1,
        values=values,
        curve=curve,
        covariates=covariate_names,
        levels=dict.fromkeys(_names(categorical), ()),
        exposure=exposure,
        followup=followup,
        origin=origin,
        outside=outside,
        options=FileOptions(encoding, decimal, None if dayfirst is None else bool(dayfirst), sheet, _names(missing)),
    )
    landmark = None if landmark is None else float(landmark)
    data, cautions = _read(visits, subjects, schema, _checked_domain(domain), landmark, event, new=False)
    checks.check_fittable(data)
    cautions += checks.cautions(data)
    for caution in cautions:
        warn(caution)
    return replace(data, notes=(*data.notes, *checks.tallies(data), *cautions))


def read_new(visits: Any, subjects: Any, like: Curves) -> Curves:
    """New subjects, read as `like` was, without their outcome."""
    if isinstance(visits, Curves):
        for name, ours, theirs in (
            ("curves", like.schema.curves, visits.schema.curves),
            ("covariates", like.covariate_names, visits.covariate_names),
            ("covariate levels", like.schema.levels, visits.schema.levels),
            ("origin", like.schema.origin, visits.schema.origin),
            ("exposure", like.schema.exposure, visits.schema.exposure),
        ):
            if ours != theirs:
                raise InputError(
                    f"The new data have {name} {theirs!r}, and the fit {ours!r}. Pass the table itself instead."
                )
        _inside(visits.time, like.domain, "error", True)
        data = replace(visits, domain=like.domain, outcome=np.full(visits.n_subjects, np.nan), followup=None)
        cautions: list[str] = []
    else:
        data, cautions = _read_like(visits, subjects, like)
    for message in (*cautions, *checks.novelty_cautions(data, like)):
        warn(message)
    return data


def _read_like(visits: Any, subjects: Any, like: Curves) -> tuple[Curves, list[str]]:
    """A new file may be written differently, so the fitted file's options only settle what it leaves open."""
    fitted, errors = replace(like.schema.options, sheet=None), []
    for options in dict.fromkeys([FileOptions(missing=fitted.missing), fitted]):
        try:
            data, cautions = _read(
                visits, subjects, replace(like.schema, options=options), like.domain, like.landmark, None, new=True
            )
        except InputError as error:
            errors.append(str(error))
        else:
            return data, [
                *data.notes,
                *cautions,
                *(["The new table was read with the fitted one's options."] if errors else []),
            ]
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


def _inside(time: np.ndarray, domain: tuple[float, float], outside: str, new: bool) -> np.ndarray:
    slack = 1e-9 * (domain[1] - domain[0])
    inside = (time >= domain[0] - slack) & (time <= domain[1] + slack)
    if outside == "error" and not inside.all():
        cure = (
            "Remove those rows, or fit again with a wider domain"
            if new
            else "Widen the domain, or set outside to 'drop'"
        )
        raise InputError(
            f"{(~inside).sum():,} visits lie outside the domain [{domain[0]:g}, {domain[1]:g}]; the times run from "
            f"{time.min():g} to {time.max():g}. {cure}."
        )
    return inside


def _clock(roster: Roster, schema: Schema) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's time and each subject's follow-up, counted from the origin."""
    visits = roster.visits.require(schema.time, "time")
    dated = cells.holds_dates(visits, schema.time)
    if dated and schema.origin is None:
        raise InputError(
            f"{schema.time!r} holds calendar dates. Set the origin option to a column such as the birth date, "
            f"or to {FIRST_VISIT!r}."
        )
    parse = cells.days if dated else cells.numbers
    time, subject = parse(visits, schema.time).to_numpy(float), roster.rows[id(visits)]
    known = time[~np.isnan(time)]
    if len(known) and np.all((known > 19e6) & (known < 21e6) & (known % 100 <= 31) & (known % 10_000 <= 1231)):
        raise InputError(f"{schema.time!r} looks like dates written as 20240331. Write them as 2024-03-31.")
    start = np.zeros(len(roster.labels))
    if schema.origin == FIRST_VISIT:
        start = pd.Series(time).groupby(subject).min().reindex(range(len(start))).to_numpy()
    elif schema.origin is not None:
        table = roster.table_with(schema.origin, "origin")
        start = roster.per_subject(table, parse(table, schema.origin).rename(schema.origin))
        roster.complete(start, schema.origin, np.isin(np.arange(len(start)), subject))
    if schema.origin is not None:
        visits.notes.append(f"Time is counted{(' in days' if dated else '')} from {schema.origin!r}.")
    followup = None
    if schema.followup:
        table = roster.table_with(schema.followup, "followup")
        if dated and not cells.holds_dates(table, schema.followup):
            table.notes.append(f"{schema.followup!r} was taken as days from the origin.")
            followup = roster.per_subject(table, cells.numbers(table, schema.followup))
        else:
            followup = roster.per_subject(table, parse(table, schema.followup).rename(schema.followup)) - start
    return time - start[subject], followup


def _measurements(
    visits: Table, schema: Schema, new: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    """The row, the curve and the value of each measurement, and the curves' names."""
    if not schema.curve:
        values = [cells.numbers(visits.require(name, "value"), name).to_numpy(float) for name in schema.values]
        curve, row = np.divmod(np.arange(len(values) * len(visits.frame)), len(visits.frame))
        return row, curve, np.concatenate(values), schema.values
    text = cells.categories(visits.require(schema.curve, "curve"), schema.curve)
    found = text.cat.categories
    names = schema.curves or tuple(found)
    position = pd.Index(names).str.casefold().get_indexer(found.str.casefold())
    if not new and (absent := [name for i, name in enumerate(names) if i not in position]):
        raise InputError(f"{schema.curve!r} never holds {listing(absent)}; it holds {listing(found, 20)}.")
    other = text.isin(found[position < 0])
    if other.any():
        visits.notes.append(f"{other.sum():,} rows of other curves were left out: {listing(found[position < 0])}.")
    kept = replace(visits, frame=visits.frame[~other])
    value = cells.numbers(kept.require(schema.values[0], "value"), schema.values[0])
    kept.refuse(schema.curve, text[~other].isna() & value.notna(), "names no curve. Fill it in, or delete the row.")
    row = np.flatnonzero(~other)
    return row, position[text.cat.codes.to_numpy()[row]], value.to_numpy(float), names


def _read(
    visits: Any,
    subjects: Any,
    schema: Schema,
    domain: tuple[float, float] | None,
    landmark: float | None,
    event: Any,
    new: bool,
) -> tuple[Curves, list[str]]:
    """The data, and warnings about their labels."""
    if new:
        schema = replace(schema, followup=None)
    shared = [
        schema.subject,
        None if new else schema.outcome,
        *schema.covariates,
        schema.exposure,
        schema.followup,
        schema.origin,
    ]
    wanted = list(dict.fromkeys(filter(None, shared)))
    table = load_table(visits, [*wanted, schema.time, *schema.values, *filter(None, [schema.curve])], schema.options)
    second = None
    if subjects is not None:
        second = load_table(subjects, wanted, replace(schema.options, sheet=None), "the subjects table")
    roster = Roster.of(table, second, schema.subject)
    last = table.frame[schema.subject].tail(1)
    table.refuse(
        schema.subject,
        last.astype(str).str.strip(" :").str.lower().isin(_TOTALS),
        "looks like a row of totals. Delete it.",
    )
    row_time, followup = _clock(roster, schema)
    row, curve, value, names = _measurements(table, schema, new)
    if len(names) > MAX_CURVES:
        raise InputError(f"There are {len(names)} curves, and the limit is {MAX_CURVES}. Name those to keep.")
    subject, time, notes = roster.rows[id(table)][row], row_time[row], []
    y, levels = (np.full(len(roster.labels), np.nan), None) if new else read_outcome(roster, schema.outcome, event)

    keep = np.ones(len(time), dtype=bool)

    def drop(which: np.ndarray, reason: str) -> None:
        if count := np.count_nonzero(keep & which):
            notes.append(f"{count:,} visits were left out: {reason}.")
        keep[which] = False

    stays = np.ones(len(y), dtype=bool)
    if followup is not None and landmark is not None:
        roster.cautions += checks.code_cautions(str(schema.followup), followup)
        stays = ~(followup <= landmark)
        if not stays.all():
            notes.append(
                f"{(~stays).sum():,} subjects were left out: their follow-up ended by the landmark, {landmark:g}."
            )
        drop(~stays[subject], "they belong to those subjects")
        roster.complete(followup, str(schema.followup), ~np.isnan(y))
        followup = followup - landmark
    drop(np.isnan(value), f"{' or '.join(map(repr, schema.values))} is blank")
    drop(np.isnan(time), f"{schema.time!r} is blank")
    if landmark is not None:
        drop(time > landmark, f"they come after the landmark, {landmark:g}")
    if domain is not None:
        _inside(time[keep], domain, schema.outside, new)
        drop(~_inside(time, domain, "drop", new), "they lie outside the domain")
    if not (keep.any() or new):
        raise InputError(f"{table.name} has no usable visit. {' '.join(notes)}")
    domain = domain or (float(time[keep].min()), float(time[keep].max() if landmark is None else landmark))

    covariates, covariate_names, covariate_levels = read_covariates(roster, schema, stays, known=new)
    exposure = None
    if schema.exposure:
        source = roster.table_with(schema.exposure, "exposure")
        amounts = cells.numbers(source, schema.exposure)
        source.refuse(schema.exposure, amounts <= 0, "is not a positive exposure. Correct it, or remove the subject.")
        exposure = roster.per_subject(source, amounts)
        roster.complete(exposure, schema.exposure, stays if new else ~np.isnan(y))
    if levels is not None and len(levels) == 2:
        notes.append(f"{schema.outcome!r} was coded 1 for the event, {levels[1]!r}, and 0 for {levels[0]!r}.")
    kept = np.flatnonzero(keep)
    order = kept[np.lexsort((value[kept], time[kept], curve[kept], subject[kept]))]
    data = Curves(
        subjects=roster.labels,
        visit_subject=subject[order],
        visit_curve=curve[order],
        time=time[order],
        value=value[order],
        outcome=y,
        covariates=covariates,
        domain=domain,
        covariate_names=covariate_names,
        outcome_levels=levels,
        exposure=exposure,
        followup=followup,
        landmark=landmark,
        schema=replace(schema, curves=names, levels=covariate_levels),
        notes=(*table.notes, *(second.notes if second else ()), *notes),
    )
    return data if stays.all() else data.take(np.flatnonzero(stays)), roster.cautions
