"""What is particular to competing events. As one of `CASES`, they also go through every later step."""

from dataclasses import replace

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

import misfit_bayes as mb
from misfit_bayes.simulation.cohorts import distance_from_aalen_johansen, with_rival

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


def short_fit(data):
    return mb.JointModel().fit(data, 1, chains=2, draws=250, progressbar=False)


@pytest.mark.parametrize("yearly", [False, True])
def test_mean_incidence_follows_aalen_johansen(yearly):
    data = with_rival(1, 200, yearly).data
    assert distance_from_aalen_johansen(short_fit(data)) < 1
    assert distance_from_aalen_johansen(mb.TwoStage("MeU").fit(data)) < 1


def test_incidences_and_survival_add_up_to_one(fitted):
    fit, times = fitted("competing events")[1], [1.0, 1.4, 2.0]
    some = fit.data.take(np.arange(5))
    first, second = (fit.predict_incidence(some, time=times, cause=cause)["estimate"] for cause in (None, 2))
    np.testing.assert_allclose(first + second + fit.predict_survival(some, time=times)["estimate"], 1)
    np.testing.assert_allclose(fit.predict(some, horizon=1.4)["estimate"], first.isel(time=1))


def test_each_causes_regression_is_a_cox_model_in_which_the_other_censors():
    data = with_rival(2, 200).data
    result = mb.TwoStage("MuU", n_imputations=2).fit(data, 1)
    scores = result.imputations.scores[0].to_numpy()
    wanted = [PHReg(data.followup, scores, data.outcome == cause).fit().params for cause in (1, 2)]
    np.testing.assert_allclose(result.rubin.estimates[0], np.ravel(wanted), rtol=1e-5)


def test_with_none_competing_the_header_says_that_other_events_censor():
    table = with_rival(1, 100).to_frame()
    result = mb.TwoStage("MuU", n_imputations=2).fit(
        mb.read_curves(table, event="dead", competing=[], followup="followup", landmark=1)
    )
    assert "other events taken as censoring" in result.predict(table).columns.name


def test_the_hazard_check_finds_an_effect_that_reverses():
    simulated, rng = mb.simulation.glm("survival", 300, betas=[1.0], random_seed=1), np.random.default_rng(1)
    assert short_fit(simulated.data).hazard_check()["pvalue"].iloc[0] > 0.01
    early, late = (rng.exponential(size=300) / np.exp(sign * simulated.eta) for sign in (1, -1))
    data = replace(simulated.data, followup=np.where(early < 0.5, early, 0.5 + late), outcome=np.ones(300))
    level = short_fit(data).hazard_check().iloc[0]
    assert level["statistic"] < level["lower"] - 2


def test_a_level_without_one_of_the_events_spoils_no_one_elses_prediction():
    table = with_rival(1, 200).to_frame()
    spared = table.query("outcome != 'transplanted'")["subject"].unique()[:8]
    table["site"] = np.where(table["subject"].isin(spared), "C", "B")
    events = {"event": "dead", "competing": ["transplanted"], "followup": "followup", "landmark": 1}
    plain, adjusted = (mb.read_curves(table, covariates=names, **events) for names in ([], ["site"]))
    wanted = mb.TwoStage("MeU").fit(plain, 1).predict(table, cause="transplanted")["estimate"]
    fit = short_fit(adjusted)
    assert fit.checks.table["r_hat"].max() < 1.1
    for result in (fit, mb.TwoStage("MeU").fit(adjusted, 1)):
        risks = result.predict(table, cause="transplanted")["estimate"]
        assert (risks - wanted).drop(spared).abs().mean() < 0.03
        assert risks[spared].mean() < wanted[spared].mean()


def test_a_list_of_horizons_gives_a_row_for_each(fitted):
    fit = fitted("competing events")[1]
    new, horizons = fit.data.take([0, 1]), [2.0, 1.5]
    table = fit.predict(new, horizon=horizons, cause=2)
    for horizon in horizons:
        np.testing.assert_allclose(table.xs(horizon, level="horizon"), fit.predict(new, horizon=horizon, cause=2))
    assert [ax.get_ylabel() for ax in mb.plot_risk(fit, new, horizon=horizons, cause=2)] == [
        "risk of outcome = 2 by 2",
        "risk of outcome = 2 by 1.5",
    ]
