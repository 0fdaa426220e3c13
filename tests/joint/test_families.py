"""Every family and option: its density is right, and it works with every later step."""

import pickle
import subprocess
import sys
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import misfit_bayes as mb
from misfit_bayes.joint.graph.op import KernelParameters, collapsed_log_likelihood
from misfit_bayes.joint.result.groups import log_likelihood
from misfit_bayes.joint.sampler.callbacks import Density
from tests.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
every_case = pytest.mark.parametrize("name", CASES)


@every_case
def test_the_compiled_gradient_equals_finite_differences(fitted, name):
    fit, rng = fitted(name)[1], np.random.default_rng(0)
    inputs = fit.model._prepare(fit.data)[1]
    start = np.concatenate(list(inputs.point.values()))
    density = Density(inputs, np.zeros(inputs.n_global), np.eye(inputs.n_global))
    point = start + 0.1 * rng.normal(size=len(start))
    for direction in rng.normal(size=(5, len(start))):
        difference = (density(point + 1e-5 * direction)[0] - density(point - 1e-5 * direction)[0]) / 2e-5
        assert density(point)[1] @ direction == pytest.approx(difference, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("name", ["gaussian", "binary", "poisson", "negative_binomial", "gamma", "survival"])
def test_the_pymc_likelihood_is_the_sum_of_the_subjects(fitted, name):
    fit = fitted(name)[1]
    inputs, model = fit.model._prepare(fit.data)[1], fit.model.build(fit.data)
    free = [model[variable] for variable in inputs.point if variable in model.named_vars]
    outputs = model.replace_rvs_by_values([model["likelihood"], model["beta"], *free])
    point = {model.rvs_to_values[v].name: inputs.point[v.name] + 0.05 for v in free}
    total, beta, *values = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    draws = inputs.unpack(np.concatenate(values)[None])
    outcome, visits = log_likelihood(fit.scores(draws), np.random.default_rng(0))
    scaling, problem = fit.scaling, fit.problem
    jacobian = np.log(problem.value_unit).sum() + 100 * np.log(scaling.outcome.scale)
    if name == "survival":
        lengths = problem.followup - scaling.outcome.hazard.interval_start(problem.followup)
        jacobian += problem.y @ np.log(lengths * scaling.outcome.exposure_scale)
    assert total == pytest.approx(outcome.sum() + visits.sum() + jacobian, abs=1e-5)
    np.testing.assert_allclose(beta, (fit.units.beta(draws) @ fit.basis(np.linspace(0, 1, 101)).T).squeeze())


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_data_of_another_size_are_refused_by_the_kernel(fitted, mode):
    inputs = fitted("binary")[1].model._prepare(fitted("binary")[1].data)[1]
    data, n_scores = inputs.records.visits, len(inputs.point["loading_pivots"])
    parameters = KernelParameters(*(np.full(size, 0.3) for size in (10 * n_scores, 10, 1, 0, n_scores, 1, 1)))
    value = pt.dvector()
    function = pytensor.function([value], collapsed_log_likelihood(data._replace(value=value), parameters), mode=mode)
    assert np.isfinite(function(data.value))
    with pytest.raises(ValueError, match="don't fit together"):
        function(data.value[:-1])


@pytest.mark.parametrize("name", ["categorical", "student_t", "negative_binomial"])
def test_likelihoods_and_score_draws_match_plain_importance_sampling(fitted, name):
    fit, rng = fitted(name)[1], np.random.default_rng(0)
    problem, d = fit.problem, fit.draws[[7]]
    repeated = fit.scores(fit.draws[[7] * 1500])
    outcome, visits = (
        np.log(np.exp(part).mean(axis=0)) for part in log_likelihood(fit.scores(fit.draws[[7] * 30]), rng)
    )
    drawn = repeated.draw(rng)
    for i in (0, 50):
        mine = problem.subject == i
        z = problem.covariates[i] @ d.shift[0] + rng.normal(size=(400_000, fit.n_components))
        curves = (d.mean[0] + z @ d.loadings[0].T).reshape(len(z), problem.n_curves, -1)
        fitted_values = np.einsum("svk,vk->sv", curves[:, problem.curve[mine]], problem.basis[mine])
        noise, scale = stats.t(4) if name == "student_t" else stats.norm(), d.noise_sd[0, problem.curve[mine]]
        p_visits = (noise.pdf((problem.value[mine] - fitted_values) / scale) / scale / problem.value_unit[mine]).prod(
            axis=1
        )
        eta, y, shape = (
            d.linear[0] @ problem.design[i] + z @ d.slopes[0].T + problem.offset[i],
            problem.y[i],
            d.dispersion[0],
        )
        if name == "categorical":
            p_outcome = special.softmax(np.column_stack([0 * z[:, 0], eta]), axis=1)[:, int(y)]
        elif name == "student_t":
            p_outcome = stats.norm.pdf(y, eta[:, 0], shape) / fit.scaling.outcome.scale
        else:
            p_outcome = stats.nbinom.pmf(y, shape, shape / (shape + np.exp(eta[:, 0])))
        assert visits[i] == pytest.approx(np.log(p_visits.mean()), abs=0.05)
        assert outcome[i] == pytest.approx(np.log(np.average(p_outcome, weights=p_visits)), abs=0.05)
        mean = np.average(z, axis=0, weights=p_visits * p_outcome)
        np.testing.assert_allclose(drawn[:, i].mean(axis=0), mean, atol=0.1)
        np.testing.assert_allclose(
            drawn[:, i].var(axis=0), np.average((z - mean) ** 2, axis=0, weights=p_visits * p_outcome), rtol=0.2
        )


@every_case
def test_every_later_step_works_and_finds_the_truth(fitted, name, tmp_path):
    simulated, fit = fitted(name)
    comparison, new = (
        mb.compare(fit, n_imputations=10),
        simulated.to_frame().query("subject <= 3").drop(columns="outcome"),
    )
    level = comparison.table.query("effect == 'level +1'")
    truth = np.tile(simulated.beta.mean(axis=-1).ravel(), 4)
    if name != "one component":
        assert (np.abs(level["estimate"] - truth) < 4 * level["sd"]).all()
    joint = fit.predict(new)
    assert joint.index.unique(0).tolist() == [1, 2, 3]
    assert ((joint["lower"] <= joint["upper"]) & np.isfinite(joint["estimate"])).all()
    some = fit.data.take(np.arange(30))
    wanted = fit.predict(some)["estimate"]
    for other in (comparison.pooled, comparison.two_stage):
        assert (other.predict(some)["estimate"] - wanted).abs().mean() < 0.5 * wanted.std()
    last = fit.predict_by_visit(new).groupby(level=[0, 2] if name == "categorical" else 0).last()
    np.testing.assert_allclose(last, joint, atol=0.25 if name == "student_t" else 1e-9)
    assert fit.predict_curves(new, time=0.5)["estimate"].sizes["subject"] == 3
    assert len(fit.impute(2, 1).to_frame()) == 200
    assert np.size(mb.plot_comparison(comparison)) == simulated.beta.size // 100
    assert "subject" in np.ravel(mb.plot_risk(fit, new))[0].get_legend().get_title().get_text()
    groups = fit.add_groups()
    assert groups["log_likelihood"]["outcome"].shape == groups["posterior_predictive"]["outcome"].shape == (2, 250, 100)
    assert np.mean(groups["posterior_predictive"]["outcome"].values) == pytest.approx(
        fit.response.y.mean(), abs=0.2 * fit.response.y.std()
    )
    assert groups["prior_predictive"]["visits"].shape == (1, 500, fit.data.n_visits)
    assert np.isfinite(
        mb.sensitivity_analysis(
            fit, ["outcome", mb.sensitivity.DeltaShift(deltas=[0.01])], n_imputations=3, progressbar=False
        ).table["shift"]
    ).all()
    if name in ("categorical", "survival"):
        assert mb.write_report(comparison, tmp_path / "report.html").read_text().count("<img") == 8


@every_case
@pytest.mark.filterwarnings("ignore")
def test_arviz_runs_bare_on_to_arviz(fitted, name):
    fit = fitted(name)[1]
    tree = fit.to_arviz()
    summary = az.summary(tree, round_to="none")
    level = fit.effects().query("effect == 'level +1'")["estimate"]
    np.testing.assert_allclose(summary.filter(regex="^level", axis=0)["mean"], level)
    assert az.compare({"a": tree, "b": tree}, round_to="none")["elpd"].iloc[0] == pytest.approx(az.loo(tree).elpd)
    assert az.loo_pit(tree)["outcome"].size == 100
    assert az.psense_summary(tree).index.equals(summary.index)
    if name in ("gaussian", "categorical"):
        assert all(plot(tree).viz["figure"].item().axes for plot in (az.plot_trace, az.plot_rank))


RESULTS = "(fit.coefficient(), fit.predict(fit.data.take([0, 1])), fit.impute(2, 5).to_frame(), repr(fit), fit.idata)"


def test_every_fit_gives_the_same_numbers_in_a_new_process(fitted, tmp_path):
    for name in CASES:
        fitted(name)[1].save(tmp_path / f"{name}.nc")
    script = f"""
import pathlib, pickle, sys, misfit_bayes as mb
for path in list(pathlib.Path(sys.argv[1]).glob("*.nc")):
    mb.load(path).save(path)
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


def test_survival_predictions_are_consistent(fitted):
    fit = fitted("survival")[1]
    curves = fit.predict_survival(fit.data, time=[1.0, 1.3, 1.6])["estimate"]
    assert (curves.isel(time=0) == 1).all()
    assert (curves.diff("time") <= 0).all()
    np.testing.assert_allclose(fit.predict(fit.data, horizon=1.6)["estimate"], 1 - curves.isel(time=2))
    assert len(mb.plot_survival(fit, fit.data, most=2).lines) == 2
    with pytest.raises(mb.InputError, match="end of follow-up"):
        fit.predict(fit.data, horizon=100)
    unknown = np.arange(100) == 0  # No status, and a time far past the end of the baseline hazard.
    data = replace(
        fit.data, outcome=np.where(unknown, np.nan, fit.data.outcome), followup=fit.data.followup + 99 * unknown
    )
    assert fit.model.fit(data, 1, draws=100, chains=1, progressbar=False).checks.divergences < 3
    assert 0.6 < mb.cross_validate(fit, folds=2, random_seed=1).table["auc"].min() < 1


def test_student_t_noise_resists_typing_errors_and_the_sensitivity_analysis_flags_them():
    from misfit_bayes.simulation.studies import with_typing_errors

    clean = mb.simulation.linear(120, 5, random_seed=1).data
    for data, faulty in ((clean, False), (with_typing_errors(clean, 1), True)):
        fit = mb.JointModel().fit(data, 1, chains=2, progressbar=False)
        table = mb.sensitivity_analysis(fit, ["noise"], progressbar=False).table
        assert table["flag"].any() == faulty
        assert table["estimate"].iloc[-1] == pytest.approx(-5 / (2 * np.pi), abs=0.25)
