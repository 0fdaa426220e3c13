import gzip
import io
import sys

import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import misfit_bayes as mb
from misfit_bayes.data.reading import read_new
from misfit_bayes.errors import MAX_ROWS


@pytest.fixture
def table(base):
    base.loc[3, "value"] = None
    return base.assign(subject="Zoë " + base["subject"].astype(str))


def check(source, table, **options):
    pd.testing.assert_frame_equal(mb.read_curves(source, **options).to_frame(), mb.read_curves(table).to_frame())


@pytest.mark.parametrize(
    "options",
    [
        *({"encoding": code} for code in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *({"sep": mark} for mark in ";\t|"),
        {"sep": " ", "na_rep": "NA"},
        *({"na_rep": text} for text in ("NA", "n/a", ".", "NULL", "#N/A", "-", "NaN")),
        *({"compression": kind} for kind in ("gzip", "bz2", "xz", "zip", "zstd")),
        {"sep": ";", "decimal": ","},
        {"decimal": ","},
        {"lineterminator": "\r"},
        {"lineterminator": "\r\n"},
        {"quoting": 1},
        {"index": True},
        {"header": [" Subject", "TIME ", "Value", "out come"]},
    ],
    ids=str,
)
def test_text_as_people_save_it(table, tmp_path, options):
    table.to_csv(tmp_path / "visits.csv", **{"index": False} | options)
    check(tmp_path / "visits.csv", table)


@pytest.mark.parametrize(("code", "name"), [("utf-16-le", "value"), ("cp1251", "\u0432\u0435\u0441")])
def test_an_encoding_that_is_neither_marked_nor_western_is_asked_for(base, code, name):
    raw = base.rename(columns={"value": name}).to_csv(index=False).encode(code)
    with pytest.raises(mb.InputError, match="encoding option"):
        mb.read_curves(io.BytesIO(raw), value=name)
    assert mb.read_curves(io.BytesIO(raw), value=name, encoding=code).n_visits == len(base)


@pytest.mark.parametrize("options", [{"sep": " ", "quoting": 2}, {"sep": ",", "quoting": 2}, {"sep": "\t"}], ids=str)
def test_r_row_names_have_no_header(table, options):
    named = table.set_axis([str(row + 1) for row in table.index])
    check(io.StringIO(named.to_csv(index_label=False, **options)), table)


def _sav_with_durations(table, path):
    pyreadstat.write_sav(table.assign(time=table["time"].dt.total_seconds()), path, variable_format={"time": "TIME8"})


def _xlsx_with_durations(table, path):
    book = openpyxl.Workbook()
    for row in [list(table), *table.astype(object).to_numpy().tolist()]:
        book.active.append(row)
    for cell in book.active["B"][1::2]:
        cell.number_format = "h:mm"
    book.save(path)


def _csv_with_durations(table, path):
    minutes = (table["time"].dt.total_seconds() // 60).astype(int)
    table.assign(time=[f"{each // 60:02}:{each % 60:02}" for each in minutes]).to_csv(path, index=False)


@pytest.mark.parametrize("write", [_sav_with_durations, _xlsx_with_durations, _csv_with_durations])
def test_durations_go_on_past_24_hours(base, tmp_path, write):
    table = base.assign(time=pd.to_timedelta((base["time"] * 4000).round(), "min"))
    write(table, path := tmp_path / f"visits.{write.__name__.split('_')[1]}")
    check(path, table)


def test_titles_empty_rows_and_comments_are_skipped_and_counted(table):
    header, *rows = table.to_csv(index=False).splitlines()
    text = "\n".join(
        ["sep=,", "Clinic export, by subject", "", header, *rows[:5], ",,,", "", header, *rows[5:], "# end"]
    )
    check(io.StringIO(text), table)
    assert (
        "title rows: 2, empty rows: 2, comment rows: 1, repeated headers: 1"
        in mb.read_curves(io.StringIO(text)).notes[0]
    )


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2),
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(table, tmp_path, suffix):
    path = tmp_path / f"visits.{suffix}"
    WRITERS[suffix](table, path)
    check(path, table)
    if suffix != "xpt":  # A transport file does not record its length.
        path.write_bytes(path.read_bytes()[:900])
        with pytest.raises(mb.InputError, match="damaged"):
            mb.read_curves(path)


def test_every_plain_spelling_of_a_number(base):
    text = base.astype(str)
    text.loc[:5, "value"] = ["+1", "1.", ".5", "-1.5E+1", "1e1", "007"]
    assert sorted(mb.read_curves(text).value)[:6] == [-15, 0.5, 1, 1, 7, sorted([*base["value"][6:], 10])[0]]


def test_frames(table):
    check(pl.from_pandas(table), table)
    check(table.set_index(["subject", "time"]), table)
    check(table.convert_dtypes(), table)


def test_value_labels_make_categories(base, tmp_path):
    coded = base.assign(site=base["subject"] % 3 + 1.0)
    pyreadstat.write_sav(
        coded, str(tmp_path / "v.sav"), variable_value_labels={"site": {1: "north", 2: "east", 3: "west"}}
    )
    assert mb.read_curves(tmp_path / "v.sav", covariates=["site"]).covariate_names == ("site[east]", "site[west]")


def test_a_workbooks_sheet_is_not_guessed(table, tmp_path, monkeypatch):
    with pd.ExcelWriter(tmp_path / "v.xlsx") as writer:
        table.head(50).to_excel(writer, sheet_name="old")
        table.to_excel(writer, sheet_name="new")
    with pytest.raises(mb.InputError, match="sheet option"):
        mb.read_curves(tmp_path / "v.xlsx")
    check(tmp_path / "v.xlsx", table, sheet="new")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(mb.InputError, match="'excel' extra"):
        mb.read_curves(tmp_path / "v.xlsx")


def test_an_ambiguous_number_is_not_guessed(base):
    grams = base.assign(time=range(len(base)), value=(base["value"] * 300).round(), outcome=base["subject"] % 2)
    text = grams.assign(value=grams["value"].map("{:,.0f}".format)).to_csv(index=False)
    with pytest.raises(mb.InputError, match="decimal option"):
        mb.read_curves(io.StringIO(text))
    check(io.StringIO(text), grams, decimal=".")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"subject,time,value,outcome\n", "no rows"),
        (b"subject,time,value,outcome\n1,2,3,4\n1,2,3\n", "row 3: 3 cells"),
        (b"subject,time,value,outcome\n1,2,3,5,4\n", "row 2: 5 cells"),
        (b"subject,time,value,value,outcome\n1,2,3,4,5\n", "2 columns named 'value'"),
        (b"subject,time,value,outcome\n1,2,3,4\nTotal,2,3,4\n", "totals"),
        (b"id;age;x\n1;2;3\n", "'id', 'age', 'x'"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "known"),
        (gzip.compress(b"subject,time\n" * 999)[:40], "damaged"),
    ],
    ids=range(9),
)
def test_broken_files_are_explained(tmp_path, content, message):
    (tmp_path / "v.csv").write_bytes(content)
    with pytest.raises(mb.InputError, match=message):
        mb.read_curves(tmp_path / "v.csv")


def test_too_many_rows_are_refused(tmp_path):
    (tmp_path / "v.csv.gz").write_bytes(gzip.compress(b"1,2,3,4\n" * (MAX_ROWS + 2), 1))
    with pytest.raises(mb.InputError, match="10,000,000 rows"):
        mb.read_curves(tmp_path / "v.csv.gz")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ('3,0.5,1,1,"fasting', "row 7: a quote is not closed"),
        ("#3,0.5,99,1,", "starts with '#'"),
        ("1.2E+11,0.5,1,1,", "rounded"),
        ("7.0,0.5,1,1,", "two ways"),
    ],
)
def test_one_damaged_row_is_never_misread(base, row, message):
    lines = (
        base.assign(remark="two\nlines").to_csv(index=False).replace('"two\nlines"', "ok", len(base) - 1).splitlines()
    )
    assert mb.read_curves(io.StringIO("\n".join(lines))).n_visits == len(base)
    with pytest.raises(mb.InputError, match=message):
        mb.read_curves(io.StringIO("\n".join([*lines[:6], row, *lines[6:]])))


def test_a_new_file_is_detected_afresh_and_checked_against_the_fitted_range(base):
    data = mb.read_curves(io.StringIO(base.to_csv(sep=";", decimal=",", index=False)), decimal=",", domain=(0, 1))
    assert read_new(io.StringIO("subject,time,value\n1,0,9.123\n"), None, data).value == [9.123]
    with pytest.warns(mb.MisfitWarning, match="far outside its fitted range"):
        read_new(base.assign(value=base["value"] * 88), None, data)
