"""A hazard that follows the curve: its statistics, against independent ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import misfit_bayes as mb
from misfit_bayes.joint.groups import log_prior, replicate_data
from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.numerics.history import lag_weights, mean_lag, past_average, slope
from misfit_bayes.simulation.during import cohort
from misfit_bayes.terms.hazard import HazardTerm
from misfit_bayes.terms.history import Record

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
SHORT = {"chains": 2, "draws": 300, "progressbar": False}


@pytest.fixture(scope="module")
def simulated():
    return cohort(np.random.default_rng(1), size=600, visits=6, mean="growing")


@pytest.fixture(scope="module")
def fit(simulated):
    return mb.JointModel().fit(simulated.data, 1, **SHORT)


def test_a_curves_slope_and_past_averages_are_those_of_calculus():
    basis, time = SplineBasis(size=10), np.array([0.1, 0.5, 0.9])
    grid = np.linspace(0, 1, 200)
    square = np.linalg.lstsq(basis(grid), grid**2)[0]
    np.testing.assert_allclose(slope(basis, time) @ square, 2 * time, atol=1e-6)
    start = np.maximum(time - 0.3, 0)
    average = (time**3 - start**3) / 3 / (time - start)
    np.testing.assert_allclose(past_average(basis, time, 0.3, np.inf) @ square, average, atol=1e-8)
    assert past_average(basis, time, 1, 0.01)[2] @ square == pytest.approx(0.81 - 1.8 * 0.01 + 2e-4, abs=1e-5)


def test_a_learnt_weight_is_a_density_with_the_reported_mean():
    lag, position = np.linspace(0, 1, 100_001), np.array([-1.5, 0.0, 1.5])
    weights = lag_weights(position, lag)
    np.testing.assert_allclose(np.trapezoid(weights, lag), 1, atol=1e-4)
    np.testing.assert_allclose(np.trapezoid(weights * lag, lag), mean_lag(position), rtol=1e-4)


def likelihood_errors(fit, draw, rng):
    scores, record = fit.scores(fit.draws[[draw]]), Record.of(fit.problem)
    given = scores.given_visits(rng)
    normals = stats.qmc.MultivariateNormalQMC(np.zeros(4), rng=rng).random(2048)
    rates = np.exp(scores.predictor(given.mean + np.einsum("nij,sj->sni", given.root[0], normals)))
    last, own = (rates * record.last).sum(axis=2) + 1e-300, (rates * record.last * record.event).sum(axis=2)
    event = np.where(fit.problem.y > 0, -np.expm1(-last) * own / last, 1)
    wanted = special.logsumexp(np.log(event) - (rates * record.survived).sum(axis=2), axis=0) - np.log(2048)
    return scores.log_outcome(given)[0] + HazardTerm.log_unit(fit.problem.term, fit.problem) - wanted  # Of a chance.


@pytest.mark.parametrize("design", [{"visits": 2, "effect": 1.5}, {"rival": "one", "intervals": 6, "effect": 1.5}])
def test_the_likelihood_is_that_of_quasi_monte_carlo(design):
    """The rare large errors are those of a subject who long outlived a very high hazard."""
    data = cohort(rng := np.random.default_rng(2), size=150, **design).data
    fit = mb.JointModel(n_components=4).fit(data, 1, **SHORT)
    errors = np.abs([likelihood_errors(fit, draw, rng) for draw in range(0, 600, 75)])
    assert np.quantile(errors, 0.99) < 0.05  # It runs from 0.01 to 0.03 with the draws.
    assert errors.mean() < 0.005


def test_the_effect_is_found_and_drop_out_leaves_the_mean_unbiased(fit, simulated):
    effect = fit.effects().iloc[0]
    assert effect["estimate"] == pytest.approx(1, abs=2.5 * effect["sd"])
    assert effect["sd"] < 0.12
    late = simulated.table.query("time > 0.7")
    assert (late["value"] - 14 * late["time"] ** 0.6).mean() < -0.3  # Those with high values have left.
    mean = fit.idata["posterior"]["mean"].sel(time=0.85, method="nearest").mean()
    assert mean == pytest.approx(14 * 0.85**0.6, abs=0.17)


def test_late_entry_leaves_the_effect_and_the_mean_unbiased():
    """A quarter of the subjects are there from the start."""
    fit = mb.JointModel().fit(cohort(np.random.default_rng(1), size=600, entry="late", effect=1.5).data, 1, **SHORT)
    effect = fit.effects().iloc[0]
    assert effect["estimate"] == pytest.approx(1.5, abs=2.5 * effect["sd"])
    assert np.abs(fit.idata["posterior"]["mean"].mean(("chain", "draw"))).mean() < 0.12


def test_there_is_no_hazard_before_an_entry_that_all_share(simulated):
    """As with health records from before an index date."""
    table = simulated.table.query("followup > 0.3").assign(entry=0.3)
    fit = mb.JointModel().fit(mb.read_curves(table, followup="followup", entry="entry"), 1, **SHORT)
    effect = fit.effects().iloc[0]
    assert effect["estimate"] == pytest.approx(1, abs=2.5 * effect["sd"])
    assert not fit.problem.enter_late
    survival = fit.predict_survival(table.head(20), landmark=0.1, time=[0.29, 0.6])["estimate"]
    np.testing.assert_allclose(survival.sel(time=0.29), 1)
    assert (survival.sel(time=0.6) < 1).all()


def test_the_effects_log_prior_is_students_with_the_stated_sd(fit):
    wanted = stats.t(3, scale=fit.model.priors.beta_scale / stats.t(3).std()).logpdf(fit.draws.beta.ravel())
    assert np.ptp(log_prior(fit)["beta"] - wanted) < 1e-9


@pytest.mark.parametrize("design", [{}, {"entry": "late", "confounder": "one"}])
def test_the_pooled_regression_is_statsmodels_cox_model_of_the_frames(design):
    fit = mb.JointModel().fit(cohort(np.random.default_rng(3), size=200, **design).data, 1, **SHORT)
    imputations = fit.impute(3, 1)
    results = []
    for frame in imputations.frames():
        columns = frame.filter(["w", "value value"])
        # statsmodels counts a subject as at risk at the very time of entry.
        results.append(PHReg(frame["stop"], columns, frame["event"], frame["start"] + 1e-9, ties="breslow").fit())
    found, wanted = (
        mb.pool(imputations).table,
        mb.pool([each.params for each in results], [each.cov_params() for each in results]).table,
    )
    np.testing.assert_allclose(found[["estimate", "sd"]], wanted[["estimate", "sd"]], rtol=1e-4)


def test_the_last_value_is_a_cox_model_on_measurements_carried_forward(fit, simulated):
    visits = simulated.table.sort_values(["subject", "time"])
    stop = visits.groupby("subject")["time"].shift(-1).fillna(visits["followup"])
    event = visits["outcome"] * (stop == visits["followup"])
    wanted = PHReg(stop, visits[["value"]], event, visits["time"] + 1e-9, ties="breslow").fit()
    table = mb.compare(fit, n_imputations=20).table.set_index("method")
    assert list(table.index) == ["posterior", "pooled", "two-stage", "last value"]
    assert table.loc["last value", "estimate"] == pytest.approx(wanted.params[0], rel=1e-4)
    assert table.loc["last value", "sd"] == pytest.approx(wanted.bse[0], rel=1e-4)
    assert table.loc["pooled", "estimate"] == pytest.approx(table.loc["posterior", "estimate"], abs=0.05)


@pytest.mark.parametrize("landmark", [0.1, 0.4, 0.6])
def test_risks_from_any_landmark_match_kaplan_meier_in_each_third(fit, simulated, landmark):
    table = simulated.table[simulated.table["followup"] > landmark]
    risk = fit.predict(table, landmark=landmark, within=0.3)["estimate"]
    subjects = table.groupby("subject").first().loc[risk.index]
    for _, own in subjects.assign(risk=risk).groupby(pd.qcut(risk, 3), observed=True):
        curve = SurvfuncRight(own["followup"], own["outcome"])
        at = np.searchsorted(curve.surv_times, landmark + 0.3, side="right") - 1
        assert own["risk"].mean() == pytest.approx(1 - curve.surv_prob[at], abs=3 * curve.surv_prob_se[at])


def test_a_prediction_uses_the_visits_up_to_its_landmark_alone(fit, simulated):
    new = simulated.table.query("subject < 12 and followup > 0.5")[["subject", "time", "value"]]
    wanted = fit.predict(new.query("time <= 0.4"), landmark=0.4, horizon=0.8)
    changed = new.assign(value=new["value"] + 2 * (new["time"] > 0.4), since=0.4)
    for options in ({"landmark": 0.4, "horizon": 0.8}, {"landmark": "since", "within": 0.4}):
        np.testing.assert_allclose(fit.predict(changed, **options), wanted, rtol=1e-6)
    survival = fit.predict_survival(new, landmark=0.4, time=[0.2, 0.4, 0.8])["estimate"]
    np.testing.assert_allclose(survival, np.column_stack([np.ones((len(wanted), 2)), 1 - wanted["estimate"]]))


def test_the_risk_at_each_visit_is_that_from_the_visits_so_far(fit, simulated):
    own = simulated.table.query("subject == subject.min()").sort_values("time").query("time < 0.7")
    found = fit.predict_by_visit(own, within=0.2)["estimate"].to_numpy()[-len(own) :]
    wanted = [fit.predict(own.head(1 + k), within=0.2)["estimate"].item() for k in range(len(own))]
    np.testing.assert_allclose(found, wanted, atol=0.02)


def test_a_horizon_before_a_subjects_landmark_is_left_blank_with_a_warning(fit):
    new = pd.DataFrame({"subject": [1, 2], "time": [0.1, 0.7], "value": [3.5, 11.0]})
    with pytest.warns(mb.MisfitWarning, match="1 risk is left blank"):
        assert fit.predict(new, horizon=0.5)["estimate"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda fit: fit.predict(fit.data, landmark=2), "within follow-up"),
        (lambda fit: fit.predict(fit.data, landmark=0.5, horizon=0.2), "No subject has a risk"),
        (lambda fit: fit.predict(fit.data, horizon=0.9, within=0.1), "either horizon"),
        (lambda fit: fit.predict(fit.data, within=-1), "positive length"),
        (lambda fit: fit.predict(fit.data, landmark="age"), "no complete column"),
        (lambda fit: fit.predict(fit.data.to_frame(), landmark="today"), "set the landmark option"),
        (lambda fit: fit.predict(fit.data, horizon=5), "give within instead"),
        (lambda fit: mb.cross_validate(fit, landmark=[0.2, 0.6], horizon=0.5), "0.6 is too late"),
        (lambda fit: fit.periods(), "landmark"),
        (lambda fit: fit.projected(), "landmark"),
        (lambda fit: mb.cross_validate(fit, landmark=1), "fewer than two"),
        (lambda fit: mb.JointModel(shape="last").fit(fit.data), "no shape"),
        (lambda fit: mb.JointModel(nonlinear="level").fit(fit.data), "landmark"),
        (lambda fit: mb.JointModel(history={"weight": "slope"}).fit(fit.data), "A curve in history"),
        (lambda _: mb.JointModel(history="value").fit(mb.datasets.pbc()), "no landmark"),
        (lambda _: mb.JointModel(history="area"), "weighted"),
        (lambda _: mb.JointModel(window=2), "leave it out"),
        (lambda _: mb.JointModel(history="average", window=0), "positive"),
    ],
)
def test_refusals_name_the_cure(fit, step, message):
    with pytest.raises(mb.InputError, match=message):
        step(fit)


def test_the_checks_pass_a_right_model_and_see_an_effect_that_fades(fit):
    assert fit.assumptions()["holds"].all()
    fading = cohort(np.random.default_rng(4), lambda curves: curves * np.linspace(1.5, -1, curves.shape[1]), size=500)
    wrong = mb.JointModel().fit(fading.data, 1, **SHORT)
    assert not wrong.assumptions().loc["proportional hazards", "holds"]
    assert wrong.hazard_check()["statistic"].item() < -3


def test_a_subject_who_is_unseen_by_the_landmark_is_counted(fit):
    with pytest.warns(mb.MisfitWarning, match="1 subject has no visit by the landmark"):
        fit.predict(pd.DataFrame({"subject": [1, 2], "time": [0.1, 0.7], "value": [3.5, 11.0]}), landmark=0.3)


def test_replicated_visits_allow_for_drop_out(fit):
    replicated, late = replicate_data(fit, fit.draws.thin(50), np.random.default_rng(0), True)[1], fit.data.time > 0.7
    assert replicated[:, late].mean() == pytest.approx(fit.data.value[late].mean(), abs=0.12)


def test_compare_says_when_the_last_value_has_the_stronger_effect(fit):
    comparison = mb.compare(fit, n_imputations=5)
    assert not comparison.cautions
    weakened = replace(fit, draws=replace(fit.draws, beta=fit.draws.beta / 20))
    assert "may misfit" in str(replace(comparison, fit=weakened))
