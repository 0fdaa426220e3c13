"""Every family and option: its density is right, and it works with every later step."""

import pickle
import subprocess
import sys
from dataclasses import replace
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import misfit_bayes as mb
from misfit_bayes.inference.target import Target
from misfit_bayes.joint.groups import log_likelihood
from tests.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
every_case = pytest.mark.parametrize("name", CASES)


def target_and_point(fit):
    target = replace(Target.of(fit.model._prepare(fit.data)[0]), resolution=2)
    return target, target.start + 0.1 * np.random.default_rng(0).normal(size=len(target.start))


@every_case
def test_the_compiled_gradient_equals_finite_differences(fitted, name):
    target, point = target_and_point(fitted(name)[1])
    for direction in np.random.default_rng(1).normal(size=(5, len(point))):
        difference = (target(point + 1e-5 * direction)[0] - target(point - 1e-5 * direction)[0]) / 2e-5
        assert target(point)[1] @ direction == pytest.approx(difference, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("name", ["categorical", "student_t", "negative_binomial", "censored"])
def test_likelihoods_and_score_draws_match_plain_importance_sampling(fitted, name):
    fit, rng = fitted(name)[1], np.random.default_rng(0)
    problem, d = fit.problem, fit.draws[[7]]
    repeated = fit.scores(fit.draws[[7] * 1500])
    outcome, visits = (part.mean(axis=0) for part in log_likelihood(fit.scores(fit.draws[[7] * 200]), rng))
    drawn = repeated.draw(rng)
    for i in (0, 50, np.bincount(problem.subject, problem.side != 0).argmax()):
        mine = problem.subject == i
        z = problem.covariates[i] @ d.shift[0] + rng.normal(size=(400_000, fit.n_components))
        curves = (d.mean[0] + z @ d.loadings[0].T).reshape(len(z), problem.n_curves, -1)
        fitted_values = np.einsum("svk,vk->sv", curves[:, problem.curve[mine]], problem.basis[mine])
        noise, scale = stats.t(4) if name == "student_t" else stats.norm(), d.noise_sd[0, problem.curve[mine]]
        errors, side = (problem.value[mine] - fitted_values) / scale, problem.side[mine]
        p_visits = np.where(side, noise.cdf(-side * errors), noise.pdf(errors) / scale / problem.value_unit[mine])
        p_visits = p_visits.prod(axis=1)
        eta, y, shape = (
            d.linear[0] @ problem.design[i] + z @ d.slopes[0].T + problem.offset[i],
            problem.y[i],
            d.dispersion[0],
        )
        eta += rng.normal(size=eta.shape) * d.residual_sd.sum()
        if name == "categorical":
            p_outcome = special.softmax(np.column_stack([0 * z[:, 0], eta]), axis=1)[:, int(y)]
        elif name in ("student_t", "censored"):
            p_outcome = stats.norm.pdf(y, eta[:, 0], shape) / fit.scaling.outcome.scale
        else:
            p_outcome = stats.nbinom.pmf(y, shape, shape / (shape + np.exp(eta[:, 0])))
        assert visits[i] == pytest.approx(np.log(p_visits.mean()), abs=0.05 + 0.1 * side.all())
        assert outcome[i] == pytest.approx(np.log(np.average(p_outcome, weights=p_visits)), abs=0.05)
        mean = np.average(z, axis=0, weights=p_visits * p_outcome)
        np.testing.assert_allclose(drawn[:, i].mean(axis=0), mean, atol=0.1)
        np.testing.assert_allclose(
            drawn[:, i].var(axis=0), np.average((z - mean) ** 2, axis=0, weights=p_visits * p_outcome), rtol=0.2
        )


@cache
def compared(fit):
    return mb.compare(fit, n_imputations=10)


def new_visits(simulated):
    return simulated.to_frame().query("subject <= 3").drop(columns="outcome")


@pytest.mark.parametrize("name", [name for name in CASES if name != "one component"])
def test_every_method_finds_the_level_effect(fitted, name):
    simulated, fit = fitted(name)
    level = compared(fit).table.query("effect == 'level +1'")
    truth = np.tile(simulated.beta.mean(axis=-1).ravel(), 4)
    assert (np.abs(level["estimate"] - truth) < 4 * level["sd"]).all()
    assert level["estimate"] @ truth / (truth @ truth) == pytest.approx(1, abs=0.6)
    assert (level["estimate"] > level["sd"])[truth > 0.5].all()


def test_student_t_noise_rescues_a_binary_fit_from_gross_errors():
    clean = mb.simulation.glm("binary", 300, 6, betas=[1.5], noise_variance=0.1, random_seed=1).data
    errors = np.random.default_rng(1).choice([0, -12, 12], clean.n_visits, p=[0.96, 0.02, 0.02])
    spoilt, options = replace(clean, value=clean.value + errors), {"chains": 2, "draws": 300, "progressbar": False}
    wanted = mb.JointModel().fit(clean, 1, **options).effects().iloc[0]
    robust, plain = (mb.JointModel(noise=noise).fit(spoilt, 1, **options) for noise in ("student_t", "normal"))
    assert robust.effects()["estimate"][0] == pytest.approx(wanted["estimate"], abs=wanted["sd"])
    assert robust.effects()["sd"][0] == pytest.approx(wanted["sd"], rel=0.25)
    assert robust.parameters().loc["noise_sd", "estimate"] < 0.5 < 2 < plain.parameters().loc["noise_sd", "estimate"]


@every_case
def test_predictions_are_labelled_and_finite(fitted, name):
    simulated, fit = fitted(name)
    table = fit.predict(new_visits(simulated))
    assert table.index.unique(0).tolist() == [1, 2, 3]
    assert ((table["lower"] <= table["upper"]) & np.isfinite(table["estimate"])).all()


@every_case
def test_the_methods_predict_alike(fitted, name):
    fit = fitted(name)[1]
    some = fit.data.take(np.arange(30))
    wanted = fit.predict(some)["estimate"]
    for other in (compared(fit).pooled, compared(fit).two_stage):
        assert (other.predict(some)["estimate"] - wanted).abs().mean() < 0.5 * wanted.std()


@every_case
def test_the_prediction_after_the_last_visit_is_the_whole_one(fitted, name):
    simulated, fit = fitted(name)
    new = new_visits(simulated)
    last = fit.predict_by_visit(new).groupby(level=[0, 2] if fit.response.predicted_levels else 0).last()
    np.testing.assert_allclose(last, fit.predict(new), atol=0.25 if name in ("student_t", "censored") else 1e-9)


@every_case
def test_curves_are_predicted_and_imputed_for_each_subject(fitted, name):
    simulated, fit = fitted(name)
    assert fit.predict_curves(new_visits(simulated), time=0.5)["estimate"].sizes["subject"] == 3
    assert len(fit.impute(2, 1).to_frame()) == 200


@every_case
def test_plots_have_their_panels(fitted, name):
    simulated, fit = fitted(name)
    assert np.size(mb.plot_comparison(compared(fit))) == simulated.beta.size // 100
    assert "subject" in np.ravel(mb.plot_risk(fit, new_visits(simulated)))[0].get_legend().get_title().get_text()


@every_case
def test_predictive_groups_resemble_the_data(fitted, name):
    fit = fitted(name)[1]
    groups, y = fit.add_groups(), fit.response.y
    assert groups["log_likelihood"]["outcome"].shape == (2, 250, 50 if name == "matched" else 100)
    assert groups["posterior_predictive"]["outcome"].shape == (2, 250, 100)
    means = groups["posterior_predictive"]["outcome"].values.mean(axis=2)  # Of counts, a rare one is huge.
    assert np.median(means) == pytest.approx(y.mean(), abs=0.2 * y.std())
    assert groups["prior_predictive"]["visits"].shape == (1, 500, fit.data.n_visits)


@every_case
def test_scenarios_that_pool_run(fitted, name):
    scenarios = ["outcome", mb.sensitivity.DeltaShift(deltas=[0.01])]
    table = mb.sensitivity_analysis(fitted(name)[1], scenarios, n_imputations=3, progressbar=False).table
    assert set(table["kind"]) == {"base", "outcome", "delta"}
    assert np.isfinite(table["shift"]).all()


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *[("categorical", 10), ("ordinal", 10), ("survival", 11), ("missing covariates", 10), ("competing events", 11)],
        *[("all terms", 11), ("matched", 10)],
    ],
)
def test_the_report_has_all_its_figures(fitted, name, count, tmp_path):
    assert mb.write_report(compared(fitted(name)[1]), tmp_path / "report.html").read_text().count("<img") == count


@pytest.mark.parametrize("name", ["ordinal", "survival", "competing events", "matched"])
@pytest.mark.usefixtures("brief_refits")
def test_cross_validation_scores_risks(fitted, name):
    assert 0.55 < mb.cross_validate(fitted(name)[1], folds=2, random_seed=1).table["auc"].iloc[:2].min() < 1


@every_case
@pytest.mark.filterwarnings("ignore")
def test_arviz_runs_bare_on_to_arviz(fitted, name):
    fit = fitted(name)[1]
    tree = fit.to_arviz()
    summary = az.summary(tree, round_to="none")
    level = fit.effects().query("effect == 'level +1'")["estimate"]
    np.testing.assert_allclose(summary.filter(regex="^level", axis=0)["mean"], level)
    assert az.compare({"a": tree, "b": tree}, round_to="none")["elpd"].iloc[0] == pytest.approx(az.loo(tree).elpd)
    assert name == "matched" or az.loo_pit(tree)["outcome"].size == 100
    assert az.psense_summary(tree).index.equals(summary.index)
    if name in ("gaussian", "categorical", "all terms"):  # These have every dimension that the tree can have.
        assert all(plot(tree).viz["figure"].item().axes for plot in (az.plot_trace, az.plot_rank))


RESULTS = "(fit.coefficient(), fit.predict(fit.data.take([0, 1])), fit.impute(2, 5).to_frame(), repr(fit), fit.idata)"


@pytest.mark.xdist_group("all cases")  # Small groups run last, when every case is compiled.
def test_every_fit_gives_the_same_numbers_in_a_new_process(fitted, tmp_path):
    for name in CASES:
        fitted(name)[1].save(tmp_path / f"{name}.nc")
    script = f"""
import pathlib, pickle, sys, misfit_bayes as mb
for path in list(pathlib.Path(sys.argv[1]).glob("*.nc")):
    fit = mb.load(path)
    path.with_suffix(".out").write_bytes(pickle.dumps({RESULTS}))
assert "pymc" not in sys.modules
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script, tmp_path], check=True)
    for name in CASES:
        before, after = eval(RESULTS, {"fit": fitted(name)[1]}), pickle.loads((tmp_path / f"{name}.out").read_bytes())
        xr.testing.assert_equal(before[0], after[0])
        pd.testing.assert_frame_equal(before[1], after[1])
        pd.testing.assert_frame_equal(before[2], after[2])
        assert before[3] == after[3]
        xr.testing.assert_equal(before[4], after[4])


def test_survival_curves_fall_from_one_and_agree_with_risks(fitted):
    fit = fitted("survival")[1]
    curves = fit.predict_survival(fit.data, time=[1.0, 1.3, 1.6])["estimate"]
    assert (curves.isel(time=0) == 1).all()
    assert (curves.diff("time") <= 0).all()
    np.testing.assert_allclose(fit.predict(fit.data, horizon=1.6)["estimate"], 1 - curves.isel(time=2))
    assert len(mb.plot_survival(fit, fit.data, most=2).lines) == 2


def test_a_horizon_past_the_follow_up_is_refused(fitted):
    fit = fitted("survival")[1]
    with pytest.raises(mb.InputError, match="end of follow-up"):
        fit.predict(fit.data, horizon=100)


def test_a_late_time_without_a_status_does_no_harm(fitted):
    fit, unknown = fitted("survival")[1], np.arange(100) == 0
    data = replace(
        fit.data, outcome=np.where(unknown, np.nan, fit.data.outcome), followup=fit.data.followup + 99 * unknown
    )
    assert fit.model.fit(data, 1, draws=100, chains=1, progressbar=False).checks.divergences < 3


def test_student_t_noise_resists_typing_errors_and_the_sensitivity_analysis_flags_them():
    from misfit_bayes.simulation.studies import with_typing_errors

    clean = mb.simulation.linear(120, 5, random_seed=1).data
    rises = []
    for data, faulty in ((clean, False), (with_typing_errors(clean, 1), True)):
        fit = mb.JointModel().fit(data, 1, chains=2, progressbar=False)
        table = mb.sensitivity_analysis(fit, ["noise"], progressbar=False).table
        assert table["flag"].any() == faulty
        rises.append(table.query("effect == 'rise +1'")["estimate"].to_numpy())
    gaussian_shift, robust_shift = np.abs(rises[1] - rises[0])
    assert robust_shift < 0.2 < gaussian_shift
