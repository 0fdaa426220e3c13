"""The names of a wide table's columns."""

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb


def wide(names):
    """40 simulated subjects."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(40, len(names.split()))), columns=names.split())
    return table.assign(subject=range(40), outcome=rng.normal(size=40))


@pytest.mark.parametrize(
    ("names", "stem", "times"),
    [
        ("r1bmi r2bmi r10bmi", "bmi", [1, 2, 10]),
        ("W1_BMI W2_BMI", "bmi", [1, 2]),
        ("bmi_0 bmi_fu1 bmi_fu2", "bmi", [0, 1, 2]),
        ("6m_bmi 12m_bmi", "bmi", [6, 12]),
        ("bmi_0.0 bmi_0.5 bmi_1.0", "bmi", [0, 0.5, 1]),
        ("cd4_0.00 cd4_0.10 cd4_1.00", "cd4", [0, 0.1, 1]),
        ("p24_0 p24_0.5 p24_1 p24_2", "p24", [0, 0.5, 1, 2]),
        ("x1_0.5 x1_1.5 x1_2.5", "x1", [0.5, 1.5, 2.5]),
        ("bmi_0.0 bmi_0.3 bmi_1.0 bmi_2.0", "bmi", [0, 0.3, 1, 2]),
        ("bmi_1 bmi_2 bmi_3 time_fu1", "bmi", [1, 2, 3]),
        ("bmi_01 bmi_02 bmi_10", "bmi", [1, 2, 10]),
        ("4080-0.0 4080-0.1 4080-1.0 4080-1.1 4080-2.0 40801-3.0", "4080", [0, 0, 1, 1, 2]),
        ("f.4080.0.0 f.4080.0.1 f.4080.1.0", "f.4080", [0, 0, 1]),
        ("p4080_i0_a0 p4080_i0_a1 p4080_i1_a0", "p4080", [0, 0, 1]),
        ("sbp_1_1 sbp_1_2 sbp_2_1", "sbp", [1, 1, 2]),
    ],
)
def test_waves_are_found_in_names(names, stem, times):
    data = mb.read_curves(table := wide(names), value=stem, wide=True)
    assert data.time[data.visit_subject == 0].tolist() == times
    assert sorted(data.value[data.visit_subject == 0]) == sorted(table.iloc[0, : len(times)])
    assert not any("Not read" in note for note in data.notes)


def test_readings_share_the_time_of_their_wave():
    table = wide("4080-0.0 4080-0.1 4080-1.0").assign(**{"21003-0.0": 50, "21003-1.0": 54})
    assert mb.read_curves(table, value="4080", time="21003", wide=True).time[:3].tolist() == [50, 50, 54]


@pytest.mark.parametrize("name", ["bmifinal", "BMI", "finalbmi", "s1bmi", "bmiz3", "bmi_fu7", "r4bmi", "bmi_2_5"])
def test_a_column_like_the_waves_is_used_or_named(name):
    table = wide(f"bmi1 bmi2 bmi3 {name}")
    with pytest.warns(mb.MisfitWarning, match=f"Not read.*'{name}'"):
        assert mb.read_curves(table, value="bmi", wide=True).n_visits == 120
    assert not any("Not read" in x for x in mb.read_curves(table, value="bmi", wide=True, covariates=[name]).notes)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("x_202011 x_202012 x_202101", "a year and a month"),
        ("x98 x00 x02", "across 2000"),
        ("x98 x99 x02", "across 2000"),
        ("x_week1 x_fu2", "different units"),
    ],
)
def test_numbers_that_may_not_be_times_are_asked_about(names, message):
    with pytest.raises(mb.InputError, match=message):
        mb.read_curves(wide(names), value="x", wide=True)


@pytest.mark.parametrize("column", ["age", "bmi2", "outcome"])
def test_a_bad_cell_is_named_once_and_in_its_own_column(column):
    table = wide("bmi1 bmi2 bmi3 age").astype({column: object})
    table.loc[6, column] = "4o"
    with pytest.raises(mb.InputError, match=f"row 7, column '{column}': '4o' is not"):
        mb.read_curves(table, value="bmi", wide=True, covariates=["age"])


@pytest.mark.parametrize(
    ("names", "message", "last"), [("x_0 x_05 x_1", "stands for 0.5", 5), ("x_1.1 x_1.2 x_2.1", "and a reading", 2.1)]
)
def test_numbers_that_may_mean_something_else_are_warned_of(names, message, last):
    with pytest.warns(mb.MisfitWarning, match=message):
        assert mb.read_curves(wide(names), value="x", wide=True).domain[1] == last


@pytest.mark.parametrize("name", ["age_1", "AGE_1"])
def test_a_waves_time_may_be_a_covariate_too(name):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({f"{stem}_{wave}": wave + rng.random(40) for stem in ("bmi", "age") for wave in (1, 2, 3)})
    table = table.assign(subject=range(40), outcome=rng.random(40))
    data = mb.read_curves(table, time="age", value="bmi", covariates=[name], wide=True)
    np.testing.assert_array_equal(data.covariates[:, 0], data.time[::3])
