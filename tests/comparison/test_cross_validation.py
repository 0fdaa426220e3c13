import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import misfit_bayes as mb
from misfit_bayes.comparison.plain import plain_regressions
from misfit_bayes.comparison.scores import score, score_table
from misfit_bayes.families.registry import code_response
from misfit_bayes.simulation.cohorts import with_rival

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


@pytest.fixture(scope="module")
def on_pbc(pbc_fit):
    return mb.cross_validate(pbc_fit, folds=2, random_seed=1)


def test_scores_are_those_of_the_predictions(on_pbc, pbc_fit):
    for model, scores in on_pbc.table.drop("covariates alone").iterrows():
        rows = on_pbc.predictions.xs(model)
        assert rows.index.equals(pbc_fit.data.subjects)
        cases, controls = (rows.loc[rows["observed"] == y, "estimate"] for y in (1, 0))
        pairs = len(cases) * len(controls)
        assert scores["auc"] == pytest.approx(stats.mannwhitneyu(cases, controls).statistic / pairs)
        assert scores["brier"] == pytest.approx(((rows["observed"] - rows["estimate"]) ** 2).mean())
        assert 0.75 < scores["auc"] < 0.95


def test_the_summary_says_what_the_joint_model_beats(on_pbc):
    assert on_pbc.table.loc["covariates alone", "auc"] == pytest.approx(0.5)
    assert "predicts better than 'covariates alone'" in repr(on_pbc)
    assert mb.plot_calibration(on_pbc).get_ylabel() == "observed risk"


def test_cross_validation_of_a_numeric_outcome():
    data = mb.simulation.linear(120, 5, random_seed=1).data
    table = mb.cross_validate(data, folds=2, random_seed=1).table.loc[["joint", "two-stage"]]
    assert table["rmse"].between(1, data.outcome.std()).all()


def test_plain_regressions_of_your_own_folds_are_least_squares():
    simulated = mb.simulation.glm("gaussian", 120, 5, confounding=1.0, random_seed=1)
    table = simulated.to_frame()
    people = table.groupby("subject").agg(y=("outcome", "first"), w=("w", "first"), last=("value", "last"))
    people["mean"] = table.groupby("subject")["value"].mean()
    folds = pd.Series(["a", "b"] * 60, people.index)
    result = mb.cross_validate(simulated.data, folds=folds.iloc[::-1], random_seed=1)
    for name, columns in {"covariates alone": ["w"], "mean and last value": ["w", "last", "mean"]}.items():
        design, ours = sm.add_constant(people[columns]), result.predictions.xs(name).query("fold == 'a'")
        theirs = sm.OLS(people["y"][folds == "b"], design[folds == "b"]).fit().predict(design[folds == "a"])
        np.testing.assert_allclose(ours["estimate"], theirs, atol=1e-3)


@pytest.mark.parametrize("family", ["binary", "poisson", "negative_binomial", "gamma", "categorical", "survival"])
def test_covariates_alone_without_covariates_predict_the_average(family):
    data = mb.simulation.glm(family, 200, random_seed=1).data
    fits = plain_regressions(data, code_response(data, family), 1)
    alone, last = (fits[name]().predict(data)["estimate"] for name in ("covariates alone", "last value"))
    assert alone.mean() == pytest.approx(last.mean(), rel=0.1)
    assert last.std() > alone.std()


def test_survival_is_scored_at_each_horizon():
    data = with_rival(1, 150).data
    result = mb.cross_validate(data, folds=2, horizon=[3, 2], random_seed=1)
    pd.testing.assert_frame_equal(result.by_horizon.loc[3], result.table)
    risk = result.predictions.xs("joint")["estimate"].to_numpy()
    pairs = [
        risk[i] > risk[j]
        for i in np.flatnonzero((data.outcome == 1) & (data.followup <= 2))
        for j in np.flatnonzero((data.followup > data.followup[i]) | (data.outcome == 2))
    ]
    assert result.table.loc["joint", "c_index"] == pytest.approx(np.mean(pairs))


@pytest.mark.parametrize("name", ["auc", "brier", "c_index"])
def test_paired_intervals_match_the_spread_over_samples(name):
    def difference(seed):
        simulated, rng = mb.simulation.glm("survival", 200, 1, random_seed=seed), np.random.default_rng(seed)
        response = code_response(simulated.data)
        tables = {sd: pd.DataFrame({"estimate": stats.norm.cdf(rng.normal(simulated.eta, sd))}) for sd in (0.5, 1.5)}
        row = score_table({sd: score(simulated.data, response, each, 1.7) for sd, each in tables.items()}).iloc[1]
        return row[f"{name}_diff"], (row[f"{name}_upper"] - row[f"{name}_diff"]) / 1.96

    gaps, errors = np.transpose([difference(seed) for seed in range(100)])
    assert errors.mean() == pytest.approx(gaps.std(), rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": [1, 2]}, "2 labels for 100 subjects"),
        ({"folds": {1: 1, 2: 2}}, "lacks the subjects '3'"),
        ({"folds": pd.Series([1, 2], [1, 1])}, "two folds"),
        ({"horizon": [2, 500]}, "follow-up ends"),
    ],
)
def test_bad_folds_and_horizons_are_refused_before_any_fit(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.cross_validate(with_rival(1, 100).data, **options)
