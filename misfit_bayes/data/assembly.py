"""From the user's tables to `Curves`: who and what is kept, and a note on all that is not."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data import cells, checks
from misfit_bayes.data.bursts import merged
from misfit_bayes.data.clock import FIRST_VISIT, onto_edges, read_clock
from misfit_bayes.data.curves import Curves, Schema
from misfit_bayes.data.design import are_copies
from misfit_bayes.data.exclusions import left_out
from misfit_bayes.data.files import load_table
from misfit_bayes.data.followup import (
    at_risk,
    check_status,
    clock_cautions,
    early_event_cautions,
    ever_at_risk,
    status_cautions,
    window_advice,
    within_domain,
)
from misfit_bayes.data.formula import Formula
from misfit_bayes.data.kept import read_kept
from misfit_bayes.data.limits import apply_limits, limits_by_curve
from misfit_bayes.data.outcome import Outcomes, read_outcome
from misfit_bayes.data.scales import SCALES, scales_by_curve
from misfit_bayes.data.screening import Place
from misfit_bayes.data.selection import OTHER, Selection, measurements, select_rows
from misfit_bayes.data.subjects import Roster, read_covariates
from misfit_bayes.data.table import Table, figure, from_to, listing
from misfit_bayes.data.wide import load_wide
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError

_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


class Request(NamedTuple):
    """What to read, as `read_curves` describes it. `new` subjects are read as fitted ones were, without an outcome."""

    schema: Schema
    domain: tuple[float, float] | None
    landmark: float | None
    transform: Any
    limits: Any
    event: Any = None
    competing: Sequence[Any] = ()
    new: bool = False
    formula: Formula | None = None


def inside_domain(time: np.ndarray, domain: tuple[float, float], outside: str, new: bool) -> np.ndarray:
    slack = 1e-9 * (domain[1] - domain[0])
    inside = (time >= domain[0] - slack) & (time <= domain[1] + slack)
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
            f"has no {scale}, which needs values {SCALES[scale].needs}. Correct it, leave it blank, or choose "
            "another transform.",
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
        notes.append(
            f"{listing(schema.no_event)} all count as censoring. If any of them rules the event out, risks are too "
            "high: name it in the competing option."
        )
    return notes


def assemble(visits: Any, subjects: Any, request: Request) -> tuple[Curves, list[str], Place]:
    """The data; warnings about their labels and codes; and where each visit came from."""
    schema, domain, landmark, new = request.schema, request.domain, request.landmark, request.new
    roster, selection = _roster(visits, subjects, schema, new)
    if request.formula:
        request.formula.check_meaning([name for each in roster.tables for name in each.header])
    table, names, clock = roster.visits, selection.names, read_clock(roster, schema, selection.curve == OTHER)
    if landmark is not None and not (schema.followup or new):
        raise InputError(
            f"A landmark needs followup, the times of a survival outcome. {window_advice(clock.time, landmark)}"
        )
    edges = [*(domain or ()), *([] if landmark is None else [landmark])]
    followup = None if clock.followup is None else onto_edges(clock.followup, edges[-1:])
    clock = clock._replace(time=onto_edges(clock.time, edges), followup=followup)
    row, curve, value, side = measurements(table, schema, selection)
    subject, time, notes = roster.rows[id(table)][row], clock.time[row], list[str]()
    outcome = Outcomes(np.full(len(roster.labels), np.nan), None)
    if not new:
        outcome = read_outcome(roster, schema, request.event, request.competing)
    keep, stays = np.ones(len(time), dtype=bool), np.ones(len(roster.labels), dtype=bool)

    def drop(which: np.ndarray, reason: str) -> None:
        if count := np.count_nonzero(keep & which):
            notes.append(left_out(int(count), "visit", reason))
        keep[which] = False

    measured, entry = ~np.isnan(value), clock.entry
    if entry is not None:
        roster.complete(entry, str(schema.entry), stays if new else ~np.isnan(outcome.y))
    if followup is not None:
        check_status(schema, outcome.y, clock.time, landmark)
        earliest = (
            domain[0] if domain else float(np.nanmin(np.r_[time[measured], () if entry is None else entry, np.inf]))
        )
        clocks = clock_cautions(schema, subject[measured], time[measured], followup, outcome.y, landmark)
        roster.cautions += clocks + checks.code_cautions(str(schema.followup), followup)
        roster.cautions += status_cautions(schema, outcome.y, followup, earliest if landmark is None else landmark)
        if landmark is not None:
            visited = row[measured] if schema.wide else np.arange(len(clock.time))  # A wide table has every wave.
            stays, entry = at_risk(roster, clock, visited, landmark, notes), None
        else:
            stays = ever_at_risk(followup, entry, earliest, notes)
            roster.cautions += [] if domain or schema.entry else early_event_cautions(outcome.y, followup, earliest)
        if clocks and stays.sum() < 3:
            raise InputError(" ".join([*notes, *clocks]))
        drop(~stays[subject], "the subject was left out")
        roster.complete(followup, str(schema.followup), ~np.isnan(outcome.y))
        if landmark is None:
            drop(measured & (time > followup[subject]), "after the end of follow-up")
            domain = domain or (earliest, float(np.nanmax(np.r_[followup[stays], time[keep & measured], earliest])))
            followup, y = within_domain(followup, outcome.y, domain[1], schema.outside, notes)
            outcome = outcome._replace(y=y)
        followup = followup - (earliest if landmark is None else landmark)
    if entry is not None and domain:
        entry = np.nan_to_num(entry - domain[0]) if new else np.fmax(entry - domain[0], 0)
    drop(np.isnan(value), f"{' or '.join(map(repr, schema.values))} is blank")
    drop(np.isnan(time), f"{schema.time!r} is blank")
    if landmark is not None:
        drop(time > landmark, f"after the landmark, {figure(landmark)}")
    if domain is not None:
        inside_domain(time[keep], domain, schema.outside, new)
        drop(~inside_domain(time, domain, "drop", new), "outside the domain")
    if not (keep.any() or new):
        raise InputError(f"{table.name} has no usable visit. {' '.join(notes)}")
    covariates, covariate_names, levels = read_covariates(roster, schema, stays, known=new)
    exposure = _exposure(roster, schema.exposure, stays if new else ~np.isnan(outcome.y)) if schema.exposure else None
    (further, further_levels), transforms = read_kept(roster, schema, new), scales_by_curve(request.transform, names)
    schema = replace(schema, curves=names, levels=levels, transforms=transforms, keep=further_levels)
    if not new:
        schema = replace(schema, time_unit=clock.unit, no_event=outcome.others, ordered=outcome.ordered)
        notes += _coding_notes(schema, outcome.levels)
    schema = replace(schema, limits=limits_by_curve(request.limits, names))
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
        censored=side[order] if side[order].any() else None,
        notes=tuple(dict.fromkeys([*(note for each in roster.tables for note in each.notes), *notes])),
    )
    data = data if stays.all() else data.take(np.flatnonzero(stays))
    if schema.merge_within is not None:
        data, first, doubts = merged(data, schema.merge_within)
        order, roster.cautions = order[first], roster.cautions + doubts
    cautions = dict.fromkeys([*(caution for each in roster.tables for caution in each.cautions), *roster.cautions])
    return data, list(cautions), lambda visit: table.place(table.frame.index[row[order[visit]]])
