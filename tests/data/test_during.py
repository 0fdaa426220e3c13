"""Reading events that happen during the visits."""

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.simulation.during import cohort


@pytest.fixture
def table():
    return cohort(np.random.default_rng(1), size=80, entry="late").table


def read(table, **options):
    return mb.read_curves(table, followup="followup", **{"entry": "entry"} | options)


def test_all_visits_are_kept_and_the_table_comes_back(table):
    data = read(table)
    assert (data.n_subjects, data.n_visits, data.landmark) == (80, len(table), None)
    wanted = table.groupby("subject")[["entry", "followup"]].first()
    np.testing.assert_allclose(data.subject_table()[["entry", "followup"]], wanted)


def test_visits_after_the_event_are_left_out_and_counted(table):
    later = table.query("followup < 0.8").groupby("subject").head(1).head(3).assign(time=0.9)
    data = read(pd.concat([table, later]))
    assert data.n_visits == len(table)
    assert (3, "visit", "came after the event or the end of follow-up") in data.exclusions


def test_entry_may_be_the_first_visit(table):
    np.testing.assert_allclose(read(table, entry="first_visit").entry, read(table).entry)


def test_those_with_no_time_at_risk_are_counted(table):
    table.loc[table["subject"] == table["subject"].min(), "entry"] = 1.0
    assert (1, "subject", "had no time at risk") in read(table).exclusions


def test_a_landmark_leaves_out_later_entrants(table):
    at_risk = table.query("entry <= 0.3 < followup")
    assert read(table, landmark=0.3).n_subjects == at_risk["subject"].nunique()


def test_follow_up_beyond_the_domain_is_censored_only_on_request(table):
    table = table.query("time <= 0.7")
    with pytest.raises(mb.InputError, match="followed beyond the domain's end"):
        read(table, domain=(0, 0.7))
    data = read(table, domain=(0, 0.7), outside="drop")
    assert data.outcome.sum() == table.query("followup <= 0.7").groupby("subject")["outcome"].first().sum()
    assert data.followup.max() == pytest.approx(0.7)


def test_late_first_visits_without_entry_are_warned_of(table):
    with pytest.warns(mb.MisfitWarning, match="give entry"):
        read(table.query("entry > 0.3 or followup < 0.3"), entry=None)


def test_events_long_after_all_visits_are_warned_of(table):
    with pytest.warns(mb.MisfitWarning, match="no data show the curves"):
        read(table.query("time < 0.3"))


def test_entry_needs_followup(table):
    with pytest.raises(mb.InputError, match="Give followup too"):
        mb.read_curves(table, entry="entry")


def test_events_before_anyones_first_visit_are_warned_of(table):
    table = table.assign(time=np.maximum(table["time"], 0.1))
    with pytest.warns(mb.MisfitWarning, match="give a domain that starts"):
        read(table.drop_duplicates(["subject", "time"]), entry=None)


def test_very_coarse_event_times_are_warned_of():
    with pytest.warns(mb.MisfitWarning, match="only 2 distinct times"):
        read(cohort(np.random.default_rng(1), size=80, intervals=2).table, entry=None)
