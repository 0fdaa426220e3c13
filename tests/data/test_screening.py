"""Warnings that come before a fit."""

import warnings

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.data.screening import screen
from misfit_bayes.parallel import stream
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
    sets = (simulate(draw_design(stream(seed, 0)), stream(seed, 1)).data for seed in range(200))
    assert np.mean([bool(screen(data, str)) for data in sets]) <= 0.02


def test_waves_are_no_gap_though_a_few_are_repeated():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"subject": np.repeat(np.arange(60), 3), "time": [8, 16, 24] * 60})
    table = pd.concat([table, table.head(4)]).assign(value=rng.normal(size=184), outcome=lambda t: t["subject"] % 2)
    assert not any("gap" in note for note in mb.read_curves(table).notes)
