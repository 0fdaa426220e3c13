"""Bands and risks on data unlike the paper's."""

from dataclasses import replace

import numpy as np
import pytest

import misfit_bayes as mb
from misfit_bayes.simulation.hard_cases import distance_from_kaplan_meier, with_hazard

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")


def quick(data, **settings):
    return mb.JointModel(**settings).fit(data, 1, draws=300, chains=2, progressbar=False)


def test_the_band_holds_a_beta_without_level_or_trend():
    simulated = mb.simulation.linear(300, 3, beta=lambda t: 4 * np.cos(2 * np.pi * t), random_seed=1)
    assert simulated.coverage(quick(simulated.data)) > 0.9
    assert simulated.coverage(quick(simulated.data, priors={"beta_detail": 0, "beta_scale": 1})) < 0.7


def test_noise_that_grows_over_time_is_found_and_is_not_taken_for_curves(tmp_path):
    simulated, rng = mb.simulation.linear(800, 5, noise_variance=0, random_seed=1), np.random.default_rng(1)
    time = simulated.data.time
    data = replace(simulated.data, value=simulated.data.value + (0.5 + time) * rng.standard_normal(len(time)))
    quick(data).save(tmp_path / "fit.nc")
    fit = mb.load(tmp_path / "fit.nc")
    assert "The noise of 'value' changes over time" in repr(fit)
    noise_sd = fit.parameters().loc["noise_sd", "estimate"] * fit.scaling.noise_factors(data)
    np.testing.assert_allclose(noise_sd, 0.5 + time, rtol=0.15)
    variance = fit.idata["posterior"]["variance"].mean(["chain", "draw"])
    np.testing.assert_allclose(variance[[10, 90]], simulated.curves.var(axis=0)[[10, 89]], rtol=0.25)
    replicates = fit.add_groups("posterior_predictive")["posterior_predictive"]["visits"].values
    for part in (time < 0.2, time > 0.8):
        assert replicates[..., part].var() == pytest.approx(data.value[part].var(), rel=0.12)


def test_pooled_bands_hold_the_error_of_the_components():
    fit = quick(mb.simulation.linear(600, 6, 10, random_seed=1).data)
    imputations = fit.impute(200, 1)
    fixed, pooled = (mb.pool(each).coefficient() for each in (replace(imputations, own_components=None), imputations))
    np.testing.assert_allclose(pooled["estimate"], fixed["estimate"], atol=1e-9)
    np.testing.assert_allclose(pooled["sd"].mean(), fit.projected().coefficient()["sd"].mean(), rtol=0.15)
    assert pooled["sd"].mean() > 1.5 * fixed["sd"].mean()


@pytest.mark.parametrize("hazard", ["Weibull 0.5", "Weibull 5", "two peaks", "yearly"])
def test_risks_follow_kaplan_meier(hazard):
    data = with_hazard(1, hazard, 300)
    fit = quick(data)
    for result in (fit, mb.TwoStage("MeU").fit(data), mb.pool(fit.impute(10, 1))):
        assert distance_from_kaplan_meier(result) < 1
        assert ("fitted as grouped" in repr(result)) == (hazard == "yearly")


def test_yearly_times_do_not_shrink_the_effect():
    data = with_hazard(1, "yearly", 2000)
    for result in (quick(data), mb.TwoStage("MeU").fit(data)):
        assert result.effects()["estimate"].iloc[0] == pytest.approx(1, abs=0.1)


def test_events_that_all_share_one_time_can_be_fitted():
    data = with_hazard(1, "constant", 200)
    data = replace(data, outcome=1.0 * (data.followup < 1), followup=np.ones(200))
    for result in (quick(data), mb.TwoStage("MeU").fit(data)):
        assert result.predict(data, horizon=2)["estimate"].mean() == pytest.approx(data.outcome.mean(), abs=0.02)


def test_yearly_events_with_exact_censoring_follow_kaplan_meier():
    data, leaving = with_hazard(1, "yearly", 400), np.random.default_rng(1).uniform(0, 4, 400)
    data = replace(data, outcome=data.outcome * (data.followup < leaving), followup=np.minimum(data.followup, leaving))
    assert distance_from_kaplan_meier(quick(data)) < 0.7


def test_groups_seen_at_different_times_give_a_warning_and_no_false_effect():
    simulated, rng = mb.simulation.logistic(300, 3, beta=0.0, random_seed=1), np.random.default_rng(1)
    y = simulated.data.outcome
    time = np.where(y[:, None], [0.03, 0.33, 0.66], [0.15, 0.5, 0.97]) + rng.uniform(-0.02, 0.02, (300, 3))
    value = np.take_along_axis(simulated.curves, np.round(99 * time).astype(int), axis=1) + 5 * time
    data = replace(simulated.data, time=time.ravel(), value=value.ravel() + 0.5 * rng.standard_normal(900))
    for fit in (quick, lambda data: mb.TwoStage(n_imputations=10).fit(data, 1)):
        with pytest.warns(mb.MisfitWarning, match="seen at different times"):
            assert abs(fit(data).effects()["estimate"].iloc[0]) < 0.3
