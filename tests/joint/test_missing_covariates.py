"""As one of `CASES`, missing covariates also go through every later step."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import misfit_bayes as mb
from misfit_bayes.inference.target import Target
from misfit_bayes.joint.groups import log_likelihood
from misfit_bayes.simulation.cohorts import with_blanks
from misfit_bayes.simulation.structure import Trial

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


@pytest.fixture(scope="module")
def fit():
    return mb.JointModel().fit(with_blanks(1, "gaussian", 1500), 1, chains=2, draws=300, progressbar=False)


def plain_draws(fit, d, subject, rng, n=400_000):
    """From the model's definition: the amount, the level and the scores, and each draw's weight given what is known."""
    problem, (level,) = fit.problem, fit.problem.gaps.with_levels
    known_w, known_v = problem.gaps.covariates[subject]
    logit, intercept, slope = d.covariate_slopes[0]
    chosen = rng.random(n) < special.expit(logit)
    v, weight = fit.scaling.standard_covariates(level.variable.options)[1 * chosen, 1], np.ones(n)
    w = rng.normal(intercept + slope * v, d.covariate_sd[0, 0])
    if not np.isnan(known_v):
        weight *= v == known_v
    if not np.isnan(known_w):
        w, weight = np.full(n, known_w), weight * stats.norm.pdf(known_w, intercept + slope * v, d.covariate_sd[0, 0])
    covariates, mine = np.column_stack([w, v]), problem.subject == subject
    z = covariates @ d.shift[0] + rng.normal(size=(n, fit.n_components))
    values = (d.mean[0] + z @ d.loadings[0].T) @ problem.basis[mine].T
    weight *= (stats.norm.pdf(problem.value[mine], values, d.noise_sd[0, 0]) / problem.value_unit[mine]).prod(axis=1)
    eta = d.linear[0, 0, 0] + covariates @ d.linear[0, 0, 1:] + z @ d.slopes[0, 0]
    outcome = stats.norm.pdf(problem.y[subject], eta, d.dispersion[0]) / fit.scaling.outcome.scale
    return np.hstack([covariates, z]), weight, outcome


@pytest.mark.parametrize("label", [1, 6, 8, 2], ids=["both blank", "amount blank", "level blank", "complete"])
def test_likelihoods_and_draws_match_plain_importance_sampling(fitted, label):
    fit, rng = fitted("missing covariates")[1], np.random.default_rng(0)
    subject, repeated = fit.problem.rank[label - 1], fit.scores(fit.draws[[7] * 2000])
    values, p_known, p_outcome = plain_draws(fit, fit.draws[[7]], subject, rng)
    outcome, visits = (part[0, subject] for part in log_likelihood(fit.scores(fit.draws[[7]]), rng))
    assert visits == pytest.approx(np.log(p_known.mean()), abs=0.05)
    assert outcome == pytest.approx(np.log(np.average(p_outcome, weights=p_known)), abs=0.05)
    scores = repeated.draw(rng)
    drawn = np.hstack([repeated.covariates(scores)[:, subject], scores[:, subject, : fit.n_components]])
    mean = np.average(values, axis=0, weights=p_known * p_outcome)
    variance = np.average((values - mean) ** 2, axis=0, weights=p_known * p_outcome)
    np.testing.assert_allclose(drawn.mean(axis=0), mean, atol=0.1)
    np.testing.assert_allclose(drawn.var(axis=0), variance, rtol=0.2, atol=1e-6)


def test_the_sampled_density_has_that_likelihood(fitted):
    """The covariates' model has a simple prior, so the density's change along its slopes is known."""
    fit = fitted("missing covariates")[1]
    inputs = fit.model._prepare(fit.data)[0]
    target = Target.of(inputs)
    moved = target.start + np.pad([0.5, -0.3, 0.4], (len(target.start) - 4, 1))
    draws = inputs.unpack(target.variables(np.array([target.start, moved])))
    totals = sum(log_likelihood(fit.scores(draws), np.random.default_rng(0))).sum(axis=1)
    totals += stats.norm.logpdf(draws.covariate_slopes, 0, 2.5).sum(axis=1)
    assert target(moved)[0] - target(target.start)[0] == pytest.approx(totals[1] - totals[0], abs=2e-3)


def test_every_method_finds_the_effects_that_complete_cases_miss(fit):
    tables = [mb.pool(fit.impute(30, 1)).table, mb.TwoStage(n_imputations=30).fit(fit.data, 1).table]
    tables.append(fit.parameters().rename(lambda term: term.removeprefix("covariate_effect[")[:-1]))
    for table in tables:
        rows = table.loc[["age", "smoker[yes]"]]
        assert ((rows["estimate"] - 0.5).abs() < 3 * rows["sd"]).all()
    table = mb.sensitivity_analysis(fit, ["missing"], progressbar=False).table.query("effect == 'level +1'")
    imputed, complete = table["estimate"]
    assert imputed == pytest.approx(1, abs=0.15)
    assert complete < imputed - 0.1


@pytest.mark.parametrize("source", [lambda fit: fit.impute(3, 1), lambda fit: mb.TwoStage().impute(fit.data, 1)])
def test_imputed_tables_fill_the_blanks_and_keep_the_rest(fit, source):
    frames, known = source(fit).frames(), ~np.isnan(fit.data.covariates)
    first, second = (next(frames)[list(fit.data.covariate_names)].to_numpy() for _ in range(2))
    np.testing.assert_array_equal(first[known], fit.data.covariates[known])
    assert set(first[:, 1]) == {0, 1}
    assert (first[~known[:, 0], 0] != second[~known[:, 0], 0]).all()


def test_a_new_subjects_blanks_widen_the_interval(fit):
    whole = with_blanks(2, "gaussian", 60, blanks=False)
    blank = replace(whole, covariates=np.full(whole.covariates.shape, np.nan))
    known, unknown = (fit.predict(each, interval="mean") for each in (whole, blank))
    assert (unknown.eval("upper - lower") > 1.2 * known.eval("upper - lower")).all()
    assert known["estimate"].between(unknown["lower"], unknown["upper"]).mean() > 0.9
    pd.testing.assert_frame_equal(fit.predict(blank.take([3]), interval="mean"), unknown.iloc[[3]])


def test_the_test_holds_its_size_when_a_confounder_is_blank():
    def rejects(seed):
        data = mb.simulation.glm("gaussian", 150, 3, betas=[0.0], confounding=1.0, random_seed=seed).data
        blank = np.random.default_rng(seed).random(150) < special.expit(data.outcome - 1)
        return mb.association_test(replace(data, covariates=np.where(blank[:, None], np.nan, data.covariates))).pvalue

    assert np.mean([rejects(seed) < 0.05 for seed in range(80)]) < 0.12


@pytest.mark.usefixtures("brief_refits")
def test_a_level_of_one_subject_can_be_cross_validated():
    table = mb.simulation.glm("binary", 80, random_seed=1).to_frame()
    table["site"] = np.where(table["subject"] == 1, "A", np.array(["B", "C"])[table["subject"] % 2])
    result = mb.cross_validate(mb.read_curves(table, covariates=["site"]), folds=2, random_seed=1)
    assert np.isfinite(result.predictions["estimate"]).sum() == 5 * 80


def test_effects_of_a_logged_curve_are_given_per_doubling(fitted):
    fit = fitted("missing covariates")[1]
    level, doubled = fit.effects().iloc[0], fit.contrast(np.log(2)).iloc[0]
    assert level[["per_doubling", "per_doubling_upper"]].tolist() == pytest.approx(
        [doubled["estimate"], doubled["upper"]]
    )


def test_a_logged_curve_is_predicted_on_the_users_scale(fitted):
    fit = fitted("missing covariates")[1]
    table = fit.data.to_frame().query("subject == 2")
    band = fit.predict_curves(table, time=table["time"], prob=0.9999).squeeze()
    assert (band["lower"] > 0).all()
    assert np.abs(np.log(band["estimate"].to_numpy() / table["value"])).max() < 2


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
def test_a_skewed_covariate_keeps_its_effect_and_its_range(tmp_path):
    """Cases lack it more often. Imputed as normal, its effect comes out half as large again."""
    trial, n = Trial(np.random.default_rng(1), "binary"), 700
    w, x = trial.rng.lognormal(-0.7, 1.1, n), trial.curves(n)
    y = trial.outcome(x.mean(axis=1) + w - 1.5)
    table = trial.table(x, y, 4, 0.3, w=np.where(trial.rng.random(n) < np.where(y, 0.55, 0.1), np.nan, w))
    wanted = sm.Logit(y, np.c_[np.ones(n), x.mean(axis=1), w]).fit(disp=0).params[-1]
    data = mb.read_curves(table, covariates=["w"])
    mb.JointModel(n_components=2).fit(data, 1, chains=1, draws=150, progressbar=False).save(tmp_path / "fit.nc")
    for result in (fit := mb.load(tmp_path / "fit.nc"), mb.TwoStage(n_imputations=20).fit(data, 1)):
        assert np.log(result.summary()["estimate"].iloc[-1]) == pytest.approx(wanted, rel=0.22)
    assert fit.impute(3, 1).completed(0).covariates.min() > 0
