"""What reading must do for any input. For a long run, add --hypothesis-profile=long."""

import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import misfit_bayes as mb
from misfit_bayes.data import cells
from misfit_bayes.data.reading import read_new
from misfit_bayes.data.table import FileOptions, Table
from misfit_bayes.data.wave_names import check_as_times, wave_columns

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
SEEDS = st.integers(0, 2**32 - 1)


def column(texts):
    return Table(pd.DataFrame({"x": pd.Series(texts, dtype=str)}), "the table", ["x"], FileOptions())


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=6),
    st.integers(0, 4),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'"), (",", "\u00a0")]),
)
def test_numbers_are_read_as_written_or_asked_about(whole, places, marks):
    values, (point, group) = np.array(whole) / 10**places, marks
    texts = [f" {value:,.{places}f}".translate({ord("."): point, ord(","): group}) for value in values]
    table = column(texts)
    table.separator = ";"
    try:
        found = cells.numbers(table, "x")
    except mb.InputError as error:
        assert "decimal option" in str(error)
        table.options = FileOptions(decimal=point)
        found = cells.numbers(table, "x")
    np.testing.assert_allclose(found, values, rtol=1e-14)


CELL_PIECES = st.sampled_from(
    [
        *"0123456789.,-+:/eE<>= %'T\u2212\u2264\u00b5\u0663\u00b2",
        *(
            "2024-03-",
            "31",
            "01/02/",
            "2024",
            "Mar",
            "week ",
            " days, ",
            "NA",
            "none",
            "inf",
            "TND",
            "copies/mL",
            "1e400",
        ),
    ]
)
CELLS = st.lists(CELL_PIECES, max_size=7).map("".join) | st.text(max_size=4)


@given(st.sampled_from(["subject", "time", "value", "outcome", "age"]), st.lists(CELLS, min_size=1, max_size=12))
def test_any_cells_give_finite_numbers_or_a_clear_error(name, texts):
    subject = np.arange(12) // 2
    table = pd.DataFrame({"subject": subject, "time": np.arange(12) % 5, "value": np.arange(12) ** 2 % 7})
    table = table.assign(outcome=subject % 2, age=subject**2, born="2020-01-01").astype(str)
    table.loc[: 2 * len(texts) - 1, name] = np.repeat(texts, 2)[:12]
    for options in ({}, {"origin": "born", "limits": (0.5, None)}):
        with suppress(mb.InputError):
            data = mb.read_curves(table, covariates=["age"], **options)
            assert np.isfinite([data.time, data.value]).all() and not np.isinf(data.covariates).any()


@given(
    st.sampled_from(["bmi{}", "BMI_{}", "bmi.{}", "bmi_week{}", "bmi_{}m", "bmi_fu{}", "r{}bmi", "w{}_bmi"]),
    st.lists(st.integers(0, 500), min_size=2, max_size=6, unique=True),
    st.randoms(),
)
def test_each_wave_is_found_by_its_number_in_any_order_and_among_other_columns(pattern, numbers, random):
    header = [*map(pattern.format, numbers), "id", "bmi_final", "sbp_1", "age1"]
    random.shuffle(header)
    found = {wave.number: name for wave, name in wave_columns(header, "bmi").items()}
    assert found == {number: pattern.format(number) for number in numbers}


@given(st.lists(st.integers(1990, 2010), min_size=2, max_size=6, unique=True))
def test_years_across_2000_are_never_taken_for_times(years):
    columns = wave_columns([f"bmi_{year % 100:02}" for year in years], "bmi")
    if min(years) < 2000 <= max(years):
        with pytest.raises(mb.InputError, match="years across 2000"):
            check_as_times(columns, "bmi")
    else:
        assert check_as_times(columns, "bmi") == []


def cohort(seed, unit=0.1):
    """Times and values on a grid of decimals, so that many meet the landmark, the limit and the end of follow-up."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"outcome": rng.integers(0, 2, 40), "end": rng.integers(1, 13, 40)})
    people = people.assign(age=rng.integers(300, 700, 40) / 10)
    table = pd.DataFrame({"subject": np.repeat(np.arange(40), 6), "time": rng.integers(0, 13, 240)})
    table = table.assign(value=rng.choice([-99.9, *np.arange(1, 30) / 10], 240)).join(people, "subject")
    return table.assign(time=(table["time"] * unit).round(6), end=(table["end"] * unit).round(6))


def assert_same(data, other):
    frames = (each.to_frame().round(4).sort_values(["subject", "time", "value"]) for each in (data, other))
    pd.testing.assert_frame_equal(*(each.reset_index(drop=True) for each in frames), atol=2e-4, check_dtype=False)


@given(SEEDS, st.sampled_from([0.1, 0.7, 1.3]), st.booleans(), st.booleans())
@settings(max_examples=settings().max_examples // 3)
def test_storing_numbers_in_four_bytes_changes_nothing(seed, unit, with_landmark, on_ages):
    table, at = cohort(seed, unit), {steps: round(steps * unit, 6) for steps in (1, 3, 11)}
    options = {"followup": "end", "limits": (0.3, None), "missing": [-99.9], "merge_within": at[1], "outside": "drop"}
    options |= {"formula": "I(age > 50.1)", "landmark": at[3]} if with_landmark else {"domain": (0, at[11]), "entry": 0}
    if on_ages:
        table, options = table.eval("time = time + age").eval("end = end + age"), options | {"origin": "age"}
    single = table.astype(dict.fromkeys(["time", "end", "value", "age"], "float32"))
    data, other = mb.read_curves(table, **options), mb.read_curves(single, **options)
    assert data.exclusions == other.exclusions
    assert_same(data, other)


@given(SEEDS, st.sampled_from([None, 0.1]))
@settings(max_examples=settings().max_examples // 3)
def test_rows_after_a_landmark_change_nothing(seed, merge_within):
    table = cohort(seed).query("value > 0")
    later = table.query("time > 0.4").assign(age=lambda t: t["age"] + 1)
    earlier = table.query("time <= 0.4").assign(age=lambda t: t["age"].mask(t["subject"] < 5))
    both, options = (
        pd.concat([later, earlier]),
        {"followup": "end", "merge_within": merge_within, "covariates": ["age"]},
    )
    assert_same(*(mb.read_curves(each, landmark=0.4, **options) for each in (earlier, both)))

    whole = mb.read_curves(table.assign(end=2), entry=0, **options)
    beyond = pd.concat([both, later.assign(time=9)])[lambda t: t["subject"].isin(earlier["subject"])]
    for new, cut in ((beyond, earlier), (whole, table.query("time <= 0.4"))):
        assert_same(read_new(new, None, whole, 0.4), read_new(cut, None, whole))


@given(
    st.text(st.characters(categories=["L"]), min_size=1, max_size=6), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])
)
@settings(max_examples=settings().max_examples // 3)
def test_any_label_survives_a_file_in_unicode(label, encoding):
    table = cohort(0).assign(subject=lambda t: "x" + label + t["subject"].astype(str))
    from_file = mb.read_curves(io.BytesIO(table.to_csv(index=False).encode(encoding)))
    assert from_file.subjects.tolist() == mb.read_curves(table).subjects.tolist()
