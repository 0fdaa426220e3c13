from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import misfit_bayes as mb
from misfit_bayes.curves.gaussian import estimate

REFERENCE, sim = Path(__file__).parents[1] / "reference", mb.simulation


@pytest.mark.parametrize("imputed", ["scores", "curves"])
@pytest.mark.parametrize("method", ["MeC", "MeU"])
@pytest.mark.parametrize("cell", ["linear_m2_w5", "linear_m5_w10", "logistic_m2"])
def test_known_parameters_match_the_authors_code(cell, method, imputed):
    table, scores, beta = (pd.read_csv(REFERENCE / f"{cell}_{part}.csv") for part in ("input", "scores", "beta"))
    data, logistic = mb.read_curves(table, domain=(0, 1)), cell.startswith("logistic")
    known = (sim.logistic() if logistic else sim.linear(signal=int(cell.rsplit("w")[1]))).parameters
    imputations = mb.TwoStage(method, 4, parameters=known, imputed=imputed).impute(data)
    wanted = scores.filter(regex="^cond" if method == "MeC" else "^uncond").to_numpy()
    if logistic and method == "MeC":  # The reference centres within class, and we overall.
        wanted = wanted + np.outer(scores["outcome"] - 0.5, [1, 1, 0, 0])
    np.testing.assert_allclose(imputations.scores[0, :, :4], wanted, atol=1e-8)
    for j in (2,) if logistic and method == "MeC" else (2, 4):
        result = mb.pool(imputations, n_components=j).coefficient(sim.TIME)
        np.testing.assert_allclose(result["estimate"], beta[f"beta_{method}_J{j}"], atol=1e-8, rtol=1e-8)
        # R's glm takes its covariance from the weights of the last step but one.
        np.testing.assert_allclose(result["sd"], beta[f"se_{method}_J{j}"], rtol=1e-3 if logistic else 1e-8)


@pytest.mark.parametrize("imputed", ["scores", "curves"])
def test_draws_follow_the_papers_conditional_distribution(imputed):
    simulated = sim.linear(6, 3, random_seed=1)
    data, known = simulated.data, simulated.parameters
    imputations = mb.TwoStage("MuC", 2, 3000, parameters=known, imputed=imputed).impute(data, 1)
    at, functions = (
        np.searchsorted(sim.TIME, data.time[:3]),
        imputations.basis(sim.TIME) @ imputations.components[0, :, :2] / 100,
    )
    a = np.vstack([known.cross_covariance, known.covariance[at]]) @ functions
    b = np.block(
        [
            [known.outcome_variance, known.cross_covariance[at]],
            [known.cross_covariance[at, None], known.covariance[np.ix_(at, at)] + 0.5 * np.eye(3)],
        ]
    )
    draws, covariance = (
        imputations.scores[:, 0, :2].values,
        functions.T @ known.covariance @ functions - a.T @ np.linalg.solve(b, a),
    )
    distance = draws - a.T @ np.linalg.solve(b, np.r_[data.outcome[0], data.value[:3]])
    assert stats.kstest((distance @ np.linalg.inv(covariance) * distance).sum(axis=1), stats.chi2(2).cdf).pvalue > 0.001


def test_imputation_parameters_are_recovered_from_a_large_sample():
    simulated = sim.linear(4000, 5, random_seed=1)
    data, known = simulated.data, simulated.parameters
    model = estimate(data, np.column_stack([np.ones(4000), data.outcome]))
    values, slope = model.basis(sim.TIME), known.cross_covariance / known.outcome_variance
    assert np.abs(values @ model.effects[1] - slope).max() < 0.05
    residuals = simulated.curves - np.outer(data.outcome, slope)
    assert np.abs(values @ model.covariance @ values.T - np.cov(residuals.T)).mean() < 0.02
    assert model.noise_sd[0] ** 2 == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    "family", ["gaussian", "binary", "poisson", "gamma", "negative_binomial", "categorical", "survival"]
)
def test_each_family_recovers_a_level_effect_past_a_confounder(family):
    data = sim.glm(family, 1000, 6, betas=[0.6], confounding=0.4, random_seed=4).data
    result = mb.TwoStage("MeU" if family == "survival" else "MuC", n_imputations=10, family=family).fit(data, 1)
    level = result.effects().iloc[0]
    assert abs(level["estimate"] - 0.6) < 3 * level["sd"] + 0.03
    assert level["sd"] < 0.15


def test_outcome_blind_multiple_imputation_is_attenuated_and_muc_is_not():
    simulated = sim.linear(2000, random_seed=1)
    errors = {method: simulated.error(mb.TwoStage(method, 2, 5).fit(simulated.data, 1)) for method in ("MuC", "MuU")}
    assert errors["MuC"] < 4 < 6.5 < errors["MuU"]


def test_the_bootstrap_widens_the_bands_and_is_the_same_on_an_executor():
    data, settings = sim.linear(100, signal=0, random_seed=1).data, mb.TwoStage(n_imputations=20, bootstrap=True)
    proper = settings.fit(data, 1)
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(settings.fit(data, 1, executor=executor).table, proper.table)
    assert (
        proper.table["between"].iloc[-1]
        > 1.3 * replace(settings, bootstrap=False).fit(data, 1).table["between"].iloc[-1]
    )


def test_components_by_share_of_variance():
    simulated = sim.linear(random_seed=1)  # The shares add up to 0.72, 0.94 and 0.985.
    counts = [
        mb.TwoStage("MeU", share, parameters=simulated.parameters).fit(simulated.data).n_components
        for share in (0.7, 0.9, 0.98)
    ]
    assert counts == [1, 2, 3]


def test_prevalence_moves_the_intercept_and_the_odds_alone():
    data = sim.logistic(n_visits=5, n_cases=200, random_seed=1).data
    sample, population = (mb.TwoStage(n_imputations=5, prevalence=p).fit(data, 1) for p in (None, 0.01))
    np.testing.assert_allclose(
        population.table["estimate"] - sample.table["estimate"], [np.log(1 / 99), 0, 0], atol=1e-12
    )
    before, after = (result.predict(data)["estimate"] for result in (sample, population))
    np.testing.assert_allclose(after / (1 - after), before / (1 - before) / 99)


def test_the_papers_troubles_are_warned_of(base):
    with pytest.warns(mb.MisfitWarning, match="reject true nulls"):
        test = mb.TwoStage(n_imputations=5, bootstrap=False).fit(sim.linear(random_seed=1).data, 1).test("norm")
    assert test.pvalue < 1e-4
    with pytest.warns(mb.MisfitWarning, match="too narrow"):
        mb.TwoStage("MeC").fit(mb.read_curves(base)).predict(base)
    for events in (base["subject"] <= 2, base["subject"] <= 20):
        table = base.assign(outcome=events, value=base["value"] + 20 * events * (events.sum() > 20))
        with pytest.warns(mb.MisfitWarning, match="(?i)separation"):
            assert np.isfinite(
                mb.TwoStage(n_imputations=5).fit(mb.read_curves(table), 1).coefficient()["estimate"]
            ).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "muc"},
        {"n_components": 0},
        {"n_imputations": 1},
        {"n_imputations": 10**6},
    ],
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(mb.InputError, match=list(settings)[-1]):
        mb.TwoStage(**settings)


@pytest.mark.parametrize("family", ["poisson", "gamma", "negative_binomial"])
def test_muc_warns_of_a_log_link_and_the_default_method_finds_the_effect(family):
    data = sim.glm(family, 2000, 2, random_seed=1).data
    with pytest.warns(mb.MisfitWarning, match="Use MeU"):
        mb.TwoStage("MuC", n_imputations=2, family=family).fit(data, 1)
    result = mb.TwoStage(family=family).fit(data, 1)
    assert result.effects()["estimate"].iloc[0] == pytest.approx(1, abs=0.15)
    assert "two-stage MeU" in repr(result)


def test_the_papers_intervals_name_the_bootstrap_wherever_they_appear(pbc_fit, tmp_path):
    comparison = mb.compare(pbc_fit, mb.TwoStage(n_imputations=3, bootstrap=False), n_imputations=3)
    result = comparison.two_stage
    tables = [result.effects(), result.contrast(1), result.table, result.coefficient(), result.level_velocity()]
    for shown in (result, comparison, comparison.table, comparison.coefficient(), *tables):
        assert "bootstrap=True" in repr(shown)
    for table in (*tables, comparison):
        mb.write_table(table, tmp_path / "table.csv")
        assert "bootstrap=True" in (tmp_path / "table.csv").read_text()
    for axes in (mb.plot_coefficient(result), mb.plot_level_velocity(result), mb.plot_comparison(comparison)):
        assert "bootstrap=True" in axes.texts[0].get_text()
    for proper in (comparison.pooled, mb.compare(pbc_fit, n_imputations=3)):
        assert "too narrow" not in repr(proper)


@pytest.mark.parametrize(("family", "method"), [("poisson", "MeU"), ("survival", "MeU"), ("binary", "MuC")])
def test_a_rare_level_without_events_is_named_and_claims_nothing(family, method):
    data = sim.glm(family, 200, random_seed=1).data
    rare = np.isin(np.arange(200), np.flatnonzero(data.outcome == 0)[:2])
    data = replace(data, covariates=1.0 * rare[:, None], covariate_names=("site[b]",))
    result = mb.TwoStage(method, n_imputations=5, family=family).fit(data, 1)
    assert not result.separated
    assert result.table.loc["site[b]", "pvalue"] > 0.5
    assert "'site[b]' is infinite" in repr(result)


def test_a_curve_of_three_subjects_does_not_stop_the_bootstrap_of_the_curve_model():
    data = sim.glm("survival", 100, betas=[1.0, 0.0], random_seed=1).data
    data = data.keep_visits((data.visit_curve == 0) | (data.visit_subject < 3))
    assert np.isfinite(mb.TwoStage("MeU").fit(data).effects()["sd"]).all()


def test_times_that_say_nothing_of_risk_are_refused():
    data = sim.glm("survival", 50, random_seed=1).data
    with pytest.raises(mb.InputError, match="one and the same time"):
        mb.TwoStage("MeU").fit(replace(data, followup=1 + data.outcome))
