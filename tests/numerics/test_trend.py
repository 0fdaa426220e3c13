import itertools

import numpy as np
import pytest

import misfit_bayes as mb
from misfit_bayes.numerics.trend import fit_trend
from misfit_bayes.simulation.hard_cases import ADDED_CURVES

DATA = mb.simulation.linear(200, 4, noise_variance=0.25, random_seed=1).data


def trend_of(value, time=DATA.time, known=DATA.covariates, which="close"):
    return getattr(fit_trend(DATA.visit_subject, time, value, (0, 1), known), which)


@pytest.mark.parametrize("name", ADDED_CURVES)
def test_an_added_curve_leaves_under_a_tenth_of_the_noise_variance(name):
    added = ADDED_CURVES[name](DATA.time)
    left = trend_of(DATA.value + added)(DATA.time) - added - trend_of(DATA.value)(DATA.time)
    assert np.mean(left**2) < 0.025


def test_the_smooth_spline_has_only_the_knots_that_the_curve_needs():
    flat, steep = (trend_of(DATA.value + size * DATA.time**0.6, which="smooth") for size in (0, 1000))
    assert len(flat.knots) == 8 < len(steep.knots) < 16


def test_a_gross_error_moves_no_knot():
    spoilt = DATA.value + 50 * (np.arange(800) == 5)
    np.testing.assert_array_equal(trend_of(spoilt).knots, trend_of(DATA.value).knots)


def test_an_added_line_leaves_nothing():
    line = 3 - 500 * DATA.time
    np.testing.assert_allclose(
        trend_of(DATA.value + line)(DATA.time) - line, trend_of(DATA.value)(DATA.time), atol=1e-4
    )


def test_waves_that_everyone_attends_give_the_line_through_their_means():
    waves, grid = np.array([0, 0.25, 0.5, 1]), np.linspace(0, 1, 11)
    time = np.tile(waves, 200)
    value = np.random.default_rng(1).uniform(size=800) + 100 * np.sin(9 * time)
    wanted = np.interp(grid, waves, value.reshape(200, 4).mean(axis=0))
    np.testing.assert_allclose(trend_of(value, time)(grid), wanted, atol=1e-4)


@pytest.mark.parametrize("which", ["close", "smooth"])
def test_it_does_not_swing_between_narrow_waves(which):
    time = np.tile([0.02, 0.06, 0.5, 0.98], 200) + np.random.default_rng(1).uniform(-0.02, 0.02, 800)
    trend = trend_of(np.random.default_rng(2).normal(size=800) + 3 * (time < 0.04), time, which=which)
    assert np.abs(trend(np.linspace(0.1, 1, 50))).max() < 1


def test_gross_errors_are_no_feature():
    rng = np.random.default_rng(1)
    time, errors = rng.random(800), 50.0 * (rng.random(800) < 0.03)
    assert np.abs(trend_of(DATA.value + errors, time)(time) - trend_of(DATA.value, time)(time)).mean() < 0.15


def test_groups_with_their_own_schedules_are_no_feature():
    rng, group = np.random.default_rng(1), np.arange(200) % 2
    time = (2 * rng.integers(10, size=800) + group[DATA.visit_subject]) / 19
    value = rng.normal(size=800) + 3 * (group[DATA.visit_subject] - 0.5)
    assert np.abs(trend_of(value, time, 2 * group[:, None] - 1.0)(time)).mean() < 0.3


def test_it_stays_level_far_from_the_visits():
    trend = trend_of(DATA.value + 10 * DATA.time, time=DATA.time / 4, which="smooth")
    assert trend(np.array([0.5])) == trend(np.array([1.0])) == pytest.approx(10, abs=2)


@pytest.mark.parametrize(("repeats", "size"), [(12.4, 3), (20, 5), (41.6, 300)])
def test_seasons_cost_two_parameters_however_often_they_repeat(repeats, size):
    def seasons(time):
        return size * np.sin(2 * np.pi * repeats * time + 1)

    plain, trend = (
        fit_trend(DATA.visit_subject, DATA.time, value, (0, 1), DATA.covariates)
        for value in (DATA.value, DATA.value + seasons(DATA.time))
    )
    assert plain.tied_knots == 0
    assert len(trend.close.knots) - trend.tied_knots == len(plain.close.knots) + 2
    grid = np.linspace(0, 1, 999)
    assert np.std(trend.smooth(grid) - seasons(grid) - plain.smooth(grid)) < 0.15


def test_seasons_go_on_through_a_gap():
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(200), 5)
    time, gap = (rng.uniform(6, 14, 1000)) % 10, np.linspace(4, 6, 50)
    value = 3 * np.sin(2 * np.pi * time) + rng.normal(size=200)[subject] + 0.3 * rng.normal(size=1000)
    order = np.lexsort((time, subject))
    trend = fit_trend(subject, time[order], value[order], (0, 10), np.zeros((200, 0)))
    assert trend.period == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(trend.smooth(gap), 3 * np.sin(2 * np.pi * gap), atol=0.4)


def test_the_shown_mean_bends_only_where_the_data_do():
    grid, bends = np.linspace(0, 1, 101), {0: [], 1: []}
    for seed, size in itertools.product(range(10), bends):
        data = mb.simulation.linear(200, 2, noise_variance=0.5, random_seed=seed).data
        value = data.value + size * np.sin(2 * np.pi * data.time)
        shown = fit_trend(data.visit_subject, data.time, value, (0, 1), data.covariates).shown(grid)
        bends[size].append(np.std(shown - np.polyval(np.polyfit(grid, shown, 1), grid)))
    assert np.quantile(bends[0], 0.8) < 0.002
    assert np.mean(bends[1]) == pytest.approx(0.45, abs=0.08)
