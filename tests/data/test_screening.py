"""Warnings that come before a fit."""

import warnings

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.data.novelty import novelty_cautions
from misfit_bayes.data.screening import screen
from misfit_bayes.data.subject_screening import screen_subjects
from misfit_bayes.parallel import stream
from misfit_bayes.simulation.cohorts import with_rival
from misfit_bayes.simulation.hard_cases import with_hazard
from misfit_bayes.simulation.random_designs import draw_design, simulate


@pytest.fixture
def table():
    return mb.simulation.linear(150, 5, random_seed=1).to_frame().assign(value=lambda t: 10 + t["value"])


def read_quietly(table, **options):
    with warnings.catch_warnings(action="error"):
        return mb.read_curves(table, **options)


def test_a_slipped_decimal_is_named_by_its_row(table):
    table.loc[41, "value"] *= 10
    with pytest.warns(mb.MisfitWarning, match=r"row 42.*student_t"):
        mb.read_curves(table)


def test_a_lone_late_visit_gets_a_domain_that_works(table):
    table.loc[5, "time"] = 20
    with pytest.warns(mb.MisfitWarning, match=r"95% of the domain.*\(0, 1\)"):
        mb.read_curves(table)
    assert read_quietly(table, domain=(0, 1), outside="drop").n_visits == len(table) - 1


def test_skewed_values_get_a_transform_that_works(table):
    table["value"] = np.exp(table["value"] - 10)
    with pytest.warns(mb.MisfitWarning, match="transform option to 'log'"):
        mb.read_curves(table)
    assert read_quietly(table, transform="log").value.std() < 1.5


def test_values_carried_forward_are_warned_of(table):
    table["value"] = table["value"].mask(table.groupby("subject").cumcount() > 2).ffill()
    with pytest.warns(mb.MisfitWarning, match="carried forward"):
        mb.read_curves(table)


def test_a_limit_of_detection_is_warned_of(table):
    with pytest.warns(mb.MisfitWarning, match="limit of detection"):
        mb.read_curves(table.assign(value=table["value"].clip(lower=9.3)))


def test_rounding_is_no_fault(table):
    assert read_quietly(table.round({"value": 0})).n_visits == len(table)


def test_clean_random_designs_stay_quiet():
    sets = (simulate(draw_design(stream(seed, 0)), stream(seed, 1)).data.plain for seed in range(200))
    assert np.mean([bool(screen(data, str) or screen_subjects(data)) for data in sets]) <= 0.02


def visits_at(counts):
    """The first so many subjects are seen at each time."""
    subject = np.concatenate([np.arange(count) for count in counts.values()])
    time, value = np.repeat(list(counts), list(counts.values())), np.random.default_rng(1).normal(size=len(subject))
    return pd.DataFrame({"subject": subject, "time": time, "value": value, "outcome": subject % 2})


def test_waves_are_no_gap_though_a_few_are_repeated():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"subject": np.repeat(np.arange(60), 3), "time": [8, 16, 24] * 60})
    table = pd.concat([table, table.head(4)]).assign(value=rng.normal(size=184), outcome=lambda t: t["subject"] % 2)
    assert not any("gap" in note for note in mb.read_curves(table).notes)


@pytest.mark.parametrize("unscheduled", [0, 2])
def test_waves_are_no_gap_though_most_drop_out(unscheduled):
    table = visits_at({0.0: 300, 0.2: 150, 0.6: 80, 1.0: 30, 0.37: unscheduled})
    notes = mb.read_curves(table).notes
    assert any("4 waves" in note for note in notes)
    assert not any("gap" in note for note in notes)


def test_a_new_visit_between_the_waves_draws_a_warning():
    fitted = mb.read_curves(visits_at({0.0: 50, 0.2: 50, 1.0: 50}))
    assert not novelty_cautions(fitted, fitted)
    (caution,) = novelty_cautions(mb.read_curves(visits_at({0.0: 20, 0.6: 20, 1.0: 20})), fitted)
    assert "from 0.2 to 1" in caution


def test_waves_are_no_gap_though_their_times_vary(table):
    jitter = np.random.default_rng(1).normal(0, 0.2, len(table))
    data = read_quietly(table.assign(time=np.tile([0, 3, 6, 12, 24], 150) + jitter))
    assert any("5 waves" in note for note in data.notes)


@pytest.mark.parametrize(("every", "factor"), [(30, 0), (15, 10)])
def test_a_batch_of_gross_values_is_not_called_skew(table, every, factor):
    table["value"] += 60
    table.loc[::every, "value"] *= factor
    with pytest.warns(mb.MisfitWarning, match="more values are also far out") as caught:
        mb.read_curves(table)
    assert not any("skewed" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda normal, male: np.r_[650, 60 + 10 * normal[1:]], "'w' is 650 for subject '1'"),
        (lambda normal, male: np.r_[700, 650, 60 + 10 * normal[2:]], "'w' is 700 .* but for '2'"),
        (lambda normal, male: np.r_[[-9] * 15, 50 + 10 * normal[15:]], "'w=-9'"),
        (lambda normal, male: np.r_[[9] * 5, normal[5:] > 0], "'w=9'"),
        (lambda normal, male: np.where(male, np.nan, normal), r"blank for all 75 .* 'sex' is 'm'"),
    ],
)
def test_trouble_in_a_covariate_is_named(table, column, message):
    male = np.arange(150) % 2
    people = pd.DataFrame({"subject": 1 + np.arange(150), "sex": np.where(male, "m", "f")})
    people["w"] = column(np.random.default_rng(1).normal(size=150), male)
    with pytest.warns(mb.MisfitWarning, match=message):
        mb.read_curves(table, covariates=["sex", "w"], subjects=people)


def test_skewed_covariates_beyond_the_limit_on_cases_are_named(table):
    people = pd.DataFrame(np.random.default_rng(1).lognormal(size=(150, 4)), columns=list("abcd"))
    people = people.mask(people.index.to_series() < 40, axis=0).assign(subject=1 + np.arange(150))
    with pytest.warns(mb.MisfitWarning, match="allow for the skew of 'd'"):
        mb.read_curves(table, covariates=list("abcd"), subjects=people)


def test_blanks_do_not_hide_a_repeated_covariate(table):
    table = table.assign(months=12 * table["subject"], years=table["subject"].where(table["subject"] % 5 > 0))
    with pytest.raises(mb.InputError, match="'years' repeats 'months'"):
        mb.read_curves(table, covariates=["months", "years"])


def test_a_code_can_be_missing_in_one_column_alone(table):
    table = table.assign(
        time=(12 * table["time"]).round(), kids=np.where(table["subject"] < 9, 9, table["subject"] % 3)
    )
    data = read_quietly(table, covariates=["kids"], missing=["kids=9"])
    assert (data.n_visits, np.isnan(data.covariates).sum()) == (len(table), 8)


def test_a_covariate_that_only_cases_have_is_warned_of(table):
    table = table.assign(outcome=table["subject"] % 3 == 0, z=lambda t: t["subject"].where(t["outcome"]))
    with pytest.warns(mb.MisfitWarning) as caught:
        mb.read_curves(table, covariates=["z"])
    assert any("blank for all 100 subjects whose 'outcome'" in str(each.message) for each in caught)


@pytest.mark.parametrize("digits", [2, 15])
def test_copied_rows_are_warned_of_and_can_be_dropped(table, digits):
    doubled = pd.concat([table, table.round({"value": digits})])
    with pytest.warns(mb.MisfitWarning, match="drop_duplicates=True"):
        mb.read_curves(doubled)
    assert read_quietly(doubled, drop_duplicates=True).n_visits == len(table)


def test_a_change_from_each_subjects_first_visit_is_warned_of(table):
    table["value"] = 100 * table["value"] / table.groupby("subject")["value"].transform("first")
    with pytest.warns(mb.MisfitWarning, match="100 for everyone at the first visit"):
        mb.read_curves(table)


def test_events_found_at_check_ups_are_warned_of_until_they_are_rounded():
    table, options = with_hazard(1, "yearly", 300).to_frame(), {"followup": "followup", "landmark": 1}
    read_quietly(table, **options)
    table["followup"] += np.random.default_rng(1).normal(0, 0.02, 301)[table["subject"]]
    with pytest.warns(mb.MisfitWarning, match="gather around 3 times"):
        mb.read_curves(table, **options)


def test_a_cause_that_is_blank_for_survivors_is_refused_until_it_is_a_flag():
    table = with_rival(1, 150).to_frame().replace({"outcome": {"alive": None}})
    options = {"event": "dead", "competing": ["transplanted"], "followup": "followup", "landmark": 1}
    with pytest.raises(mb.InputError, match=r"blank for 25 subjects.*flags"):
        mb.read_curves(table, **options)
    assert (read_quietly(table, flags=["outcome"], **options).outcome == with_rival(1, 150).data.outcome).all()
