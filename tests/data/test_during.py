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


def test_time_before_a_first_visit_does_not_count_if_it_can_hold_no_event(table):
    np.testing.assert_allclose(read(table, entry=None).entry, read(table).entry)
    assert read(table, entry=0).entry is None


def whole_cohort(size=600):
    """Everyone is at risk from 0, and many die before a first visit."""
    rng = np.random.default_rng(0)
    death, first = rng.exponential(10, size), rng.exponential(3, size)
    people = pd.DataFrame({"subject": range(size), "outcome": (death < 10) * 1, "followup": np.minimum(death, 10)})
    visits = pd.DataFrame({"subject": np.repeat(range(size), 3), "time": (first[:, None] + [0, 0.5, 1]).ravel()})
    visits = visits[visits["time"] < people["followup"].to_numpy()[visits["subject"]]]
    return visits.assign(value=rng.normal(size=len(visits))), people


@pytest.mark.filterwarnings("ignore:.*match nothing")
def test_time_before_a_first_visit_counts_in_a_whole_cohort_but_not_in_a_part():
    visits, people = whole_cohort()
    options = {"entry": None, "domain": (0, 10)}
    assert read(visits, subjects=people, **options).entry is None
    seen = people["subject"].isin(visits["subject"])
    part = pd.concat([people[seen], people[~seen & (people["outcome"] == 1)].head(5)])
    assert (5, "subject", "had no visit") in read(visits, subjects=part, **options).exclusions
    assert read(visits, subjects=people, entry="first_visit").n_subjects == seen.sum()


@pytest.mark.filterwarnings("ignore:.*match nothing")
def test_a_landmark_treats_those_never_seen_as_those_seen_later():
    visits, people = whole_cohort()
    alive = people.query("followup > 2")["subject"]
    seen = alive[alive.isin(visits.query("time <= 2")["subject"])]
    assert read(visits, subjects=people, entry=None, landmark=2).subjects.tolist() == seen.tolist()
    assert read(visits, subjects=people, entry=0, landmark=2).subjects.tolist() == alive.tolist()


def test_those_who_enter_after_the_domain_are_left_out(table):
    data = read(table, domain=(0, 0.4), outside="drop")
    assert data.n_subjects == table.query("entry < 0.4")["subject"].nunique()


def test_the_entry_may_be_a_covariate_too(table):
    data = read(table.assign(base=-1.0), covariates=["entry"], origin="base")
    np.testing.assert_allclose(data.subject_table().eval("entry_entry - entry"), 1)


def test_a_blank_status_is_asked_about_unless_it_is_a_named_code(table):
    first = table["subject"] == table["subject"].min()
    with pytest.raises(mb.InputError, match=r"blank for 1 subject.*flags.*unknown"):
        read(table.assign(outcome=table["outcome"].mask(first)))
    unknown = table.assign(outcome=table["outcome"].mask(first), followup=table["followup"].mask(first))
    for data in (read(unknown), read(table.assign(outcome=table["outcome"].mask(first, 9)), missing=["outcome=9"])):
        assert np.isnan(data.outcome).sum() == 1


def start_stop(table):
    table = table.sort_values(["subject", "time"])
    stop = table.groupby("subject")["time"].shift(-1).fillna(table["followup"])
    return table.assign(followup=stop, outcome=table["outcome"] * (stop == table["followup"])).sample(
        frac=1, random_state=1
    )


@pytest.mark.parametrize("options", [{"entry": None}, {"entry": "time"}, {"entry": None, "landmark": 0.5}], ids=str)
def test_a_start_stop_table_reads_as_the_visits_do(table, options):
    pd.testing.assert_frame_equal(read(start_stop(table), **options).to_frame(), read(table, **options).to_frame())


def test_intervals_in_whole_days_may_count_both_their_ends(table):
    table = table.eval("time = floor(1000 * time)").eval("followup = ceil(1000 * followup)")
    rows = start_stop(table := table.drop_duplicates(["subject", "time"]))
    rows["followup"] -= rows["followup"] < rows.groupby("subject")["followup"].transform("max")
    pd.testing.assert_frame_equal(read(rows, entry=None).to_frame(), read(table, entry=None).to_frame())


def test_a_gap_or_a_second_event_in_a_start_stop_table_is_refused(table):
    rows = start_stop(table).sort_values(["subject", "time"])
    first = np.arange(len(rows)) == rows["subject"].duplicated(keep="last").argmax()
    with pytest.raises(mb.InputError, match="must be unbroken"):
        read(rows.assign(followup=rows["followup"] - 1e-3 * first))
    with pytest.raises(mb.InputError, match="has later intervals"):
        read(rows.assign(outcome=rows["outcome"].mask(first, 1)))


def test_a_visit_on_the_last_day_counts_however_the_times_are_written(table):
    last = table.groupby("subject").tail(1).eval("time = followup")
    days = pd.concat([table, last]).eval("time = floor(3652 * time)").eval("followup = floor(3652 * followup)")
    years, zero = days.eval("time = time / 365.25"), pd.Timestamp("2015-03-02")
    dates = {name: zero + pd.to_timedelta(days[name], "D") for name in ("time", "followup")}
    stamped = days.assign(time=dates["time"] + pd.Timedelta("9h"), followup=dates["followup"], zero=zero)
    found = [
        read(years.eval("followup = followup / 30.4375 / 12"), entry=None),
        read(years.eval("followup = followup / 365.25").astype({"followup": "float32"}), entry=None),
        read(stamped, entry=None, origin="zero"),
    ]
    assert [data.n_visits for data in found] == [len(days)] * 3


def test_events_long_after_all_visits_are_warned_of(table):
    with pytest.warns(mb.MisfitWarning, match="no data show the curves"):
        read(table.query("time < 0.3"))


def test_entry_needs_followup(table):
    with pytest.raises(mb.InputError, match="Give followup too"):
        mb.read_curves(table, entry="entry")


def test_events_before_anyones_first_visit_are_asked_about(table):
    table = table.assign(time=np.maximum(table["time"], 0.1)).drop_duplicates(["subject", "time"])
    with pytest.raises(mb.InputError, match="before the first visit of anyone"):
        read(table, entry=None)
    assert read(table, entry=0).outcome.sum() == table.groupby("subject")["outcome"].first().sum()


def test_very_coarse_event_times_are_warned_of():
    with pytest.warns(mb.MisfitWarning, match="only 2 distinct times"):
        read(cohort(np.random.default_rng(1), size=80, intervals=2).table, entry=None)
