"""What is known once per subject: who is there, and the covariates."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data import cells
from misfit_bayes.data.expressions import level_named
from misfit_bayes.data.schema import NO, YES, Schema
from misfit_bayes.data.table import Table, listing
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError
from misfit_bayes.numerics.rounding import same

_NO = ("n", "no", "false")
_ONE_VALUE = (
    "Give each subject one value; of something that changes, such as age, take its value at one time. If labels start "
    "again in each site or study, make them unique, as by putting the site's name before them."
)


def _plain_form(labels: pd.Index) -> pd.Index:
    if not labels.str.isascii().all():
        labels = labels.str.normalize("NFKC").str.replace("[\u200b-\u200d\ufeff]", "", regex=True)
        labels = labels.str.replace("[\u2010-\u2015\u2212]", "-", regex=True)
        labels = labels.map(lambda text: "".join(str(int(c)) if c.isdecimal() else c for c in text))
    return labels.str.casefold()


@dataclass
class Roster:
    """Every subject in either table, and the subject of each row. `cures` are for columns that vary within one."""

    visits: Table
    subjects: Table | None
    labels: pd.Index
    rows: dict[int, np.ndarray]
    cautions: list[str]
    cures: dict[str, str] = field(default_factory=dict)
    earlier_status: tuple[pd.Series, np.ndarray] | None = (
        None  # Of a start-stop table; and which rows are not the last.
    )

    @classmethod
    def of(cls, visits: Table, subjects: Table | None, column: str, second_column: str) -> "Roster":
        tables = [visits] if subjects is None else [visits, subjects]
        columns = [column, second_column][: len(tables)]
        for table, own in zip(tables, columns, strict=True):
            if subjects is not None and own not in table.frame:
                raise InputError(
                    f"There is no column {own!r}: {table.name} has {listing(table.header, 40)}. Set the subject "
                    "option. If the tables name it differently, give both names, the visits' first, as in "
                    "subject=('PATIENT', 'Id') or --subject PATIENT --subject Id."
                )
        texts = [cells.labels(table.require(own, "subject"), own) for table, own in zip(tables, columns, strict=True)]
        codes, found = pd.factorize(pd.concat(texts, ignore_index=True))
        # Labels that are all plain integers lose nothing by becoming numbers, unless the user made them text.
        typed_text = visits.separator is None and visits.frame[column].dtype == "str" and visits.name == "the table"
        if not typed_text and found.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            found = found.astype(np.int64)
        order = found.argsort()
        parts = np.split(np.argsort(order)[codes], [len(texts[0])])
        labels, cautions = found[order].rename(column), []
        if subjects is not None:
            only_visits, only_subjects = np.setdiff1d(parts[0], parts[1]), np.setdiff1d(parts[1], parts[0])
            if len(only_visits) + len(only_subjects) == len(labels):
                raise InputError(
                    f"No label in {column!r} is in both tables: the visits have {listing(labels[only_visits], 3)}, and "
                    f"the subjects {listing(labels[only_subjects], 3)}. Write the labels alike, leading zeros too."
                )
            for unmatched, table, other in ((only_visits, visits, subjects), (only_subjects, subjects, visits)):
                if len(unmatched):
                    cautions.append(
                        f"{counted(len(unmatched), 'label')} in {table.name} "
                        f"{'matches' if len(unmatched) == 1 else 'match'} nothing in {other.name}: "
                        f"{listing(labels[unmatched])}."
                    )
        if labels.dtype == "str":
            if (alike := labels[_plain_form(labels).duplicated(keep=False)]).size:
                cautions.append(
                    "Labels that differ only in letter case or form, such as full-width digits, count as different "
                    f"subjects: {listing(alike)}. If they are one, write them alike."
                )
            if (twins := labels[labels.str.replace(r"(?<=\d)\.0+$", "", regex=True).duplicated(keep=False)]).size:
                raise InputError(f"{column!r} writes some labels in two ways: {listing(twins)}. Write each alike.")
        return cls(visits, subjects, labels, dict(zip(map(id, tables), parts, strict=False)), cautions)

    @property
    def tables(self) -> list[Table]:
        return [self.visits] if self.subjects is None else [self.visits, self.subjects]

    def table_with(self, column: str, role: str) -> Table:
        return self.visits.require(column, role, self.subjects)

    def per_subject(self, table: Table, values: pd.Series) -> np.ndarray:
        """One number per subject, from whichever of the subject's rows has it."""
        categorical = isinstance(values.dtype, pd.CategoricalDtype)
        numbers = (values.cat.codes.where(values.notna()) if categorical else values).to_numpy(float)
        seen = ~np.isnan(numbers)
        subject, result = self.rows[id(table)][seen], np.full(len(self.labels), np.nan)
        result[subject] = numbers[seen]
        clash = subject[~same(result[subject], numbers[seen])]
        if len(clash):
            found = values[seen][subject == clash[0]].unique()
            raise InputError(
                f"Subject {str(self.labels[clash[0]])!r} has more than one {values.name!r} in {table.name}: "
                f"{listing(found)} ({counted(len(np.unique(clash)), 'such subject')} in all). "
                + self.cures.get(str(values.name), _ONE_VALUE)
            )
        return result

    def fill_flag(self, column: str) -> None:
        """Write "no", or 0, for the subjects whose rows of this column are all blank."""
        table = self.table_with(column, "flags")
        subject, values = self.rows[id(table)], table.frame[column]
        unflagged = ~np.isin(subject, subject[~cells.is_blank(table, column).to_numpy()])
        if cells.is_categorical(table, column):
            values = cells.categories(table, column).astype(object)
            no = next((level for level in values.dropna().unique() if level.casefold() in _NO), "no")
            filled = values.mask(unflagged, no)
            levels = [no, *sorted(set(filled.dropna()) - {no})]
            table.frame[column], table.value_labels[column] = pd.Categorical(filled, levels), {}
        else:
            table.frame[column] = cells.numbers(table, column).mask(unflagged, 0.0)
        table.notes.append(
            f"A blank {column!r} was read as no, for {counted(len(set(subject[unflagged])), 'subject')}."
        )

    def refuse_flag(self, column: str, values: np.ndarray) -> None:
        """For a column that has one value and blanks."""
        blank = np.isnan(values)
        if blank.any() and len(np.unique(values[~blank])) == 1:
            raise InputError(
                f"{column!r} has one value, and is blank for {counted(blank.sum(), 'subject')}. If a blank means no, "
                "name the column in the flags option (--flag). Otherwise it is the same for every subject who has it."
            )

    def complete(self, values: np.ndarray, column: str, needed: np.ndarray) -> None:
        lacking = np.isnan(values) & needed
        if lacking.any():
            raise InputError(
                f"{column!r} is missing for {counted(lacking.sum(), 'subject')}: {listing(self.labels[lacking])}. "
                "Fill it in, or remove those subjects."
            )


def _positions(found: pd.Index, levels: tuple[str, ...], labels: dict[Any, str]) -> np.ndarray:
    """Where each found level is among `levels`, or -1. At need, 2.0 is 2, TRUE is yes, and a label is its code."""

    def number(level: object) -> str:
        return re.sub(r"(?<=\d)\.0*$", "", str(level).casefold())

    known = {level.casefold(): i for i, level in enumerate(levels)}
    others = {number(level): i for level, i in known.items()}
    if len(levels) == 2 and (yes := {*known} & {*YES}) and (no := {*known} & {*NO}):
        others |= dict.fromkeys(YES, known[yes.pop()]) | dict.fromkeys(NO, known[no.pop()])
    others |= {label.casefold(): others[number(code)] for code, label in labels.items() if number(code) in others}
    return np.array([known.get(level.casefold(), others.get(number(level), -1)) for level in found], dtype=int)


def _reference_first(column: str, levels: pd.Index, chosen: tuple[str, ...] | None) -> tuple[str, ...]:
    try:
        return tuple(dict.fromkeys([*(level_named(levels, name) for name in chosen or ()), *levels]))
    except InputError as error:
        raise InputError(f"In the formula's C({column}), {error}") from None


def read_covariates(
    roster: Roster, schema: Schema, needed: np.ndarray, known: bool
) -> tuple[np.ndarray, tuple[str, ...], dict[str, tuple[str, ...]]]:
    """The covariate matrix, its column names, and the levels of each categorical covariate.

    A missing covariate is NaN in all its columns. With `known`, the schema's levels are used, as new subjects need.
    Otherwise they hold only any chosen reference level.
    """
    columns, names, all_levels = [np.zeros((len(roster.labels), 0))], [], {}
    for column in schema.covariates:
        table = roster.table_with(column, "covariate")
        if table is not roster.visits and column in roster.visits.frame and column not in schema.visit_columns:
            table.notes.append(f"Both tables have {column!r}; it was taken from {table.name}.")
        if column not in schema.levels and cells.holds_dates(table, column):
            raise InputError(f"The covariate {column!r} holds dates. Turn it into a number, such as an age.")
        if not (column in schema.levels or (not known and cells.is_categorical(table, column))):
            try:
                amounts = cells.numbers(table, column)
            except InputError as error:
                cure = "If these are categories, name the column in the categorical option."
                raise InputError(f"{error} {'In the fit it held numbers.' if known else cure}") from None
            values = roster.per_subject(table, amounts)
            if not known:
                roster.refuse_flag(column, values[needed])
            columns.append(values[:, None])
            names.append(column)
            continue
        text = cells.categories(table, column)
        codes = roster.per_subject(table, text)
        if not known:
            roster.refuse_flag(column, codes[needed])
        found = text.cat.categories
        used = np.unique(codes[needed & ~np.isnan(codes)]).astype(int)
        levels = schema.levels[column] if known else _reference_first(column, found[used], schema.levels.get(column))
        position = _positions(found, levels, table.value_labels.get(column, {}))
        if known:
            problem = f"is not among the fitted levels, {listing(levels, 20)}. Correct it, or leave it blank."
            table.refuse(column, text.isin(found[position < 0]), problem)
            if recoded := [
                f"{x!r} as {levels[i]!r}"
                for x, i in zip(found, position, strict=True)
                if i >= 0 and x.casefold() != levels[i].casefold()
            ]:
                table.notes.append(f"In {column!r}, the new table's levels were read so: {', '.join(recoded)}.")
        elif len(levels) < 2:
            raise InputError(f"The covariate {column!r} is the same for every subject. Leave it out.")
        else:
            table.notes.append(f"{column!r} is categorical; its levels are compared with {levels[0]!r}.")
        if not known and len(levels) > max(10, needed.sum() / 5):
            cure = "Consider merging some." if column in schema.levels else "Should it be a number?"
            roster.cautions.append(f"{column!r} has {len(levels)} levels, each with its own coefficient. {cure}")
        if not known and table.value_labels.get(column) and (question := cells.non_answers(table, column, levels)):
            roster.cautions.append(question)
        like_codes = not known and all(len(level) == 2 and level.isupper() for level in levels)
        if like_codes and (table.frame[column].astype(str).str.strip() == "NA").any():
            roster.cautions.append(f"In {column!r}, 'NA' was read as missing. If it is a level, rename it.")
        level = np.r_[position, -1][np.nan_to_num(codes, nan=-1).astype(int), None]
        columns.append(np.where(np.isnan(codes[:, None]), np.nan, level == np.arange(1, len(levels))))
        names += [f"{column}[{level}]" for level in levels[1:]]
        all_levels[column] = levels
    return np.hstack(columns), tuple(names), all_levels
