"""The default two-stage estimate allows for its first stage's error, for limits, and for what the visits don't show."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import misfit_bayes as mb
from misfit_bayes.curves.gaussian import CurveFit
from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.numerics.mixed import MixedModel, Visits
from misfit_bayes.numerics.multiplier import covariance_information, covariance_scores, moved
from misfit_bayes.simulation.during import cohort

sim = mb.simulation


def level(settings, data):
    return settings.fit(data, 1).effects().iloc[0]


def test_scores_and_information_are_those_of_the_dense_normal():
    data = sim.glm("gaussian", 8, 3, betas=[1.0, 0.0], random_seed=1).data
    visits = Visits(data.visit_subject, data.visit_curve, SplineBasis(size=4)(data.time), data.value)
    fit = MixedModel(visits, np.column_stack([np.ones(8), data.outcome]), 2, 3, np.ones(4))
    fit.step()
    rows = (np.eye(2)[visits.curve, :, None] * visits.basis[:, None]).reshape(-1, 8)
    residuals = visits.value - (rows * (fit.design @ fit.effects)[visits.subject]).sum(axis=1)

    def covariance(point):
        loaded = rows @ point[:-2].reshape(8, 3)
        same = visits.subject[:, None] == visits.subject
        return same * (loaded @ loaded.T) + np.diag(np.exp(2 * point[-2:])[visits.curve])

    def slopes(function):
        point = np.r_[fit.loadings.ravel(), np.log(fit.noise_sd)]
        return np.array([function(point + step) - function(point - step) for step in 1e-5 * np.eye(26)]) / 2e-5

    own = visits.subject == 5
    score = slopes(lambda point: stats.multivariate_normal.logpdf(residuals[own], cov=covariance(point)[own][:, own]))
    np.testing.assert_allclose(covariance_scores(fit)[5], score, atol=1e-6)
    relative = np.linalg.solve(covariance(np.r_[fit.loadings.ravel(), np.log(fit.noise_sd)]), slopes(covariance))
    np.testing.assert_allclose(covariance_information(fit), np.einsum("aij,bji->ab", relative, relative) / 2, atol=1e-5)


def test_a_moved_covariance_is_right_to_first_order_and_always_positive():
    root, half = np.random.default_rng(1).normal(size=(2, 4, 4))
    covariance, change = root @ root.T + np.eye(4), half + half.T
    small, large = moved(covariance, np.array([1e-6 * change, 30 * change]))
    np.testing.assert_allclose((small - covariance) / 1e-6, change, atol=1e-4)
    assert np.linalg.eigvalsh(large).min() > 0


def test_bootstrapped_models_vary_as_fits_to_fresh_samples_do():
    def fitted(seed):
        data = sim.linear(400, 4, random_seed=seed).data
        return CurveFit(data, np.column_stack([np.ones(400), data.outcome]))

    def spread(models):
        return np.std([[*np.diag(m.covariance)[:2], *m.effects[1, :2], *m.noise_sd] for m in models], axis=0)

    fits = list(map(fitted, range(50)))
    drawn = np.mean([spread(fit.bootstrapped(100, np.random.default_rng(1))) for fit in fits[:5]], axis=0)
    np.testing.assert_allclose(drawn / spread(fit.model for fit in fits), 1, atol=0.3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_half_the_values_below_a_limit_leave_the_effect_as_it_is(family):
    data = sim.glm(family, 1500, 3, betas=[0.7], random_seed=1).data
    censored = replace(data, value=np.maximum(data.value, 0), censored=-1 * (data.value < 0))
    settings = mb.TwoStage(n_imputations=10, family=family)
    assert level(settings, censored)["estimate"] == pytest.approx(level(settings, data)["estimate"], rel=0.1)
    assert not settings.impute(censored, 1).notes


def test_a_strong_hazard_ratio_is_not_attenuated_and_risks_are_as_the_plain_cox_models():
    data = sim.glm("survival", 3000, 2, betas=[1.5], censoring=0.2, random_seed=1).data
    ours, plain = (mb.TwoStage(bootstrap=each).fit(data) for each in (True, False))
    assert plain.effects()["upper"].iloc[0] < 1.35
    assert ours.effects()["estimate"].iloc[0] == pytest.approx(1.5, rel=0.1)
    risks = [each.predict(data.take(np.arange(20)), horizon=2)["estimate"] for each in (ours, plain)]
    np.testing.assert_allclose(*risks, atol=0.01)


def test_without_a_landmark_a_strong_hazard_ratio_is_not_attenuated():
    data = cohort(np.random.default_rng(1), size=3000, visits=4, effect=1.5, noise=1.0).data
    ours, plain = (level(mb.TwoStage(bootstrap=each), data) for each in (True, False))
    assert plain["upper"] < 1.5
    assert ours["lower"] < 1.5 < ours["upper"] < 1.25 * ours["estimate"]


def test_a_steep_mean_changes_no_hazard_ratio():
    flat, steep = (
        cohort(np.random.default_rng(1), effect=-2.0, mean=each).data for each in ("flat", "falling sharply")
    )
    before, after = (level(mb.TwoStage(bootstrap=False), data) for data in (flat, steep))
    assert (after["estimate"], after["sd"]) == pytest.approx((before["estimate"], before["sd"]), rel=0.1)


def test_a_rare_separated_imputation_is_left_out_and_counted():
    imputations = mb.TwoStage(n_imputations=20).impute(data := sim.logistic(200, 5, random_seed=1).data, 1)
    apart = replace(imputations, draw=lambda m: imputations.draw(m) + 50 * (m == 3) * data.outcome[:, None, None])
    result = mb.pool(apart)
    assert "leaves out 1 of the 20" in repr(result)
    np.testing.assert_allclose(result.rubin.estimates, np.delete(mb.pool(imputations).rubin.estimates, 3, axis=0))
