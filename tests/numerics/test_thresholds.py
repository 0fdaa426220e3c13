"""What each threshold of the numerics, the regressions and the two-stage estimator is for. All data are simulated."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm

import misfit_bayes as mb
from misfit_bayes.association import _directions
from misfit_bayes.comparison.folds import plan_folds
from misfit_bayes.curves.covariates import CovariateImputer
from misfit_bayes.families.registry import code_response
from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.numerics.chisquare import weighted_chisquare_tail
from misfit_bayes.numerics.cycle import Cycle, clearest_frequency
from misfit_bayes.numerics.hazard import LifeTable, StepHazard
from misfit_bayes.numerics.noise_shape import fit_noise_shape
from misfit_bayes.numerics.series import Series
from misfit_bayes.numerics.straighten import needless_bend
from misfit_bayes.numerics.trend import fit_trend
from misfit_bayes.regression.registry import regression_of
from misfit_bayes.results.hypothesis import HypothesisTest
from misfit_bayes.results.steps import curve_steps, round_step
from misfit_bayes.results.summary import covariate_rows
from misfit_bayes.shapes import End, Steps

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning", "error::RuntimeWarning")
sim = mb.simulation


@cache
def simulated(family="gaussian", n_subjects=60, n_visits=4):
    return sim.glm(family, n_subjects, n_visits, random_seed=1).data


@cache
def mean_imputed(family):
    return mb.TwoStage("MeU", family=family).fit(simulated(family))


def with_covariates(data, covariates):
    names = tuple(f"w{j}" for j in range(covariates.shape[1]))
    return replace(data, covariates=covariates, covariate_names=names, schema=replace(data.schema, covariates=names))


# The trend and the noise


def visits(n_subjects, n_visits, seed=1, noise_sd=0.5, waves=None):
    """Subjects, times and values, for straight curves around a mean of zero."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), n_visits)
    time = rng.random(len(subject)) if waves is None else rng.choice(waves, len(subject))
    time = np.sort(time.reshape(n_subjects, n_visits)).ravel()
    level, slope = rng.normal(size=(2, n_subjects))[:, subject]
    return subject, time, level + slope * (time - 0.5) + noise_sd * rng.normal(size=len(time))


def trend_of(subject, time, value):
    return fit_trend(subject, time, value, (0, 1), np.zeros((subject.max() + 1, 0)))


def wave(repeats, time):
    return np.sin(2 * np.pi * repeats * time + 1)


def test_three_swings_of_a_small_sample_are_no_cycle():
    subject, time, value = visits(40, 3)
    assert trend_of(subject, time, value + 3 * wave(3, time)).period is None


def test_a_rhythm_that_would_take_a_thousand_knots_counts_as_noise():
    subject, time, value = visits(200, 4)
    assert len(trend_of(subject, time, value + 2 * wave(150, time)).close.knots) <= 30


def test_noise_starts_no_search_for_a_cycle():
    rng = np.random.default_rng(1)
    assert all(clearest_frequency(rng.random(500), rng.normal(size=500), 500) is None for _ in range(5))


def test_a_cycle_adds_no_knot_beside_one_that_rounding_has_moved():
    assert np.diff(Cycle(10.0, 1).with_knots(np.array([0, 0.1 + 0.2, 1]))).min() > 1e-6


def test_waves_a_few_seconds_wide_give_a_cycle_no_false_period():
    subject, time, value = visits(200, 4, waves=np.linspace(0, 1, 25))
    time = np.clip(time + np.random.default_rng(1).normal(0, 1e-6, 800), 0, 1)
    assert trend_of(subject, time, value + 3 * wave(8, time)).period == pytest.approx(1 / 8, rel=0.01)


def test_the_foot_of_a_steep_curve_is_no_gross_error():
    subject, time, value = visits(30, 3)
    assert not Series(subject, time, value).gross(value + 100 * np.exp(-30 * time)).any()


def test_a_large_sample_has_no_more_than_thirty_knots_that_it_does_not_need():
    assert len(trend_of(*visits(400, 5)).close.knots) <= 30


def test_a_few_visits_get_few_knots():
    assert len(trend_of(*visits(12, 2)).close.knots) <= 4


def test_eight_visits_get_a_straight_line():
    assert all(len(trend_of(*visits(4, 2, seed)).close.knots) == 2 for seed in range(6))


def test_a_curve_too_faint_to_earn_knots_is_taken_out_all_the_same():
    subject, time, value = visits(200, 4)
    added = 0.1 * wave(4.5, time)
    left = trend_of(subject, time, value + added).close(time) - trend_of(subject, time, value).close(time) - added
    assert left.std() < 0.1 * added.std()


def test_a_curve_that_only_one_group_has_keeps_its_level():
    subject, time, value = visits(40, 3)
    trend = fit_trend(subject, time, value + 10 * time**4, (0, 1), np.ones((40, 1)))
    assert (value + 10 * time**4 - trend.close(time)).mean() == pytest.approx(0, abs=0.1)


def test_knots_meant_for_the_gaps_do_not_crowd_into_the_waves():
    subject, time, value = visits(200, 4, waves=np.r_[0, 0.33, 0.34, 0.66, 0.67, 1])
    assert len(trend_of(subject, time, value).close.knots) < 6


def noise_shape_of(subject, time, value):
    return fit_noise_shape(subject, time, value, (0, 1))(np.linspace(0, 1, 21))


@pytest.mark.parametrize("df", [4, 1000])
def test_constant_noise_is_given_no_shape_whatever_its_tails(df):
    for seed in (1, 3):
        subject, time, value = visits(300, 5, seed, noise_sd=0)
        assert not noise_shape_of(subject, time, value + np.random.default_rng(seed + 9).standard_t(df, 1500) / 2).any()


def test_values_at_a_floor_do_not_count_as_exact():
    subject, time, value = visits(100, 5)
    assert np.ptp(noise_shape_of(subject, time, value * (time > 0.3))) < 2


def test_noise_runs_smoothly_between_two_waves():
    subject, time, value = visits(100, 6, noise_sd=0, waves=np.r_[0, 0.02, 0.04, 0.96, 0.98, 1])
    shape = noise_shape_of(subject, time, value + (0.4 + 0.3 * time) * np.random.default_rng(1).normal(size=600))
    assert np.abs(np.diff(shape, 2)).max() < 0.02


def test_a_mean_keeps_a_bend_that_its_draws_are_sure_of():
    draws = np.linspace(-1, 1, 21) ** 2 + np.random.default_rng(1).normal(0, 0.01, (100, 21))
    assert np.abs(needless_bend(draws)).max() < 0.02
    unsure = 0.01 * draws + np.random.default_rng(2).normal(size=(100, 21))
    assert np.abs(np.diff(unsure.mean(axis=0) - needless_bend(unsure), 2)).max() < 1e-9


@pytest.mark.parametrize(("statistic", "tail"), [(0.0, 1), (1e15, 0)])
def test_extreme_statistics_have_a_tail(statistic, tail):
    assert weighted_chisquare_tail(statistic, [1.0, 0.5]) == tail


# The association test


def test_a_few_cases_can_show_a_strong_effect():
    data = simulated("binary", 200)
    cases = np.arange(200) < 4
    data = replace(data, outcome=1.0 * cases, value=data.value + 3 * cases[data.visit_subject])
    assert mb.association_test(data).pvalue < 0.005


def test_a_direction_that_is_only_rounding_is_neither_tested_nor_adjusted_for():
    curves = np.outer(*np.random.default_rng(1).normal(size=(2, 10)))
    assert _directions(curves)[0].shape[1] == 1


# Hazards


def test_a_last_subject_who_has_the_event_leaves_the_hazard_finite():
    assert np.isfinite(LifeTable.of(np.arange(1.0, 6), np.ones(5, bool)).cumulative_hazard).all()


@pytest.mark.parametrize(("n_tied", "halfway"), [(1, 3.5), (5, 3)])
def test_only_tied_events_are_taken_to_lie_at_the_end_of_a_long_gap(n_tied, halfway):
    time = np.r_[1, 2, 3, np.full(n_tied, 11.0)]
    corners = LifeTable.of(time, time > 0).ramps(np.arange(1.0, 5))
    assert np.interp(7, *corners) == halfway


def test_a_vast_cohort_has_no_more_hazard_parameters_than_a_large_one():
    large, vast = (StepHazard.of(np.arange(1, n + 1) / n, np.ones(n, bool)).size for n in (5_000, 50_000))
    assert vast == large


def test_events_at_one_time_leave_the_hazards_walk_a_step():
    assert StepHazard.of(np.ones(20), np.arange(20) < 5).size == 2


def test_risks_stay_finite_if_all_who_reach_the_last_time_have_the_event():
    data = simulated("survival")
    followup = np.minimum(np.ceil(3 * data.followup), 3)
    data = replace(data, followup=followup, outcome=np.maximum(data.outcome, followup == 3))
    risks = mb.TwoStage("MeU").fit(data).predict(data.take([0, 1]), horizon=4)
    assert risks["estimate"].between(0.8, 1).all()


def test_the_end_of_follow_up_is_a_horizon_despite_rounding():
    data = replace(simulated("survival"), followup=np.minimum(simulated("survival").followup, 0.7), landmark=0.1)
    result = replace(mean_imputed("survival"), imputations=replace(mean_imputed("survival").imputations, data=data))
    assert result._followup_grid(0.8) > 0.1 + 0.7


def test_a_new_subject_in_the_wrong_units_gets_a_risk_and_not_nan():
    new = simulated("survival").take([0])
    risks = mean_imputed("survival").predict(replace(new, value=new.value + 1e4), horizon=[1, 2])
    assert risks["estimate"].tolist() == [0, 1]


def test_a_cox_model_with_fewer_events_than_terms_pools_with_one_degree_of_freedom():
    data = replace(simulated("survival"), outcome=1.0 * np.isin(np.arange(60), [3, 4]))
    assert mb.TwoStage("MeU").fit(data).rubin.df_complete == 1
    theirs = sm.PHReg(data.followup, np.random.default_rng(1).normal(size=(60, 2)), data.outcome).fit()
    assert mb.pool([theirs] * 2).df_complete == 1


def test_a_list_of_every_follow_up_time_is_refused_as_horizons():
    data = simulated("survival")
    with pytest.raises(mb.InputError, match="1 to 20 horizons"):
        plan_folds(data, code_response(data), 2, 1 + np.sort(data.followup)[15:45], 0)


# Missing covariates


def imputed(data, n=5):
    return np.array(list(map(CovariateImputer(data, code_response(data)).by_imputation(n, 1), range(n))))


def test_a_few_subjects_without_an_outcome_are_imputed_from_everyone():
    data, w = simulated(), np.random.default_rng(1).normal(50, 10, (60, 1))
    w[:2] = np.nan
    data = replace(with_covariates(data, w), outcome=np.where(np.arange(60) < 3, np.nan, data.outcome))
    assert 5 < imputed(data, 10)[:, :2].std() < 20


def test_a_covariate_that_few_subjects_have_is_imputed_from_many_others():
    w = np.random.default_rng(1).normal(size=(60, 8))
    w[10:, 0] = np.nan
    assert np.isfinite(imputed(with_covariates(simulated(), w))).all()


def test_a_level_that_the_outcome_separates_is_imputed_accordingly():
    data = simulated("binary")
    w = np.where(np.arange(60) < 15, np.nan, data.outcome)[:, None]
    assert (imputed(with_covariates(data, w), 10)[:, :15, 0] == data.outcome[:15]).mean() > 0.85


@pytest.mark.parametrize(("asked", "used"), [(1, 20), (200, 50)])
def test_a_mean_method_imputes_covariates_often_enough_and_no_more(asked, used):
    w = np.r_[np.nan, np.random.default_rng(1).normal(size=59)][:, None]
    assert mb.TwoStage("MeU", 2, asked).impute(with_covariates(simulated(), w), 1).n == used


# Regressions and pooling


def test_collinear_scores_are_refused():
    data, x = simulated(), np.random.default_rng(1).normal(size=(60, 1))
    outcome = regression_of(code_response(data), data)
    with pytest.raises(mb.InputError, match="collinear"):
        outcome.fit(outcome.design(x, 0.1 * x))


def test_a_level_of_one_subject_is_as_unsure_as_poisson_counts_are():
    data = replace(simulated("poisson"), outcome=9.0 + np.arange(60) % 2, exposure=None)
    outcome = regression_of(code_response(data, "poisson"), data)
    for level in np.eye(60)[:20:2]:
        covariance = outcome.fit(outcome.design(level[:, None]), sandwich=True).covariance
        assert covariance[1, 1] == pytest.approx(1 / 9, rel=0.1)


def test_components_that_known_parameters_lack_are_refused():
    known = mb.ImputationParameters(sim.TIME, 0 * sim.TIME, 1 + np.outer(sim.TIME, sim.TIME), 0.5)
    with pytest.raises(mb.InputError, match="have 2 components"):
        mb.TwoStage("MeU", 3, parameters=known).impute(simulated())


@pytest.mark.parametrize(("m", "df_complete"), [(2, None), (3, None), (10, 5)])
def test_few_imputations_or_subjects_leave_the_wald_test_few_degrees_of_freedom(m, df_complete):
    df = mb.pool(np.linspace(0, 9, m), np.ones(m), df_complete=df_complete).test().df[1]
    assert 1 <= df <= min(m, 4)


# The two-stage estimator


def test_many_components_are_each_estimated():
    covariance = sim.matern(0.5, 0.1)
    data = sim.linear(100, 30, covariance=covariance, noise_variance=0.1, random_seed=1).data
    found = mb.TwoStage("MeU", 8).impute(data).eigenvalues[0, 7]
    assert found > 0.15 * np.linalg.eigvalsh(covariance / 100)[-8]


def test_three_cases_are_too_few_for_two_components():
    data = replace(simulated("binary"), outcome=1.0 * (np.arange(60) < 3))
    assert "only 3 subjects" in mb.TwoStage("MeU").impute(data).notes[0]


def test_classes_that_lie_far_apart_are_warned_of():
    data = simulated("binary")
    data = replace(data, value=data.value + 8 * data.outcome[data.visit_subject])
    assert mb.TwoStage().impute(data, 1).notes[0].startswith("Near separation")


def test_with_many_visits_mucs_tests_need_no_caution():
    assert not mb.TwoStage().impute(simulated(n_visits=12), 1).test_caution


def test_known_parameters_may_be_rounded_but_not_lopsided():
    time, covariance = np.linspace(1e-8, 1, 100).round(8), sim.matern().round(7)
    mb.ImputationParameters(time, 0 * time, covariance, 0.5).check(simulated())
    with pytest.raises(mb.InputError, match="symmetric"):
        mb.ImputationParameters(time, 0 * time, np.tril(covariance), 0.5)


# Results


def test_a_finding_counts_the_covariates_that_are_too_many_to_name():
    data = with_covariates(simulated(), np.random.default_rng(1).normal(size=(60, 9)))
    assert "given w0, w1, w2, w3, w4 and 4 other terms" in mb.TwoStage("MeU").fit(data).finding


def test_a_tiny_pvalue_is_printed_as_a_bound():
    assert repr(HypothesisTest("A test", 99.0, 1e-20)).endswith("p < 0.0001")


def test_the_times_of_all_visits_are_refused_as_edges():
    with pytest.raises(mb.InputError, match="1 to 50 periods"):
        mean_imputed("gaussian").periods(np.unique(simulated().time))


def test_a_time_that_rounding_puts_past_the_end_is_inside():
    assert np.isfinite(mean_imputed("gaussian").coefficient(1 + 1e-15)["estimate"]).all()


def test_a_time_that_rounding_puts_past_an_edge_is_at_it():
    basis, edges = SplineBasis((0, 0.3)), np.array([0, 0.15, 0.3])
    np.testing.assert_array_equal(*Steps(basis, edges).values(np.array([0.3, 0.1 + 0.2])))
    assert End(basis, edges, last=True).over(np.array([0, 0.1 + 0.2])).any()


def test_a_marker_that_varies_by_a_fifth_is_reported_for_a_tenth():
    data = simulated()
    data = replace(data, value=0.2 * data.value, schema=replace(data.schema, transforms={"value": "log"}))
    assert curve_steps(data)["value"].higher == "10% higher"


def test_values_whose_sd_is_just_under_one_are_reported_for_one():
    assert round_step(0.9) == 1


def test_age_is_reported_by_the_year_and_income_by_thousands():
    data = with_covariates(simulated(), np.random.default_rng(1).normal(0, [12, 2000], (60, 2)))
    assert np.diag(covariate_rows(data)[1]) == pytest.approx([1, 1000])


def test_an_endless_ratio_is_summarised_without_overflow():
    data = simulated("binary")
    data = with_covariates(data, 1.0 * np.isin(np.arange(60), np.flatnonzero(data.outcome == 0)[:2])[:, None])
    assert np.isfinite(mb.TwoStage("MeU").fit(data).summary()["upper"]).all()
