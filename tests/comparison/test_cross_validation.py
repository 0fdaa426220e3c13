from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.duration.survfunc import CumIncidenceRight

import misfit_bayes as mb
from misfit_bayes.comparison.folds import plan_folds
from misfit_bayes.comparison.plain import plain_regressions
from misfit_bayes.comparison.scores import _concordance, censoring_weights, score, score_table
from misfit_bayes.families.registry import code_response
from misfit_bayes.simulation.cohorts import with_rival

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


def uno(data, risk, length):
    """Pair by pair, with statsmodels' Kaplan-Meier estimate of censoring."""
    time, cause = data.followup, data.outcome
    censoring = sm.duration.SurvfuncRight(time + 1e-9 * (cause == 0), cause == 0)
    seen = np.r_[1, censoring.surv_prob][np.searchsorted(censoring.surv_times, time)]
    right = total = 0
    for i in np.flatnonzero((cause == 1) & (time <= length)):
        later = (time > time[i]) | ((time == time[i]) & (cause != 1))
        weights = np.where(later, 1 / seen[i], (cause > 1) / seen) / seen[i]
        right, total = right + weights @ (1 + np.sign(risk[i] - risk)) / 2, total + weights.sum()
    return right / total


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
        line = sm.Logit(rows["observed"], sm.add_constant(stats.logistic.ppf(rows["estimate"]))).fit(disp=0)
        assert scores["calibration_slope"] == pytest.approx(line.params.iloc[1], rel=1e-5)
        assert 0.75 < scores["auc"] < 0.95


def test_the_summary_says_what_the_joint_model_beats(on_pbc):
    assert on_pbc.table.loc["covariates alone", "auc"] == pytest.approx(0.5)
    assert "predicts better than 'covariates alone'" in repr(on_pbc)
    assert mb.plot_calibration(on_pbc).get_ylabel() == "observed risk"


@pytest.mark.usefixtures("brief_refits")
def test_cross_validation_of_a_numeric_outcome():
    data = mb.simulation.linear(120, 5, random_seed=1).data
    result = mb.cross_validate(data, folds=2, random_seed=1)
    assert f"The fit without fold {result.predictions['fold'].max()} did not converge. The" in result.notes[-1]
    table = result.table.loc[["joint", "two-stage"]]
    assert table["rmse"].between(1, data.outcome.std()).all()


@pytest.mark.usefixtures("brief_refits")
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


@pytest.mark.usefixtures("brief_refits")
def test_survival_is_scored_at_each_horizon():
    data = with_rival(1, 150).data
    result = mb.cross_validate(data, folds=2, horizon=[3, 2], random_seed=1)
    pd.testing.assert_frame_equal(result.by_horizon.loc[3], result.table)
    risk = result.predictions.xs("joint")["estimate"].to_numpy()
    assert result.table.loc["joint", "c_index"] == pytest.approx(uno(data, risk, 2))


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
        ({"folds": with_rival(1, 100).to_frame()["subject"] % 2}, "a row for each visit"),
        ({"folds": dict(enumerate(with_rival(1, 100).to_frame()["subject"] % 2))}, "a row for each visit"),
        ({"folds": "site"}, "'site', which was not read"),
        ({"horizon": [2, 500]}, "follow-up ends"),
    ],
)
def test_bad_folds_and_horizons_are_refused_before_any_fit(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.cross_validate(with_rival(1, 100).data, **options)


def tied(seed, n_causes):
    """Simulated follow-up, known to a grid of 2 to 40 times."""
    rng, data = np.random.default_rng(seed), with_rival(1, 100).data
    followup = rng.integers(1, rng.integers(3, 42), 100) * 1.0
    return replace(data, followup=followup, outcome=rng.choice(n_causes + 1, 100) * 1.0)


@pytest.mark.parametrize("n_causes", [1, 2])
def test_under_ties_the_weighted_event_rate_is_that_of_kaplan_meier_or_aalen_johansen(n_causes):
    for data in (tied(seed, n_causes) for seed in range(20)):
        theirs = sm.duration.SurvfuncRight(data.followup, data.outcome == 1)
        times, rates = theirs.surv_times, 1 - theirs.surv_prob
        if n_causes > 1:
            theirs = CumIncidenceRight(data.followup, data.outcome)
            times, rates = theirs.times, theirs.cinc[0]
        for time in np.arange(times[0], data.followup.max() + 0.1, 0.5):
            event, weights = censoring_weights(data, data.landmark + time)
            assert weights.mean() == pytest.approx(1, abs=1e-12)
            assert (weights * event).mean() == pytest.approx(rates[times <= time][-1], abs=1e-12)


def c_index(data, risk, length):
    return score(data, code_response(data), pd.DataFrame({"estimate": risk}), data.landmark + length)["c_index"].value


def test_under_ties_the_c_index_weights_every_pair():
    data, risk = tied(1, 2), np.random.default_rng(1).integers(1, 9, 100) / 10
    assert c_index(data, risk, 8) == pytest.approx(uno(data, risk, 8))


@pytest.mark.parametrize("rival_rate", [1e-9, 0.5])
def test_the_c_index_does_not_rise_with_censoring(rival_rate):
    """The score tells early events well and late ones not at all. Without weights, censoring adds over 0.03."""
    rng, n = np.random.default_rng(1), 20_000
    x, rival, leaving = rng.normal(size=n), rng.exponential(1 / rival_rate, n), rng.exponential(1, n)
    early = rng.exponential(size=n) / np.exp(2 * x - 1)
    time = np.where(early < 0.3, early, 0.3 + rng.exponential(size=n))
    whole = replace(with_rival(1, 100).data.take(np.arange(n) % 100), followup=np.minimum(time, rival))
    whole = replace(whole, outcome=1.0 + (rival < time))
    cut = replace(
        whole, followup=np.minimum(whole.followup, leaving), outcome=whole.outcome * (whole.followup < leaving)
    )
    found = [_concordance(data, *censoring_weights(data, data.landmark + 2), x).value for data in (whole, cut)]
    assert found[1] == pytest.approx(found[0], abs=0.01)


@pytest.mark.parametrize("sites", [["north", "south", "west"], [10, 20, 30]])
@pytest.mark.parametrize("role", ["covariates", "keep"])
def test_a_columns_name_gives_its_folds(base, sites, role):
    table = base.assign(site=np.array(sites)[base["subject"] % 3])
    data = mb.read_curves(table, **{role: ["site"]})
    fold, labels, _ = plan_folds(data, code_response(data), "site", None, 1)
    assert labels[fold].tolist() == table.groupby("subject")["site"].first().tolist()


def test_a_larger_cohorts_folds_serve_a_part_of_it(base):
    data, labels = mb.read_curves(base), np.arange(1, 5000)
    fold, *_ = plan_folds(data, code_response(data), pd.Series(labels % 3, labels), None, 1)
    np.testing.assert_array_equal(fold, data.subjects % 3)
