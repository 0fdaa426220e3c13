"""Follow-up, dates and visits must share one clock."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb

SURVIVAL = {"followup": "end", "landmark": 1}
PBC = {"subject": "id", "time": "day", "value": "albumin", "outcome": "status", "event": 2, "followup": "futime"}


def about_the_clock(table, **options):
    with warnings.catch_warnings(action="ignore", category=mb.MisfitWarning):
        return " ".join(note for note in mb.read_curves(table, **options).notes if "clock" in note)


@pytest.fixture
def cohort():
    """200 simulated subjects, seen up to a landmark at 1 and followed to 9."""
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(200), 5)
    end = 1 + np.minimum(rng.exponential(3, 200), 8)[subject]
    visits = {"subject": subject, "time": rng.random(1000), "value": rng.normal(size=1000)}
    return pd.DataFrame(visits | {"end": end, "outcome": 1 * (end < 9)})


def test_follow_up_from_the_landmark_is_warned_of(cohort):
    assert not about_the_clock(cohort, **SURVIVAL)
    assert "add 1 to it" in about_the_clock(cohort.assign(end=cohort["end"] - 1), **SURVIVAL)
    pbc = mb.datasets.pbc_visits()
    assert not about_the_clock(pbc, **PBC, landmark=1096)
    assert "add 1096" in about_the_clock(pbc.assign(futime=pbc["futime"] - 1096), **PBC, landmark=1096)


@pytest.mark.parametrize("factor", [7, 12, 365])
def test_follow_up_in_a_smaller_unit_is_warned_of(cohort, factor):
    assert "units differ" in about_the_clock(cohort.assign(end=cohort["end"] * factor), **SURVIVAL)
    pbc = mb.datasets.pbc_visits()
    assert "units differ" in about_the_clock(pbc.assign(day=pbc["day"] / factor), **PBC, landmark=1096 / factor)


def test_follow_up_in_a_larger_unit_is_named_when_no_one_is_left(cohort):
    with pytest.raises(mb.InputError, match="same zero and unit"):
        mb.read_curves(cohort.assign(time=cohort["time"] * 365), followup="end", landmark=365)


def test_visits_may_go_on_after_an_event(cohort):
    assert not about_the_clock(cohort.assign(time=cohort["time"] * 9), followup="end", landmark=3)


@pytest.mark.parametrize("followup", [None, "end"])
def test_the_advice_on_a_landmark_with_a_numeric_outcome_works(base, followup):
    with pytest.raises(mb.InputError, match="outside='drop'") as error:
        mb.read_curves(base.assign(end=2), followup=followup, landmark=0.8)
    domain = re.search(r"domain=\((.*), (.*?)\)", str(error.value)).groups()
    assert mb.read_curves(base, domain=domain, outside="drop").n_visits == (base["time"] <= 0.8).sum()


@pytest.mark.parametrize("serial", ["time", "entry", "end"])
def test_dates_left_as_serial_numbers_are_named(cohort, serial):
    def with_dates(table):
        dates = {name: pd.to_datetime(table[name], unit="D", origin="1899-12-30") for name in {*table} & others}
        return table.assign(**dates)

    table = cohort.assign(entry=43000, time=43000 + (365 * cohort["time"]) // 1, end=43000 + (365 * cohort["end"]) // 1)
    visits, people = table[["subject", "time", "value"]], table.drop(columns=["time", "value"]).drop_duplicates()
    options, others = {"followup": "end", "landmark": 365, "origin": "entry"}, {"time", "entry", "end"} - {serial}
    with pytest.raises(mb.InputError, match=f"row 1, column '{serial}': '4.*format the column as dates"):
        mb.read_curves(with_dates(visits), subjects=with_dates(people), **options)
    assert mb.read_curves(visits, subjects=people, **options).domain == (0, 365)
    with pytest.warns(mb.MisfitWarning, match="numbers for dates.*origin"):
        mb.read_curves(table)


def test_serial_numbers_among_dates_are_the_cells_named(base):
    time = (43000 + base.index).astype(str).where(base.index % 3 > 0, "2017-09-22")
    with pytest.raises(mb.InputError, match="row 2, column 'time': '43001'"):
        mb.read_curves(base.assign(time=time), origin="first_visit")


def test_visits_after_a_few_events_are_no_sign_if_others_dropped_out(cohort):
    seen = cohort[(cohort["subject"] >= 40) | (cohort["subject"] % 2 == 0) | (cohort["time"] < 0.4)]
    assert not about_the_clock(seen.assign(end=seen["end"].mask(seen["subject"] < 40, 0.4)), **SURVIVAL)
