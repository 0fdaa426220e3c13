"""The model for two to four waves, and a known noise."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

import misfit_bayes as mb
from misfit_bayes.inference.frame import straightened
from misfit_bayes.inference.target import Target
from misfit_bayes.simulation.misread import in_waves
from tests.cases import three_waves


def corrected(data, noise_sd):
    """The level effect by least squares on the waves, with this error taken out of their covariance."""
    covariance = np.cov(np.c_[data.value.reshape(data.n_subjects, -1), data.outcome].T)
    return np.linalg.solve(covariance[:-1, :-1] - noise_sd**2 * np.eye(len(covariance) - 1), covariance[-1, :-1]).sum()


@pytest.fixture(scope="module")
def fit():
    return mb.JointModel().fit(in_waves(1, "three", 0.5, 0.6).data, 1, progressbar=False)


def test_the_fit_states_its_assumptions_and_the_noises_range(fit):
    most = np.sqrt(np.linalg.eigvalsh(np.cov(fit.data.value.reshape(-1, 3).T))[0])
    assert fit.converged
    assert fit.units.most_noise(fit.draws)[0] == pytest.approx(most, rel=0.05)
    assert "nearly straight between its 3 waves" in repr(fit)
    assert "any noise sd from 0 to" in repr(fit)
    level = fit.effects().iloc[0]
    assert level["lower"] < 1 < level["upper"] < level["lower"] + 0.5


def test_the_sensitivity_analysis_runs_from_least_squares_to_its_correction(fit):
    scenario = mb.sensitivity.NoiseRange([0.05, 0.8])
    result = mb.sensitivity_analysis(fit, [scenario], progressbar=False)
    low, high = result.table.query("kind == 'waves' and effect == 'level +1'")["estimate"]
    plain = sm.OLS(fit.data.outcome, sm.add_constant(fit.data.value.reshape(-1, 3))).fit().params[1:].sum()
    assert low == pytest.approx(plain, abs=0.04)
    assert high == pytest.approx(corrected(fit.data, 0.8 * fit.units.most_noise(fit.draws)[0]), abs=0.04)
    assert high > 1.1 * low
    assert "(80% of what the waves allow), the level effect is 1." in result.sentences[-1]


def test_two_waves_are_called_unidentified():
    with pytest.warns(mb.MisfitWarning, match="Two waves can't identify"):
        mb.JointModel().fit(in_waves(1, "two, with noise_sd", 0.3, 0.1).data, 1, progressbar=False)


def test_one_noisier_wave_widens_the_intervals_enough():
    data = in_waves(1, "three", 0.3, 0.6).data
    noisy = data.value + (data.time == 0) * np.random.default_rng(1).normal(size=data.n_visits)
    table = mb.JointModel().fit(replace(data, value=noisy), 1, progressbar=False).effects()
    assert ((table["lower"] < [1, 0]) & (table["upper"] > [1, 0])).all()


def test_a_known_noise_corrects_two_waves():
    data = in_waves(1, "two, with noise_sd", 0.7, 0.6).data
    fit = mb.JointModel(noise_sd=0.7).fit(data, 1, progressbar=False)
    np.testing.assert_allclose(fit.idata["posterior"]["noise_sd"], 0.7, rtol=1e-4)
    assert fit.effects()["estimate"][0] == pytest.approx(corrected(data, 0.7), abs=0.08)
    assert corrected(data, 0.7) > 1.3 * corrected(data, 0)
    assert "any noise sd" not in repr(fit)


@pytest.mark.parametrize(("noise_sd", "word"), [(0.3, "more"), (1.5, "less")])
@pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
@pytest.mark.usefixtures("brief_refits")
def test_a_noise_that_the_visits_contradict_draws_a_warning(noise_sd, word):
    data = mb.simulation.glm("gaussian", 150, 8, noise_variance=0.5, random_seed=1).data
    with pytest.warns(mb.MisfitWarning, match=f"show {word} noise"):
        mb.JointModel(noise_sd=noise_sd).fit(data, 1, progressbar=False)


@pytest.mark.parametrize("noise_sd", [0, 1e-6, 1e-300, 1e200, "0.3", True, {"bili": 0.3}])
def test_a_bad_noise_is_refused_before_sampling(fit, noise_sd):
    with pytest.raises(mb.InputError, match="noise_sd"):
        mb.JointModel(noise_sd=noise_sd).fit(fit.data)


def test_the_bend_moves_points_and_changes_no_density(fit):
    plain = Target.of(fit.model._prepare(fit.data)[0])
    bent, rng = straightened(plain), np.random.default_rng(1)
    point, direction = bent.start + 0.3 * rng.normal(size=len(bent.start)), rng.normal(size=len(bent.start))
    assert bent(point)[0] == pytest.approx(plain(bent.bend.apply(point))[0])
    assert np.array_equal(bent.bend.apply(point)[list(bent.ridges)], point[list(bent.ridges)])
    difference = (bent(point + 1e-5 * direction)[0] - bent(point - 1e-5 * direction)[0]) / 2e-5
    assert bent(point)[1] @ direction == pytest.approx(difference, rel=1e-5)


def test_a_large_sample_mixes_along_the_noises_range():
    data = mb.simulation.glm("gaussian", 4000, three_waves, noise_variance=0.1, random_seed=1).data
    with pytest.warns(mb.ConvergenceWarning):
        fit = mb.JointModel().fit(data, 1, draws=100, progressbar=False)
    assert fit.checks.table.loc["noise_sd", "ess_bulk"] > 60
    assert fit.idata["sample_stats"]["n_steps"].mean() < 16


def test_a_curve_in_waves_goes_with_one_that_is_not():
    patterns = iter([three_waves, lambda *_: 5])
    data = mb.simulation.glm("gaussian", 300, lambda *each: next(patterns)(*each), betas=[1.0, 0.0], random_seed=1).data
    fit = mb.JointModel(noise_sd={"x2": 0.7}).fit(data, 1, progressbar=False)
    level = fit.effects().query("effect == 'level +1'")
    assert fit.converged
    assert fit.components_by_curve == (3, 4)
    assert (np.abs(level["estimate"] - [1, 0]) < 2.5 * level["sd"]).all()
    assert level["sd"].max() < 0.3
