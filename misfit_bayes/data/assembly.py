"""From the user's tables to `Curves`: who and what is kept, and a note on all that is not."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data import cells, checks, risk_sets
from misfit_bayes.data.bursts import merged
from misfit_bayes.data.clock import FIRST_VISIT, first_times, read_clock
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.design import are_copies
from misfit_bayes.data.exclusions import left_out
from misfit_bayes.data.files import load_table
from misfit_bayes.data.followup import check_status, clock_cautions, status_cautions, window_advice
from misfit_bayes.data.formula import Formula
from misfit_bayes.data.intervals import check_one_event
from misfit_bayes.data.kept import read_kept
from misfit_bayes.data.limits import apply_limits, limits_by_curve
from misfit_bayes.data.outcome import Outcomes, read_outcome
from misfit_bayes.data.scales import SCALES, scales_by_curve
from misfit_bayes.data.schema import Schema
from misfit_bayes.data.screening import Place
from misfit_bayes.data.selection import OTHER, Selection, measurements, select_rows
from misfit_bayes.data.subjects import Roster, read_covariates
from misfit_bayes.data.table import Table, figure, from_to, listing
from misfit_bayes.data.wide import load_wide
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.rounding import between

_IN_TWO_SETS = (
    "A subject may serve in several sets, with a copy of their rows for each. Give each copy its own label, as by "
    "joining the set's to the subject's."
)
_IN_TWO_CLUSTERS = (
    "If the labels start again in each, make them unique, as by joining the two columns. If subjects moved, give each "
    "the one in which they began."
)
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


class Request(NamedTuple):
    """What to read, as `read_curves` describes it. `new` subjects are read as fitted ones were, without an outcome.

    `entry` is one time for all. New subjects may have an `own_landmark`: `landmark`, or the schema's entry.
    """

    schema: Schema
    domain: tuple[float, float] | None
    landmark: float | None
    transform: Any
    limits: Any
    event: Any = None
    competing: Sequence[Any] | None = None
    new: bool = False
    formula: Formula | None = None
    entry: float | None = None
    own_landmark: bool = False


def inside_domain(time: np.ndarray, domain: tuple[float, float], outside: str, new: bool) -> np.ndarray:
    inside = between(time, *domain)
    if outside == "error" and not inside.all():
        cure = "Widen the domain, or set outside to 'drop'"
        if new:
            cure = "Remove those rows, or fit again with a wider domain"
        raise InputError(
            f"{counted((~inside).sum(), 'visit lies', 'visits lie')} outside the domain "
            f"[{figure(domain[0])}, {figure(domain[1])}]; the times run from {from_to(time.min(), time.max(), 6)}. "
            f"{cure}."
        )
    return inside


def _roster(visits: Any, subjects: Any, schema: Schema, new: bool) -> tuple[Roster, Selection]:
    outcome = None if new else schema.outcome
    shared = [schema.subject, outcome, *schema.covariates, schema.exposure, schema.followup, schema.origin]
    shared.append(None if schema.entry == FIRST_VISIT else schema.entry)
    wanted = list(dict.fromkeys(filter(None, [*shared, *schema.keep])))
    table = load_wide(visits, wanted, schema, or_long=new) if schema.wide else None
    table = table or load_table(visits, list(dict.fromkeys([*wanted, *schema.visit_columns])), schema.options)
    second, key = None, schema.second_subject or schema.subject
    if subjects is not None:
        columns = list(dict.fromkeys([key, *wanted[1:]]))
        second = load_table(subjects, columns, replace(schema.options, sheet=None), "the subjects table")
    for name in set(wanted) & set(schema.visit_columns) - {schema.origin}:
        if second is None or name not in second.frame:
            raise InputError(f"The column {name!r} is named twice, and no subjects table has it. Give it one role.")
    selection = select_rows(table, schema, new)
    roster = Roster.of(table, second, schema.subject, key)
    last = table.frame[schema.subject].tail(1).astype(str).str.strip(" :").str.lower()
    table.refuse(schema.subject, last.isin(_TOTALS), "looks like a row of totals. Delete it.")
    if schema.cluster:
        roster.cures[schema.cluster] = _IN_TWO_SETS if schema.matched else _IN_TWO_CLUSTERS
    for column in schema.flags:
        if column in wanted:
            roster.fill_flag(column)
    return roster, selection


def _transformed(table: Table, schema: Schema, row: np.ndarray, curve: np.ndarray, value: np.ndarray) -> np.ndarray:
    value = value.copy()
    for name, scale in schema.transforms.items():
        mine = curve == schema.curves.index(name)
        table.refuse(
            schema.values[0] if schema.curve else name,
            pd.Series(~SCALES[scale].allows(value[mine]), table.frame.index[row[mine]]).sort_index(),
            f"has no {scale}, which needs values {SCALES[scale].needs}. If it stands for a value below a limit of "
            "detection, give that in the limits option; if for none, use the missing option. Otherwise correct it, or "
            "choose another transform.",
        )
        value[mine] = SCALES[scale].forward(value[mine])
    return value


def _exposure(roster: Roster, column: str, needed: np.ndarray) -> np.ndarray:
    source = roster.table_with(column, "exposure")
    amounts = cells.numbers(source, column)
    source.refuse(column, amounts <= 0, "is not a positive exposure. Correct it, or remove the subject.")
    exposure = roster.per_subject(source, amounts)
    roster.complete(exposure, column, needed)
    return exposure


def _coding_notes(schema: Schema, levels: tuple[str, ...] | None) -> list[str]:
    notes = [f"{name!r} is modelled as its {scale}." for name, scale in schema.transforms.items()]
    if levels and schema.competing:
        notes.append(f"In {schema.outcome!r}, the event is {levels[1]!r}, in competition with {listing(levels[2:])}.")
    elif levels and len(levels) == 2:
        notes.append(f"In {schema.outcome!r}, the event is {levels[1]!r}, as against {levels[0]!r}.")
    if schema.followup and len(schema.no_event) > 1:
        ask = " For risks, say in the competing option which rule the event out, if any." * schema.unsure_censoring
        notes.append(f"For the hazard, {listing(schema.no_event)} all count as censoring.{ask}")
    return notes


class _Followed(NamedTuple):
    """Who `stays`; the subjects, with any entry that was found; the domain, if it is settled; and the entry's name."""

    stays: np.ndarray
    subjects: risk_sets.Subjects
    domain: tuple[float, float] | None
    entry: str | None


def _followed(
    roster: Roster,
    request: Request,
    subjects: risk_sets.Subjects,
    subject: np.ndarray,
    time: np.ndarray,
    notes: list[str],
) -> _Followed:
    """For survival. `subject` and `time` are those of the measurements."""
    schema, domain, landmark, name = request.schema, request.domain, request.landmark, request.schema.entry
    y, followup = subjects.y, subjects.followup
    check_status(schema, y, time, landmark)
    check_one_event(roster, schema.outcome, y)
    if request.entry is not None:
        subjects, name = subjects._replace(entry=np.full(len(y), request.entry)), "entry"
    elif subjects.entry is not None and name != FIRST_VISIT:
        roster.complete(subjects.entry, str(name), ~np.isnan(y))
    start = (
        domain[0] if domain else float(np.nanmin(np.r_[time, () if subjects.entry is None else subjects.entry, np.inf]))
    )
    clocks = clock_cautions(schema, subject, time, followup, y, landmark)
    roster.cautions += clocks + checks.code_cautions(str(schema.followup), followup)
    roster.cautions += status_cautions(schema, y, followup, start if landmark is None else landmark)
    if landmark is not None:
        stays = risk_sets.at_landmark(subjects, landmark, notes)
    else:
        if subjects.entry is None and not clocks and risk_sets.enter_when_first_seen(subjects, start, bool(domain)):
            subjects, name = subjects._replace(entry=subjects.first_seen), FIRST_VISIT
            notes.append(
                "Each subject is at risk from their first visit, since the table has too few events before it. If it "
                "holds everyone who was at risk from an earlier time, give that in the entry option."
            )
        stays = risk_sets.within_domain(subjects, domain or (start, np.inf), notes)
        seen = time[stays[subject] & ~(time > followup[subject])]
        domain = domain or (start, float(np.nanmax(np.r_[followup[stays], seen, start])))
        subjects = risk_sets.censored_at(subjects, domain[1], stays, schema.outside, notes)
    if clocks and stays.sum() < 3:
        raise InputError(" ".join([*notes, *clocks]))
    roster.complete(followup, str(schema.followup), stays & ~np.isnan(y))
    risk_sets.check_blank_status(roster, schema.outcome, subjects, stays)
    if landmark is not None or (request.entry is not None and request.entry <= start):
        subjects = subjects._replace(entry=None)
    return _Followed(stays, subjects, domain, name if subjects.entry is not None else schema.entry)


def _hide_later_covariates(roster: Roster, schema: Schema, later: np.ndarray) -> None:
    """Of a subject who was seen by the landmark, rows after it say nothing. They exist only for those who survived."""
    table, subject = roster.visits, roster.rows[id(roster.visits)]
    later = later & np.isin(subject, subject[~later])
    for column in schema.covariates if later.any() else ():
        if roster.table_with(column, "covariate") is table:
            known = cells.is_known(table, column).to_numpy()
            if lost := len(np.setdiff1d(subject[known & later], subject[known & ~later])):
                table.notes.append(
                    f"{column!r} is not used for {counted(lost, 'subject')}, who had it only after the landmark."
                )
            table.blank(column, later)


def _recorded_at(roster: Roster, schema: Schema, time: np.ndarray) -> np.ndarray:
    """`Curves.recorded_at`, from each row's time. A covariate in a subjects table was always known."""
    table, subject, columns = roster.visits, roster.rows[id(roster.visits)], []
    for name in schema.covariates:
        first = np.full(len(roster.labels), -np.inf)
        if roster.table_with(name, "covariate") is table:
            known = cells.is_known(table, name).to_numpy()
            first = first_times(np.nan_to_num(time, nan=-1e300)[known], subject[known], len(first))
        columns += [first] * (len(schema.levels[name]) - 1 if name in schema.levels else 1)
    return np.reshape(columns, (len(columns), len(roster.labels))).T


def assemble(visits: Any, subjects: Any, request: Request) -> tuple[Curves, list[str], Place]:
    """The data; warnings about their labels and codes; and where each visit came from."""
    schema, domain, landmark, new = request.schema, request.domain, request.landmark, request.new
    roster, selection = _roster(visits, subjects, schema, new)
    if request.formula:
        request.formula.check_meaning([name for each in roster.tables for name in each.header])
    further, further_levels = read_kept(roster, schema, new)  # First, since labels that restart in each site show here.
    table, names, row_subject = roster.visits, selection.names, roster.rows[id(roster.visits)]
    edges = [edge for edge in (*(domain or ()), landmark, request.entry) if edge is not None]
    clock = read_clock(roster, schema, selection.curve == OTHER, edges)
    if landmark is not None and not (schema.followup or new):
        raise InputError(
            f"A landmark needs followup, the times of a survival outcome. {window_advice(clock.time, landmark)}"
        )
    schema = replace(schema, limits=limits_by_curve(request.limits, names))
    row, curve, value, side = measurements(table, schema, selection)
    subject, time, notes = row_subject[row], clock.time[row], list[str]()
    outcome = Outcomes(np.full(len(roster.labels), np.nan), None)
    if not new:
        outcome = read_outcome(roster, schema, request.event, request.competing or ())
    keep, stays = np.ones(len(time), dtype=bool), np.ones(len(roster.labels), dtype=bool)

    def drop(which: np.ndarray, reason: str) -> None:
        if count := np.count_nonzero(keep & which):
            notes.append(left_out(int(count), "visit", reason))
        keep[which] = False

    measured, followup, entry = ~np.isnan(value), clock.followup, clock.entry
    if followup is not None:
        visited = row[measured] if schema.wide else np.arange(len(clock.time))  # A wide table has every wave.
        first_seen = first_times(clock.time[visited], row_subject[visited], len(roster.labels))
        people = risk_sets.Subjects(
            outcome.y, followup, first_seen if schema.entry == FIRST_VISIT else entry, first_seen
        )
        stays, people, domain, name = _followed(roster, request, people, subject[measured], time[measured], notes)
        drop(~stays[subject], "the subject was left out")
        if landmark is None:
            drop(measured & (time > followup[subject]), "after the end of follow-up")
        start = domain[0] if domain and landmark is None else landmark
        schema, outcome, followup = replace(schema, entry=name), outcome._replace(y=people.y), people.followup - start
        entry = None if people.entry is None else np.fmax(people.entry - start, 0)
    later = np.zeros(len(clock.time), dtype=bool) if landmark is None else clock.time > landmark
    if new and entry is not None and domain:
        roster.complete(entry, str(schema.entry), stays)
        later, entry = clock.time > entry[row_subject], entry - domain[0]
    _hide_later_covariates(roster, schema, later)
    if request.own_landmark:  # The user has just asked for this, and needs no warning.
        keep[later[row]] = False
    drop(np.isnan(value), f"{' or '.join(map(repr, schema.values))} is blank")
    drop(np.isnan(time), f"{schema.time!r} is blank")
    if landmark is not None:
        drop(later[row], f"after the landmark, {figure(landmark)}")
    if domain is not None:
        inside_domain(time[keep], domain, schema.outside, new)
        drop(~inside_domain(time, domain, "drop", new), "outside the domain")
    if not (keep.any() or new):
        raise InputError(f"{table.name} has no usable visit. {' '.join(notes)}")
    covariates, covariate_names, levels = read_covariates(roster, schema, stays, known=new)
    exposure = _exposure(roster, schema.exposure, stays if new else ~np.isnan(outcome.y)) if schema.exposure else None
    transforms = scales_by_curve(request.transform, names)
    schema = replace(schema, curves=names, levels=levels, transforms=transforms, keep=further_levels)
    if not new:
        schema = replace(schema, time_unit=clock.unit, no_event=outcome.others, ordered=outcome.ordered)
        unsure = bool(schema.followup) and len(outcome.others) > 1 and request.competing is None
        schema = replace(schema, unsure_censoring=unsure)
        notes += _coding_notes(schema, outcome.levels)
    value, side, recoded = apply_limits(schema.limits, names, curve, np.where(keep, value, np.nan), side)
    kept, notes = np.flatnonzero(keep), notes + recoded
    order = kept[np.lexsort((side[kept], value[kept], time[kept], curve[kept], subject[kept]))]
    if schema.drop_duplicates:
        copies = are_copies(subject[order], curve[order], time[order], value[order])
        drop(np.isin(np.arange(len(keep)), order[copies]), "a copy of another")
        order = order[~copies]
    data = Curves(
        subjects=roster.labels,
        visit_subject=subject[order],
        visit_curve=curve[order],
        time=time[order],
        value=_transformed(table, schema, row[order], curve[order], value[order]),
        outcome=outcome.y,
        covariates=covariates,
        domain=domain or (float(time[keep].min()), float(time[keep].max() if landmark is None else landmark)),
        covariate_names=covariate_names,
        outcome_levels=outcome.levels,
        exposure=exposure,
        followup=followup,
        landmark=landmark,
        entry=entry,
        schema=schema,
        kept=further,
        recorded_at=_recorded_at(roster, schema, clock.time) if new else None,
        censored=side[order] if side[order].any() else None,
        notes=tuple(dict.fromkeys([*(note for each in roster.tables for note in each.notes), *notes])),
    )
    data = data if stays.all() else data.take(np.flatnonzero(stays))
    if schema.merge_within is not None:
        data, first, doubts = merged(data, schema.merge_within, clock.size)
        order, roster.cautions = order[first], roster.cautions + doubts
    cautions = dict.fromkeys([*(caution for each in roster.tables for caution in each.cautions), *roster.cautions])
    return data, list(cautions), lambda visit: table.place(table.frame.index[row[order[visit]]])
