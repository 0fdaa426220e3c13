"""Data on the far side of a threshold from those that the other tests give it."""

import numpy as np
import pytest

import misfit_bayes as mb
from misfit_bayes.data.reading import read_new

pytestmark = pytest.mark.filterwarnings("error::misfit_bayes.MisfitWarning")


@pytest.fixture
def followed(base):
    return base.assign(outcome=base["subject"] % 2, end=1 + base["subject"] / 20)


def test_a_count_is_no_status(followed):
    with pytest.raises(mb.InputError, match="has 12 values"):
        mb.read_curves(followed.assign(outcome=followed["subject"] % 12), followup="end", landmark=1)


def test_follow_up_far_beyond_visits_in_calendar_years_is_warned_of(followed):
    table = followed.assign(time=2000 + followed["time"], end=2000 + 365 * followed["end"])
    with pytest.warns(mb.MisfitWarning, match="far beyond the visits"):
        mb.read_curves(table, followup="end", landmark=2001)


def test_a_new_age_in_whole_years_is_not_an_unknown_code():
    table = mb.simulation.glm("gaussian", 200, random_seed=1).to_frame().assign(age=lambda t: 30 + t["subject"] % 20)
    fitted = mb.read_curves(table, covariates=["age"])
    assert read_new(table.query("subject == 1").assign(age=50), None, fitted).covariates.item() == 50


def test_a_few_visits_are_too_few_to_show_a_floor(base):
    table = base.assign(value=base["value"].clip(lower=base["value"].quantile(0.4))).head(50)
    assert not any("floor" in note for note in mb.read_curves(table).notes)


def test_two_common_levels_a_letter_apart_are_no_slip(base):
    table = base.assign(town=np.where(base["subject"] % 2, "Bern", "Berne"))
    assert len(mb.read_curves(table, covariates=["town"]).schema.levels["town"]) == 2
