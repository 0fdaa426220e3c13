"""Files as studies keep them: what their cells mean."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import misfit_bayes as mb
from misfit_bayes.data.reading import read_new

SURVIVAL = {"followup": "end", "landmark": 1}


@pytest.fixture
def timed(base):
    return base.assign(end=1.5 + base["subject"] / 10, outcome=base["subject"] % 2)


def same(a, b, **tolerance):
    for name in ("time", "value", "outcome", "covariates"):
        np.testing.assert_allclose(getattr(a, name), getattr(b, name), **tolerance)


def noted(data, text):
    return any(text in note for note in data.notes)


def test_blank_covariates_are_kept_and_counted(base):
    site = pd.Series(np.array(["a", "b", "c"])[base["subject"] % 3]).mask(base["subject"] < 3)
    data = mb.read_curves(
        base.assign(age=base["subject"].mask(base["subject"] == 7), site=site), covariates=["age", "site"]
    )
    assert np.isnan(data.covariates).sum(axis=0).tolist() == [1, 2, 2]
    assert noted(data, "1 subject has no 'age'")
    assert noted(data, "2 subjects have no 'site'")


def test_those_first_seen_after_the_landmark_are_left_out(timed):
    data = mb.read_curves(timed.assign(time=timed["time"] + 1.2 * (timed["subject"] > 30)), **SURVIVAL)
    assert data.subjects.tolist() == list(range(1, 31))
    assert noted(data, "10 subjects were left out: no visit by the landmark")


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored"])
def test_a_censoring_flag_needs_the_event_named(timed, name):
    table = timed.drop(columns="outcome").assign(**{name: 1 - timed["outcome"]})
    with pytest.raises(mb.InputError, match="event option"):
        mb.read_curves(table, outcome=name, **SURVIVAL)
    same(mb.read_curves(table, outcome=name, event=0, **SURVIVAL), mb.read_curves(timed, **SURVIVAL))


@pytest.mark.parametrize(("suffix", "write"), [("dta", pyreadstat.write_dta), ("sav", pyreadstat.write_sav)])
def test_labels_on_a_few_codes_need_the_missing_option(base, tmp_path, suffix, write):
    base.loc[3, "value"], path = -9, tmp_path / f"visits.{suffix}"
    write(base, path, variable_value_labels={"value": {-9: "Refused"}})
    with pytest.raises(mb.InputError, match=r"-9.*Refused.*missing"):
        mb.read_curves(path)
    same(mb.read_curves(path, missing=[-9]), mb.read_curves(base.drop(index=3)))


def test_a_label_on_a_stata_missing_code_is_a_blank(base, tmp_path):
    table = base.assign(value=base["value"].astype(object).mask(base.index == 3, "a"))
    options = {"missing_user_values": {"value": ["a"]}, "variable_value_labels": {"value": {"a": "Refused"}}}
    pyreadstat.write_dta(table, tmp_path / "visits.dta", **options)
    same(mb.read_curves(tmp_path / "visits.dta"), mb.read_curves(base.drop(index=3)))


def test_four_byte_times_at_an_edge_are_inside(timed):
    table = timed.assign(time=(timed["time"] * 0.3).mask(~timed["subject"].duplicated(), 0.3).astype("float32"))
    assert mb.read_curves(table, domain=(0, 0.3)).n_visits == len(table)
    assert mb.read_curves(table, followup="end", landmark=0.3).n_visits == len(table)


def test_a_column_may_have_another_role_in_each_table(timed):
    people = timed.drop_duplicates("subject")[["subject", "outcome", "end"]].rename(columns={"end": "AVAL"})
    visits = timed[["subject", "time", "value"]].rename(columns={"value": "AVAL"})
    data, wanted = (
        mb.read_curves(visits, value="AVAL", subjects=people, followup="AVAL", landmark=1),
        mb.read_curves(timed, **SURVIVAL),
    )
    same(data, wanted)
    np.testing.assert_array_equal(data.followup, wanted.followup)


def test_a_flag_with_blanks_can_be_read_as_no(timed):
    table = timed.assign(outcome=timed["outcome"].map({1: "Y"}))
    with pytest.raises(mb.InputError, match=r"blank for 20 subjects.*flags"):
        mb.read_curves(table)
    same(mb.read_curves(table, flags=["outcome"]), mb.read_curves(timed))


@pytest.mark.parametrize("with_times", [True, False])
def test_a_wide_table_is_read_as_the_long_one(base, with_times):
    base["wave"] = base.groupby("subject").cumcount() + 1
    wide = base.pivot(index=["subject", "outcome"], columns="wave", values=["value", "time"][: 1 + with_times])
    wide = wide.set_axis([f"{name}_{wave}" for name, wave in wide.columns], axis=1).reset_index()
    with pytest.raises(mb.InputError, match="--wide"):
        mb.read_curves(wide)
    data = mb.read_curves(wide, wide=True)
    same(data, mb.read_curves(base, time="time" if with_times else "wave"))
    with pytest.warns(mb.MisfitWarning, match="blank"):
        np.testing.assert_array_equal(read_new(wide, None, data).value, data.value)


def test_times_with_one_unit_are_read(base):
    weeks = (base["time"] * 50).round().astype(int)
    data = mb.read_curves(base.assign(time="Week " + weeks.astype(str)))
    same(data, mb.read_curves(base.assign(time=weeks)))
    assert noted(data, "week")
    with pytest.raises(mb.InputError, match="unit"):
        mb.read_curves(base.assign(time=np.where(weeks > 9, "Week ", "Day ") + weeks.astype(str)))


def test_durations_are_read_as_days(base):
    days = (base["time"] * 700).round()
    durations = pd.to_timedelta(days, "D").astype(pd.ArrowDtype(pa.duration("s")))
    same(mb.read_curves(base.assign(time=durations)), mb.read_curves(base.assign(time=days)))


@pytest.mark.parametrize("writer", ["to_parquet", "to_excel"])
def test_open_binary_files_are_read(base, writer):
    getattr(base, writer)(stream := io.BytesIO())
    stream.seek(0)
    same(mb.read_curves(stream), mb.read_curves(base))


@pytest.mark.parametrize("start", [b"RDX3\nX\n", b"X\n\0\0\0\3\0\4\2\2\0\3\5\0"])
def test_an_r_file_is_named_for_what_it_is(tmp_path, start):
    import gzip

    (path := tmp_path / "visits.rds").write_bytes(gzip.compress(start + bytes(50)))
    with pytest.raises(mb.InputError, match=r"R data file.*write\.csv"):
        mb.read_curves(path)


def test_labels_that_differ_only_in_form_are_warned_of(base):
    base["subject"] = base["subject"].astype(str).mask(base.index == 0, "\uff11")
    with pytest.warns(mb.MisfitWarning, match="full-width"):
        assert mb.read_curves(base).n_subjects == 41


@pytest.mark.parametrize(("name", "function"), [("log", np.log), ("sqrt", np.sqrt)])
def test_a_transform_applies_to_new_subjects_too(base, name, function):
    table = base.assign(other=base["value"] + base["time"] ** 2)
    data = mb.read_curves(table, value=["value", "other"], transform={"other": name})
    same(data, mb.read_curves(table.assign(other=function(table["other"])), value=["value", "other"]))
    np.testing.assert_array_equal(read_new(table, None, data).value, data.value)
    np.testing.assert_allclose(np.sort(data.to_frame()["other"].dropna()), np.sort(table["other"]))
    with pytest.raises(mb.InputError, match=f"row 1.*has no {name}"):
        read_new(table.assign(other=-1.0), None, data)


def test_a_hyphen_before_a_time_is_not_guessed(base):
    with pytest.raises(mb.InputError, match="may be a minus"):
        mb.read_curves(base.assign(time="Week-" + (base["time"] * 50).round().astype(int).astype(str)))


@pytest.mark.parametrize("name", ["alive", "survived", "event_free"])
def test_a_status_named_for_survival_asks_for_the_event(base, name):
    with pytest.raises(mb.InputError, match="event option"):
        mb.read_curves(base.assign(end=3.0, **{name: base["subject"] % 2}), outcome=name, followup="end", landmark=1)


def test_a_wide_table_names_the_columns_it_skips_and_knows_late_entry():
    values = np.random.default_rng(1).normal(size=(40, 4))
    table = pd.DataFrame(values, columns=["bmi_baseline", "bmi_1", "bmi_2", "bmi_3"])
    table = table.assign(subject=range(40), outcome=[0, 1] * 20, end=5.0)
    table.loc[:4, ["bmi_1", "bmi_2"]] = np.nan
    data = mb.read_curves(table, value="bmi", wide=True, followup="end", landmark=2)
    assert noted(data, "'bmi_baseline'")
    assert data.n_subjects == 35
