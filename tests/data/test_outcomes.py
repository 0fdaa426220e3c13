"""What the outcome's levels mean, and who was left out."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import misfit_bayes as mb
from misfit_bayes.data.schema import event_name

GRADES = ["low", "medium", "high"]


@pytest.mark.parametrize(
    ("levels", "position", "name"),
    [
        (None, 1, "y"),
        (("0", "1"), 1, "y"),
        (("False", "True"), 1, "y"),
        (("2: No", "1: Yes"), 1, "y"),
        (("censored", "1"), 1, "y"),
        (("1", "2"), 1, "y = 2"),
        (("2", "1"), 1, "y = 1"),
        (("1", "0"), 1, "y = 0"),
        (("0 or 2", "1"), 1, "y = 1"),
        (("0", "1", "2"), 1, "y = 1"),
        (("alive", "death", "transplant"), 2, "y = transplant"),
    ],
)
def test_the_event_has_one_name(levels, position, name):
    assert event_name("y", levels, position) == name


@pytest.mark.parametrize(("dead", "alive"), [(0, 1), (False, True), ("N", "Y"), ("dead", "alive")])
def test_a_column_named_alive_keeps_its_meaning(base, dead, alive):
    table = base.assign(alive=np.where(base["subject"] % 3 > 0, alive, dead))
    subjects = mb.read_curves(table, outcome="alive", event=dead).subject_table()
    assert subjects.columns.tolist() == ["alive", f"alive = {dead}"]
    np.testing.assert_array_equal(subjects["alive"], subjects.index % 3 > 0)
    np.testing.assert_array_equal(subjects[f"alive = {dead}"], subjects.index % 3 == 0)


def test_only_an_event_that_could_be_mistaken_gains_a_column(base):
    table = base.assign(outcome=base["subject"] % 2, status=1 + base["subject"] % 2)
    for event, added in ((2, 0), (None, 1)):
        subjects = mb.read_curves(table, outcome="status", event=event).subject_table()
        assert subjects.columns.tolist() == ["status"]
        np.testing.assert_array_equal(subjects["status"], added + subjects.index % 2)


def test_completed_tables_say_which_column_is_the_event(base):
    data = mb.read_curves(base.assign(CNSR=base["subject"] % 2), outcome="CNSR", event=0)
    with pytest.warns(mb.MisfitWarning, match="'CNSR' is 0 for the event.*'CNSR = 0'"):
        next(mb.TwoStage("MeU").impute(data).frames())


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
def test_exclusions_account_for_every_row_and_subject(base):
    table = base.assign(outcome=base["subject"] % 2, end=np.where(base["subject"] < 4, 0.8, 2), test="a")
    table.loc[table["subject"] == 9, "time"] = 0.9
    table = pd.concat([table, table[table["time"].between(0.3, 0.35)], table.head(2).assign(test="b")])
    table.iloc[45, table.columns.get_loc("value")] = table.iloc[60, table.columns.get_loc("time")] = np.nan
    options = {"curve": "test", "curves": ["a"], "domain": (0.1, 0.8), "outside": "drop", "drop_duplicates": True}
    data = mb.read_curves(table, followup="end", landmark=0.8, **options)
    for unit, lost in (("subject", 40 - data.n_subjects), ("visit", len(table) - data.n_visits)):
        assert sum(count for count, own, _ in data.exclusions if own == unit) == lost
    assert len(data.exclusions) == 9
    assert all(reason.split()[0].endswith(("ed", "had", "came", "lay")) for *_, reason in data.exclusions)
    assert (1, "visit", "had no recorded value") in data.exclusions


def test_exclusions_are_found_in_the_notes_of_older_fits(base):
    notes = (
        "1,200 subjects were left out: their follow-up ended by the landmark, 3.",
        "1 visits were left out: 'a' or 'b' is blank.",
        "7 rows of other curves were left out: 'sbp'.",
    )
    assert replace(mb.read_curves(base), notes=notes).exclusions == [
        (1200, "subject", "had the event or left follow-up at or before the landmark"),
        (1, "visit", "had no recorded a or b"),
        (7, "visit", "measured other quantities"),
    ]


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("source", ["pandas", "polars", "arrow", "parquet", "polars parquet"])
def test_an_order_counts_only_if_the_table_declares_it(base, tmp_path, source, ordered):
    grades = pd.Categorical.from_codes(base["subject"] % 3, GRADES, ordered=ordered)
    table, path = base.assign(outcome=grades), tmp_path / "visits.parquet"
    if "polars" in source:
        kind = pl.Enum(GRADES) if ordered else pl.Categorical
        table = pl.from_pandas(table.astype({"outcome": str})).cast({"outcome": kind})
    if source == "arrow":
        table["outcome"] = pd.arrays.ArrowExtensionArray(pa.array(grades))
    if "parquet" in source:
        (table.write_parquet if "polars" in source else table.to_parquet)(path)
    data = mb.read_curves(path if "parquet" in source else table)
    assert data.schema.ordered == ordered
    assert not ordered or list(data.outcome_levels) == GRADES


@pytest.mark.parametrize("missing", [8, "outcome=8", "don't know", "outcome=Don't know"])
@pytest.mark.parametrize("labels", [dict(enumerate(GRADES)), {0: "low", 2: "high"}])
def test_a_labelled_non_answer_asks_for_missing(base, tmp_path, labels, missing):
    table, path = base.assign(outcome=(base["subject"] % 3).mask(base["subject"] < 4, 8)), tmp_path / "visits.sav"
    pyreadstat.write_sav(table, path, variable_value_labels={"outcome": labels | {8: "Don\u2019t know"}})
    asks = partial(pytest.warns, mb.MisfitWarning) if len(labels) == 3 else partial(pytest.raises, mb.InputError)
    with asks(match=r"know.*'outcome=8' to the missing option"):
        mb.read_curves(path)
    data = mb.read_curves(path, missing=[missing])
    np.testing.assert_array_equal(data.outcome, np.where(data.subjects < 4, np.nan, data.subjects % 3))
    assert data.schema.ordered == (len(labels) == 3)


def test_a_non_answer_in_words_is_warned_of(base):
    table = base.assign(outcome=np.array([*GRADES, "Refused"])[base["subject"] % 4])
    with pytest.warns(mb.MisfitWarning, match="'outcome=Refused' to the missing option"):
        assert not mb.read_curves(table).schema.ordered
