"""A hazard that follows the curve: every option works with every later step."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.inference.target import Target
from misfit_bayes.simulation.during import cohort

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning", "ignore::misfit_bayes.ConvergenceWarning")

# The cohort's design, further options for reading, and the model's settings.
OPTIONS = {
    "causes and entry": ({"rival": "one", "entry": "late"}, {}, {"history": ["value", "slope"]}),
    "two curves": (
        {"intervals": 6},
        {"value": ["value", "other"], "covariates": ["age"], "limits": {"other": (-1, None)}},
        {"history": {"value": "average", "other": "weighted"}, "window": 0.5, "n_components": [2, 2]},
    ),
    "groups and sites": (
        {"confounder": "one"},
        {"covariates": None, "formula": "cr(w, df=3) + arm", "cluster": "site"},
        {"by": "arm", "noise": "student_t"},
    ),
}
every_option = pytest.mark.parametrize("name", OPTIONS)


def simulated(name, **changes):
    """The table, the data and the model."""
    design, reading, settings = OPTIONS[name]
    table, own = cohort(rng := np.random.default_rng(1), size=120, visits=5, **design | changes)
    subject = pd.factorize(table["subject"])[0]
    table = table.assign(
        other=np.maximum(rng.normal(size=120)[subject] + rng.normal(0, 0.5, len(table)), -1),
        age=np.where(rng.random(120) < 0.1, np.nan, rng.normal(50, 5, 120))[subject],
        arm=np.array(["placebo", "drug"])[subject % 2],
        site=subject % 7,
    )
    return table, mb.read_curves(table, **own | reading), mb.JointModel(**settings)


@cache
def fitted(name):
    table, data, model = simulated(name)
    new = table[table["subject"].isin(table.query("followup > 0.6 and entry < 0.3")["subject"].unique()[:3])]
    return new, model.fit(data, 1, draws=50, chains=2, progressbar=False)


@cache
def target_of(name):
    _, data, model = simulated(name, entry="late")
    return Target.of(model._prepare(data)[0])


@every_option
def test_the_gradient_equals_finite_differences(name):
    """With late entry, whose density has all the terms."""
    target, rng = replace(target_of(name), resolution=2), np.random.default_rng(0)
    point = target.start + 0.1 * rng.normal(size=len(target.start))
    for direction in rng.normal(size=(5, len(point))):
        difference = (target(point + 1e-5 * direction)[0] - target(point - 1e-5 * direction)[0]) / 2e-5
        assert target(point)[1] @ direction == pytest.approx(difference, rel=1e-4, abs=1e-3)


@every_option
def test_pooling_agrees_with_the_posterior(name):
    comparison = mb.compare(fitted(name)[1], n_imputations=15)
    table = comparison.table
    posterior, pooled = (table[table["method"] == each].reset_index(drop=True) for each in ("posterior", "pooled"))
    assert ((posterior["estimate"] - pooled["estimate"]).abs() <= pooled["sd"]).all()
    assert "last value" in str(comparison)


@every_option
def test_risks_grow_with_the_horizon_and_add_up(name):
    new, fit = fitted(name)
    risks = fit.predict(new, landmark=0.4, horizon=[0.5, 0.8])
    assert ((risks["lower"] > 0) & (risks["lower"] < risks["estimate"]) & (risks["estimate"] < risks["upper"])).all()
    assert (np.diff(risks["estimate"].unstack(), axis=1) > 0).all()
    options = {"landmark": 0.4, "time": [0.5, 0.8]}
    causes = fit.response.categories or [None]
    incidences = [fit.predict_incidence(new, cause=cause, **options)["estimate"] for cause in causes]
    np.testing.assert_allclose(sum(incidences) + fit.predict_survival(new, **options)["estimate"], 1)
    np.testing.assert_allclose(incidences[0].to_numpy().ravel(), risks["estimate"])


@every_option
def test_a_saved_fit_gives_the_same_numbers_and_has_arviz_groups(name, tmp_path):
    new, fit = fitted(name)
    fit.save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.predict(new, landmark=0.4), fit.predict(new, landmark=0.4))
    groups = loaded.add_groups()
    assert "history" in groups["posterior"]["beta"].dims
    assert np.isfinite(groups["log_likelihood"]["outcome"]).all()
    simulated, seen = groups["posterior_predictive"]["outcome"], groups["observed_data"]["outcome"]
    assert np.mean(simulated.values > 0) == pytest.approx(np.mean(seen.values > 0), abs=0.1)


@every_option
def test_plots_and_the_report_are_made(name, tmp_path):
    new, fit = fitted(name)
    figures = [mb.plot_coefficient(fit), mb.plot_mean(fit), mb.plot_risk(fit, new, within=0.2)]
    figures += [mb.plot_survival(fit, new, landmark=0.4), mb.plot_predictive_check(fit, "hazards")]
    assert all(np.ravel(axes)[0].has_data() for axes in figures)
    mb.write_report(mb.compare(fit, n_imputations=5), tmp_path / "report.html")
    assert "hazard ratio" in (tmp_path / "report.html").read_text()


@every_option
@pytest.mark.usefixtures("brief_refits")
def test_cross_validation_scores_each_landmark_beside_the_last_value(name):
    result = mb.cross_validate(fitted(name)[1], folds=2, landmark=[0.2, 0.4], horizon=0.8, random_seed=1)
    assert result.by_horizon.index.unique("landmark").tolist() == [0.2, 0.4]
    assert "last value" in result.by_horizon.index.unique("model")
    assert result.by_horizon["brier"].between(0, 0.4).all()


@pytest.mark.usefixtures("brief_refits")
def test_histories_are_ranked():
    result = mb.compare_shapes(cohort(np.random.default_rng(1), size=200).data, random_seed=1)
    assert set(result.table.index) == {"value", "value + slope", "average", "weighted", "none"}
    assert result.table.index[-1] == "none"


@pytest.mark.usefixtures("brief_refits")
def test_the_sensitivity_analysis_runs():
    table = mb.sensitivity_analysis(fitted("groups and sites")[1], n_imputations=3, random_seed=1).table
    assert table["scenario"].nunique() > 4
    assert np.isfinite(table["estimate"]).all()


def test_a_changed_model_is_sampled():
    def tighten(model):
        import pymc as pm

        pm.Normal("earlier_study", model["beta"].sum(), 0.01, observed=0.4)

    data = cohort(np.random.default_rng(1), size=120).data
    fit = mb.JointModel(change=tighten).fit(data, 1, draws=150, chains=2, progressbar=False)
    assert fit.effects()["estimate"].item() == pytest.approx(0.4, abs=0.03)


@every_option
def test_no_false_mode_lies_far_out(name):
    target, rng = target_of(name), np.random.default_rng(0)
    points = target.start + np.geomspace(2, 20, 2000)[:, None] * rng.normal(size=(2000, len(target.start)))
    assert np.nanmax([target(point)[0] for point in points]) < target(target.start)[0]


@pytest.mark.usefixtures("brief_refits")
@pytest.mark.parametrize("landmark", [None, 0.3])
def test_a_risk_asks_whether_a_third_status_competes(landmark, tmp_path):
    table, reading = cohort(np.random.default_rng(1), size=120, rival="one")
    unsure, sure = (
        mb.JointModel().fit(mb.read_curves(table, **reading | {"competing": each}, landmark=landmark), 1)
        for each in (None, [])
    )
    pd.testing.assert_frame_equal(unsure.summary(), sure.summary())
    unsure.save(tmp_path / "fit.nc")
    for step in (mb.load(tmp_path / "fit.nc").predict, unsure.predict_survival, mb.cross_validate):
        with pytest.raises(mb.InputError, match=r"competing=\['2'\].*competing=\[\]"):
            step(unsure.data)
    assert sure.predict(sure.data.take([0]), horizon=0.9)["estimate"].between(0, 1).all()


@pytest.mark.usefixtures("brief_refits")
def test_the_baseline_counts_a_subject_with_a_blank_level_once():
    table, reading = cohort(np.random.default_rng(1), size=150)
    ward = (table["subject"] % 4).map("w{}".format).mask(table["subject"] < 75)
    data = mb.read_curves(table.assign(ward=ward), **reading | {"covariates": ["ward"]})
    assert np.isfinite(mb.JointModel().fit(data, 1).effects()["estimate"]).all()


def test_a_risk_at_a_visit_knows_no_covariate_that_was_recorded_later():
    fit = fitted("two curves")[1]
    new = pd.DataFrame({"subject": 1, "time": [0.1, 0.3, 0.6], "value": 0.0, "other": 0.0, "age": [np.nan, np.nan, 70]})
    found = fit.predict_by_visit(new, within=0.2)["estimate"]
    wanted = [fit.predict(new, landmark=time, within=0.2)["estimate"].item() for time in new["time"]]
    np.testing.assert_allclose(found, wanted, rtol=0.02)
