import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import misfit_bayes as mb
from misfit_bayes.families.registry import code_response
from misfit_bayes.regression.registry import regression_of

CASES = json.loads((Path(__file__).parents[1] / "reference/rubin_pooling.json").read_text())["cases"]
MICE = {"estimate": "estimate", "within": "ubar", "between": "b", "total": "t", "df": "df", "riv": "riv", "fmi": "fmi"}
MICE |= {"pvalue": "p_value", "lower": "ci95_low", "upper": "ci95_high"}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_rubins_rules_match_mice_and_mitml(case):
    pooled = mb.pool(case["estimates"], case["covariances"], df_complete=case["dfcom"])
    for ours, theirs in MICE.items():
        np.testing.assert_allclose(pooled.table[ours], case["mice_pool"][theirs], rtol=1e-8)
    large = mb.pool(case["estimates"], case["covariances"]).test()
    for test, wanted in (
        (large, case["mitml_D1"]),
        (pooled.test(), case.get("mitml_D1_small_sample") or case["mitml_D1"]),
    ):
        np.testing.assert_allclose(
            [test.statistic, *test.df, test.pvalue], [wanted[k] for k in ("F", "df1", "df2", "p_value")], rtol=1e-6
        )


def test_identical_estimates_give_no_nan():
    pooled = mb.pool([2.0] * 5, [1.0] * 5)
    assert np.isfinite(pooled.table.to_numpy()).all()
    assert pooled.test().pvalue == pytest.approx(2 * stats.norm.sf(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], [1.0]), "at least 2"),
        (([1, 2], [1, -1]), "variances positive"),
        (([[1, 2]] * 3, [1, 1]), "shape"),
        (([1, 2],), "covariances"),
    ],
)
def test_bad_estimates_are_refused(arguments, message):
    with pytest.raises(mb.InputError, match=message):
        mb.pool(*arguments)


@pytest.mark.parametrize(
    "family", ["gaussian", "binary", "poisson", "gamma", "negative_binomial", "categorical", "survival"]
)
def test_complete_data_fits_match_statsmodels(family):
    simulated = mb.simulation.glm(family, random_seed=1)
    data, x = simulated.data, simulated.curves[:, [10, 80]] * [1, 10]
    outcome = regression_of(code_response(data, family), data)
    design = outcome.design(x)
    ours = outcome.fit(design)
    if family == "categorical":
        theirs = sm.MNLogit(data.outcome, design).fit(disp=0)
    elif family == "survival":
        theirs = sm.PHReg(data.followup, design, data.outcome).fit()
        times, hazard, _ = outcome.by_cause[0].baseline(design @ theirs.params)
        np.testing.assert_allclose(hazard[:-1], theirs.baseline_cumulative_hazard[0][1][1:], rtol=1e-8)
        assert len(times) == data.outcome.sum()
    elif family == "negative_binomial":
        theirs = sm.NegativeBinomial(data.outcome, design, exposure=data.exposure).fit(method="newton", disp=0)
        assert 1 / ours.dispersion == pytest.approx(theirs.params[-1], rel=1e-3)
    else:
        kinds = {"gaussian": sm.families.Gaussian(), "binary": sm.families.Binomial(), "poisson": sm.families.Poisson()}
        theirs = sm.GLM(
            data.outcome,
            design,
            kinds.get(family) or sm.families.Gamma(sm.families.links.Log()),
            exposure=data.exposure,
        ).fit(tol=1e-12)
    size, loose = ours.coefficients.size, family == "negative_binomial"
    np.testing.assert_allclose(ours.coefficients.ravel(), theirs.params.T.ravel()[:size], rtol=1e-3 if loose else 1e-5)
    np.testing.assert_allclose(
        np.sqrt(np.diag(ours.covariance)), theirs.bse.T.ravel()[:size], rtol=0.02 if loose else 1e-5
    )


def test_light_ties_follow_breslow():
    simulated = mb.simulation.glm("survival", random_seed=1)
    data, x = replace(simulated.data, followup=np.ceil(simulated.data.followup * 200)), simulated.curves[:, [10, 80]]
    ours, theirs = regression_of(code_response(data), data).fit(x), sm.PHReg(data.followup, x, data.outcome).fit()
    np.testing.assert_allclose(ours.coefficients[0], theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.covariance, theirs.cov_params(), rtol=1e-6)


def test_heavy_ties_are_a_cloglog_regression_on_each_subjects_intervals():
    simulated = mb.simulation.glm("survival", random_seed=1)
    data = replace(simulated.data, followup=np.minimum(np.ceil(3 * simulated.data.followup), 4))
    x, outcome = simulated.curves[:, [10, 80]], regression_of(code_response(data), data)
    subject, interval = np.nonzero(np.arange(1, 5) <= data.followup[:, None])
    event = data.outcome[subject] * (data.followup[subject] == interval + 1)
    cloglog = sm.families.Binomial(sm.families.links.CLogLog())
    theirs = sm.GLM(event, np.hstack([x[subject], np.eye(4)[interval]]), cloglog).fit(method="newton", tol=1e-12)
    ours = outcome.fit(x)
    np.testing.assert_allclose(ours.coefficients[0], theirs.params[:2], rtol=1e-6)
    np.testing.assert_allclose(ours.covariance, theirs.cov_params()[:2, :2], rtol=1e-5)
    hazard = outcome.by_cause[0].baseline(x @ ours.coefficients[0])[1]
    np.testing.assert_allclose(hazard, np.exp(theirs.params[2:]).cumsum(), rtol=1e-6)


def test_the_sandwich_is_near_that_of_statsmodels():
    simulated = mb.simulation.glm("negative_binomial", 2000, random_seed=1)
    data, outcome = simulated.data, regression_of(code_response(simulated.data, "poisson"), simulated.data)
    design = outcome.design(simulated.curves[:, [10, 80]])
    theirs = sm.GLM(data.outcome, design, sm.families.Poisson(), exposure=data.exposure).fit(cov_type="HC0")
    ratio = np.sqrt(np.diag(outcome.fit(design, sandwich=True).covariance)) / theirs.bse
    assert ((ratio > 1) & (ratio < 1.15)).all()  # The leverage correction makes ours a little larger.


@pytest.fixture(scope="module")
def pooled():
    return mb.TwoStage(n_imputations=20).fit(mb.simulation.glm(confounding=0.5, random_seed=2).data, 1)


def test_a_users_own_analysis_of_the_imputations_gives_the_same_pool(pooled):
    frames = pooled.imputations.to_frame().groupby("imputation")
    fits = [sm.OLS(f["outcome"], sm.add_constant(f[["w", "score_1", "score_2"]])).fit() for _, f in frames]
    own = mb.pool(pd.DataFrame([f.params for f in fits]), [f.cov_params() for f in fits], df_complete=fits[0].df_resid)
    np.testing.assert_allclose(own.table.iloc[1:], pooled.table.iloc[1:], rtol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "binary", "categorical", "survival"])
def test_statsmodels_results_on_the_frames_give_the_same_pool(family):
    ours = mb.TwoStage("MuU", n_imputations=4, family=family).fit(mb.simulation.glm(family, random_seed=2).data, 1)
    formula = "outcome ~ score_1 + score_2"
    analyses = {
        "gaussian": lambda t: smf.ols(formula, t).fit(),
        "binary": lambda t: smf.logit(formula, t).fit(disp=0),
        "categorical": lambda t: smf.mnlogit(formula, t.assign(outcome=t["outcome"].cat.codes)).fit(disp=0),
        "survival": lambda t: smf.phreg("followup ~ score_1 + score_2", t, status=t["outcome"]).fit(),
    }
    theirs = mb.pool([analyses[family](table) for table in ours.imputations.frames()])
    columns = ["estimate", "sd"] if family in ("categorical", "survival") else ["estimate", "sd", "df"]
    np.testing.assert_allclose(theirs.table[columns], ours.rubin.table[columns], rtol=1e-5)
    assert theirs.names[-1].endswith("score_2")


def test_results_of_different_models_are_refused(pooled):
    table = next(pooled.imputations.frames())
    with pytest.raises(mb.InputError, match="different parameters"):
        mb.pool([smf.ols(f"outcome ~ score_{j}", table).fit() for j in (1, 2)])


def test_the_intercept_is_that_of_uncentred_curves(pooled):
    time, data = np.linspace(0, 1, 1001), pooled.data
    curves, beta = pooled.imputations.curves(time).mean(("imputation", "subject")), pooled.coefficient(time)["estimate"]
    alpha, gamma = pooled.table["estimate"].iloc[:2]
    assert alpha + gamma * data.covariates.mean() + (curves * beta).integrate("time") == pytest.approx(
        data.outcome.mean(), abs=0.005
    )


def test_contrasts_and_the_level_velocity_split_are_integrals_of_beta(pooled):
    time = np.linspace(0, 1, 2001)
    beta, split = pooled.coefficient(time)["estimate"], pooled.level_velocity(time)["estimate"]
    np.testing.assert_allclose(split.sum("part"), beta)
    assert float(split.sel(part="velocity").integrate("time")) == pytest.approx(0, abs=1e-5)
    assert pooled.contrast(np.sin)["estimate"].item() == pytest.approx(
        float((beta * np.sin(time)).integrate("time")), abs=1e-5
    )
    rise = pooled.contrast(pd.Series([-0.5, 0.5], [0, 1]))
    np.testing.assert_allclose(pooled.effects()[rise.columns], pd.concat([pooled.contrast(1), rise]))


def test_the_simultaneous_band_holds_the_stated_share_of_curves(pooled):
    pooled = mb.TwoStage(n_imputations=20, bootstrap=False).fit(pooled.data, 1)  # Its components don't vary.
    band, rubin = pooled.coefficient(band="simultaneous"), pooled.rubin
    functions = pooled.basis(band["time"].values) @ pooled.imputations.components[0]
    curves = np.random.default_rng(0).multivariate_normal(rubin.estimate, rubin.total, 20000)[:, -2:] @ functions.T
    assert 0.945 < ((curves > band["lower"].values) & (curves < band["upper"].values)).all(axis=1).mean() < 0.97


def test_times_outside_the_domain_are_refused_and_one_time_keeps_its_dimension(pooled):
    assert pooled.coefficient(1.0)["estimate"].shape == (1,)
    with pytest.raises(mb.InputError, match="1 of the times lie outside"):
        pooled.coefficient([0.5, 1.1])
    with pytest.raises(mb.InputError, match="10,000"):
        pooled.coefficient(np.zeros(10_001))


def clustered(seed):
    """Simulated: 8 clusters of 50."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(8), 50)
    x = rng.normal(size=400)
    return pd.DataFrame({"x": x, "group": group, "y": x + 3 * rng.normal(size=8)[group] + 3 * rng.normal(size=400)})


def test_each_kind_of_result_pools_with_its_own_degrees_of_freedom():
    t = clustered(1)
    robust = sm.OLS.from_formula("y ~ x", t).fit(cov_type="cluster", cov_kwds={"groups": t["group"]})
    results = {7: robust, 398: sm.OLS.from_formula("y ~ x", t).fit()}
    results[49] = sm.PHReg(np.exp(t["y"]), t[["x"]], t["group"] == 0).fit()
    assert [mb.pool([result] * 2).df_complete for result in results.values()] == list(results)
    uncorrected = robust.model.fit(cov_type="cluster", cov_kwds={"groups": t["group"], "df_correction": False})
    assert mb.pool([uncorrected] * 2).df_complete == 7
    assert mb.pool([sm.GEE.from_formula("y ~ x", "group", t).fit()] * 2).df_complete == 7


def test_a_mixed_models_variance_is_pooled_in_the_outcomes_units():
    def pooled(unit):
        tables = [clustered(seed).assign(y=lambda t: unit * t["y"]) for seed in (1, 2)]
        fits = [sm.MixedLM.from_formula("y ~ x", t, groups="group").fit() for t in tables]
        return mb.pool(fits).table.loc["group Var"], np.mean([fit.cov_re.iloc[0, 0] for fit in fits])

    (ours, theirs), (scaled, _) = pooled(1), pooled(10)
    assert ours["estimate"] == pytest.approx(theirs)
    assert scaled["sd"] == pytest.approx(100 * ours["sd"], rel=1e-3)
