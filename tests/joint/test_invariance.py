"""Changes of the data that must leave the effects as they are, for the joint model, MuC and the test."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import misfit_bayes as mb
from misfit_bayes.simulation.hard_cases import ADDED_CURVES

TABLE = mb.simulation.glm("binary", 200, 4, random_seed=1).to_frame()
CHANGES = {
    "none": lambda t: t,
    "growth": lambda t: t.assign(value=t["value"] + ADDED_CURVES["growth"](t["time"])),
    "steep growth": lambda t: t.assign(value=t["value"] + ADDED_CURVES["steep growth"](t["time"])),
    "reversed time": lambda t: t.assign(time=1 - t["time"]),
    "changed sign": lambda t: t.assign(value=-t["value"]),
}
# What each change does to the level and the rise effect.
SIGNS = {"growth": [1, 1], "steep growth": [1, 1], "reversed time": [1, -1], "changed sign": [-1, -1]}
every_change = pytest.mark.parametrize("change", SIGNS)


@cache
def joint(change):
    return mb.JointModel().fit(mb.read_curves(CHANGES[change](TABLE)), 1, progressbar=False)


def assert_same_effects(before, after, change):
    assert ((SIGNS[change] * after["estimate"] - before["estimate"]).abs() < 0.2 * before["sd"]).all()
    np.testing.assert_allclose(after["sd"], before["sd"], rtol=0.1)


@every_change
def test_the_posterior_effects_stay(change):
    assert_same_effects(joint("none").effects(), joint(change).effects(), change)


@every_change
def test_the_two_stage_effects_stay(change):
    before, after = (mb.TwoStage(n_imputations=400).fit(joint(name).data, 1).effects() for name in ("none", change))
    assert_same_effects(before, after, change)


@every_change
def test_the_association_test_stays(change):
    assert joint(change).association.statistic == pytest.approx(joint("none").association.statistic, rel=0.05)


def test_a_steep_curve_leaks_into_neither_the_noise_nor_the_components():
    before, after = (
        joint(name).idata["posterior"].to_dataset().mean(["chain", "draw"]) for name in ("none", "steep growth")
    )
    np.testing.assert_allclose(after["noise_sd"], before["noise_sd"], rtol=0.02)
    np.testing.assert_allclose(after["eigenvalues"][:2], before["eigenvalues"][:2], rtol=0.06)


def test_a_steep_curve_comes_back_in_every_curve_that_is_reported():
    times, results = np.array([0, 1, 50, 99]) / 99, []
    for fit in (joint("none"), joint("steep growth")):
        imputations = [fit.impute(50, 1), mb.TwoStage("MeC").impute(fit.data)]
        curves = [each.curves(times).mean(["imputation", "subject"]) for each in imputations]
        results.append(
            [*curves, fit.predict_curves(fit.data.take(np.arange(20)), time=times)["estimate"].mean("subject")]
        )
    np.testing.assert_allclose(np.subtract(*results[::-1]), np.tile(1000 * times**0.6, (3, 1)), atol=1)


def test_a_steep_curve_changes_no_prediction_and_survives_saving(tmp_path):
    joint("steep growth").save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc")
    before, after = (fit.predict(fit.data)["estimate"] for fit in (joint("none"), loaded))
    assert (before - after).abs().mean() < 0.01


def test_the_band_of_a_sharp_mean_holds_it():
    mean = joint("steep growth").idata["posterior"]["mean"].sel(time=[0, 0.05, 0.2, 0.5, 1], method="nearest")
    errors = (mean.mean(["chain", "draw"]) - 1000 * mean["time"] ** 0.6) / mean.std(["chain", "draw"])
    assert np.abs(errors).max() < 3


def test_values_that_depend_on_time_alone_are_refused():
    data = joint("none").data
    with pytest.raises(mb.InputError, match="depends on 'time' alone"):
        mb.JointModel().fit(replace(data, value=2 * data.time))
