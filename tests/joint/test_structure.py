"""Bends, groups, clusters, matched sets and mediation. As `CASES`, they also go through every later step."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit

import misfit_bayes as mb
from misfit_bayes.atomic import with_digest
from misfit_bayes.comparison.loo import Loo
from misfit_bayes.joint.groups import log_likelihood
from misfit_bayes.numerics.bends import bend_basis
from misfit_bayes.simulation.designs import TIME
from misfit_bayes.simulation.structure import Trial

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
SHORT = {"chains": 2, "draws": 400, "progressbar": False}


@pytest.fixture
def trial():
    return Trial(np.random.default_rng(1), "gaussian")


def seen_well(trial, curves, y, **columns):
    """A table of dense and precise visits, and one of the subjects with their true levels."""
    table = trial.table(curves, y, 40, 0.05, **columns)
    return table, pd.DataFrame({"y": y, "level": np.trapezoid(curves, TIME), **columns})


def fit_level(table, reading, family="auto", **settings):
    data = mb.read_curves(table, domain=(0, 1), **reading)
    return mb.JointModel(family, 6, shape="constant", **settings).fit(data, 1, **SHORT)


def agrees(row, estimate, error):
    assert row["estimate"] == pytest.approx(estimate, abs=0.3 * error)
    assert row["sd"] == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("family", ["gaussian", "binary"])
def test_groups_and_a_formula_agree_with_a_glm(trial, family):
    arm, age, x = np.arange(500) % 2, trial.rng.normal(size=500), trial.curves(500)
    y = replace(trial, family=family).outcome((0.3 + 0.5 * arm) * x.mean(axis=1) + 0.4 * age**2 - 0.4)
    table, subjects = seen_well(trial, x, y, arm=arm, age=age)
    fit = fit_level(table, {"formula": "poly(age, 2) + arm"}, by="arm")
    distribution = sm.families.Binomial() if family == "binary" else sm.families.Gaussian()
    wanted = smf.glm("y ~ age + I(age ** 2) + arm * level", subjects, family=distribution).fit()
    agrees(fit.effects().iloc[0], wanted.params["level"], wanted.bse["level"])
    agrees(fit.differences().iloc[0], wanted.params["arm:level"], wanted.bse["arm:level"])
    assert fit.differences().columns.equals(fit.effects().columns)


def test_a_bend_agrees_with_a_glm_on_its_spline(trial):
    x = trial.curves(600)
    table, subjects = seen_well(trial, x, trial.outcome(0.6 * x.mean(axis=1) ** 2))
    fit = fit_level(table, {}, nonlinear="level")
    rows = fit.dose_response([-1.2, 1.2])

    def design(level):
        return np.column_stack([np.ones(len(level)), level, bend_basis((level - fit.bends.centre) / fit.bends.sd)])

    contrasts = design(rows["value"].to_numpy()) - design(rows["reference"].to_numpy())
    wanted = sm.GLM(subjects["y"], design(subjects["level"].to_numpy())).fit().t_test(contrasts)
    for (_, row), estimate, error in zip(rows.iterrows(), wanted.effect, wanted.sd, strict=True):
        agrees(row, estimate, error)
    assert rows["reference"].iloc[0] == pytest.approx(subjects["level"].median(), abs=0.02)
    assert fit.bend_test()["pvalue"].item() < 1e-6
    assert fit.association.pvalue < 1e-6 < 0.01 < mb.association_test(fit.data).pvalue


@pytest.mark.parametrize("count", [6, 200])
def test_clusters_agree_with_a_mixed_model(trial, count):
    site = np.arange(600) % count
    x = trial.curves(600) + 0.6 * trial.curves(count)[site]
    table, subjects = seen_well(trial, x, trial.outcome(x.mean(axis=1) + trial.rng.normal(size=count)[site]), site=site)
    subjects["of_site"] = subjects.groupby("site")["level"].transform("mean")
    wanted = smf.mixedlm("y ~ level + of_site", subjects, groups="site").fit()
    agrees(fit_level(table, {"cluster": "site"}).effects().iloc[0], wanted.params["level"], wanted.bse["level"])


def test_matched_sets_agree_with_the_conditional_logit(trial):
    group, w = np.arange(600) // 3, trial.rng.normal(size=600)
    x = trial.curves(600) + trial.curves(200)[group]
    keys = (x.mean(axis=1) + 0.5 * w + trial.rng.gumbel(size=600)).reshape(-1, 3)
    table, subjects = seen_well(trial, x, 1 * (keys == keys.max(axis=1, keepdims=True)).ravel(), w=w, set=group)
    fit = fit_level(table, {"matched": "set", "covariates": ["w"]})
    wanted = ConditionalLogit(subjects["y"], subjects[["level", "w"]], groups=group).fit()
    agrees(fit.effects().iloc[0], wanted.params["level"], wanted.bse["level"])
    agrees(fit.parameters().loc["covariate_effect[w]"], wanted.params["w"], wanted.bse["w"])
    total = log_likelihood(fit.scores(fit.draws.thin(50)), trial.rng)[0].sum(axis=1).mean()
    assert total == pytest.approx(wanted.llf - 1, abs=0.7)  # A half for each parameter.


def test_mediation_agrees_with_the_product_of_two_regressions(trial):
    arm = np.arange(500) % 2
    x = trial.curves(500) - 1.6 * np.outer(arm, TIME)
    table, subjects = seen_well(trial, x, trial.outcome(x.mean(axis=1) - 0.2 * arm), arm=arm)
    fit = fit_level(table, {"covariates": ["arm"]})
    total, direct = (smf.ols(f"y ~ arm{more}", subjects).fit() for more in ("", " + level"))
    rows = fit.mediation("arm")
    agrees(rows.loc["total"], total.params["arm"], total.bse["arm"])
    agrees(rows.loc["direct"], direct.params["arm"], direct.bse["arm"])
    assert rows["estimate"]["indirect"] == pytest.approx(rows["estimate"]["total"] - rows["estimate"]["direct"])
    gap = fit.mean_curves("arm")["estimate"].diff("group").squeeze()
    np.testing.assert_allclose(gap[::50], (x[1::2].mean(axis=0) - x[::2].mean(axis=0))[[0, 50, 99]], atol=0.12)
    assert len(mb.plot_mean(fit, by="arm").get_legend().get_texts()) == 2


def test_a_group_that_varies_more_has_no_larger_effect(trial):
    arm = np.arange(3000) % 2
    x = trial.curves(3000) * (0.6 + arm[:, None])
    y = x.mean(axis=1) + trial.rng.normal(0, 1 - 0.6 * arm)
    data = mb.read_curves(trial.table(x, y, 2, 1.0, arm=arm), covariates=["arm"])
    fit = mb.JointModel(by="arm").fit(data, 1, **SHORT)
    for result in (fit, mb.TwoStage("MeU", by="arm").fit(data, 1)):
        assert result.differences()["estimate"][0] == pytest.approx(0, abs=0.25)
    np.testing.assert_allclose(
        fit.parameters().filter(like="group_outcome_sd", axis=0)["estimate"], [1, 0.4], atol=0.15
    )


@pytest.mark.parametrize("label", [3, 18], ids=["complete", "blank under a spline"])
def test_all_terms_together_match_plain_importance_sampling(fitted, label):
    fit, rng = fitted("all terms")[1], np.random.default_rng(0)
    problem, d, i, n = fit.problem, fit.draws[[7]], fit.problem.rank[label - 1], 400_000
    gaps, group, mine = problem.gaps, problem.group[i], problem.subject == i
    cases = np.flatnonzero(gaps.subject == i)
    logits = np.r_[1, gaps.filled[cases[0]]][gaps.free[:, 0]] @ d.covariate_slopes.reshape(-1, gaps.free.shape[1])
    chances = special.softmax(np.r_[0, logits]) if len(cases) > 1 else None
    w = gaps.filled[rng.choice(cases, n, p=chances)]
    shifts, intercepts = d.cluster_shifts.reshape(5, -1), d.cluster_intercepts[0]
    z = w @ d.shift[0] + (shifts - shifts.mean(axis=0))[problem.cluster[i]]
    z += rng.normal(size=z.shape) @ np.linalg.inv(d.group_root[0, group]).T
    curves = d.mean[0] + z @ d.loadings[0].T
    noise = d.noise_sd[0, 0] * d.group_noise[0, group, 0]
    p_visits = stats.norm.pdf(problem.value[mine], curves @ problem.basis[mine].T, noise).prod(axis=1)
    eta = d.linear[0, 0, 0] + w @ d.linear[0, 0, 1:] + (intercepts - intercepts.mean())[problem.cluster[i]]
    eta += (
        z @ d.slopes[0, group] + bend_basis(curves @ problem.bend_rows[0]) @ d.bend_coefficients.reshape(2, -1)[group]
    )
    p_outcome = stats.norm.pdf(problem.y[i], eta, d.dispersion[0] * d.extra[0, group]) / fit.scaling.outcome.scale
    found = log_likelihood(fit.scores(d), rng)[0][0, i]
    assert found == pytest.approx(np.log(np.average(p_outcome, weights=p_visits)), abs=0.03)
    drawn = np.vstack([fit.scores(fit.draws[[7] * 100]).draw(rng)[:, i, : z.shape[1]] for _ in range(10)])
    mean = np.average(z, axis=0, weights=p_visits * p_outcome)
    variance = np.average((z - mean) ** 2, axis=0, weights=p_visits * p_outcome)
    assert (np.abs(drawn.mean(axis=0) - mean) < 4 * np.sqrt(variance / len(drawn))).all()
    np.testing.assert_allclose(drawn.var(axis=0), variance, rtol=0.2)


def test_what_sets_small_sites_apart_is_no_effect_of_the_curves(trial):
    site, of_site = np.arange(450) // 3, trial.rng.normal(size=150)
    x = trial.curves(450) + 0.8 * of_site[site, None]
    table = trial.table(x, x.mean(axis=1) + 1.5 * of_site[site] + 0.5 * trial.rng.normal(size=450), 5, 0.4, site=site)
    fit = mb.JointModel().fit(mb.read_curves(table, cluster="site", domain=(0, 1)), 1, **SHORT)
    for result in (fit, mb.pool(fit.impute(10, 1))):
        assert result.effects()["estimate"][0] == pytest.approx(1, abs=0.12)
    null = table.assign(outcome=(1.5 * of_site[site] + 0.5 * trial.rng.normal(size=450))[table["subject"]])
    assert mb.association_test(mb.read_curves(null, cluster="site")).pvalue > 0.01


@pytest.mark.parametrize("label", [3, 18], ids=["complete", "blank under a spline"])
def test_a_new_clusters_eta_matches_plain_importance_sampling(fitted, label):
    fit, rng, n = fitted("all terms")[1], np.random.default_rng(0), 400_000
    d = replace(fit.draws[[7]], cluster_slopes=np.array([[1.5, -1]]))
    d = replace(d, cluster_shift_scale=0 * d.cluster_shift_scale + 0.8, bend_coefficients=0 * d.bend_coefficients)
    problem = replace(fit.problem, cluster=0 * fit.problem.cluster - 1)
    i = problem.rank[label - 1]
    case, group, mine = problem.gaps.first[i], problem.group[i], problem.subject == i
    w, fitted_shifts = problem.gaps.filled[case], d.cluster_shifts.reshape(5, -1)
    shift = 0.8 * rng.normal(size=(n, fitted_shifts.shape[1])) - fitted_shifts.mean(axis=0)
    z = w @ d.shift[0] + shift + rng.normal(size=shift.shape) @ np.linalg.inv(d.group_root[0, group]).T
    noise = d.noise_sd[0, 0] * d.group_noise[0, group, 0]
    at_visits = (d.mean[0] + z @ d.loadings[0].T) @ problem.basis[mine].T
    weights = stats.norm.pdf(problem.value[mine], at_visits, noise).prod(axis=1)
    intercept = (shift @ d.loadings[0, :2].T) @ [1.5, -1] + d.cluster_scale[0] * rng.normal(size=n)
    eta = d.linear[0, 0] @ np.r_[1, w] + z @ d.slopes[0, group] + intercept - d.cluster_intercepts.mean()
    scores = fit.scores(d, problem)
    given = scores.given_visits(rng).at(problem.gaps.first[None])
    found = scores.predictor_samples(given, lambda size: rng.normal(size=(1, 20_000, size)))[0, :, i, 0]
    mean = np.average(eta, weights=weights)
    assert found.mean() == pytest.approx(mean, abs=0.03)
    assert found.var() == pytest.approx(np.average((eta - mean) ** 2, weights=weights), rel=0.05)


def test_a_new_cluster_is_predicted_less_surely(trial):
    site = np.arange(400) % 10
    x = trial.curves(400)
    table = trial.table(x, trial.outcome(x.mean(axis=1) + 2 * np.sin(site)), 4, 0.5, site=site)
    fit, new = mb.JointModel().fit(mb.read_curves(table, cluster="site"), 1, **SHORT), table.query("subject == 2")
    for result in (fit, mb.pool(fit.impute(10, 1))):
        with pytest.warns(mb.MisfitWarning, match="new cluster"):
            unknown = result.predict(new.assign(site=99)).iloc[0]
        known = result.predict(new).iloc[0]
        assert known["estimate"] - unknown["estimate"] == pytest.approx(2 * np.sin(2) - 0.4, abs=0.5)
        assert unknown["upper"] - unknown["lower"] > 1.4 * (known["upper"] - known["lower"])


@pytest.mark.usefixtures("brief_refits")
def test_random_folds_hold_out_whole_clusters(fitted):
    fit = fitted("all terms")[1]
    folds = mb.cross_validate(fit, folds=2, random_seed=1).predictions.loc["joint", "fold"]
    assert (folds.groupby(folds.index % 5).nunique() == 1).all()
    assert folds.nunique() == 2


def test_the_test_of_association_holds_its_size_with_sites(trial):
    def pvalues(count):
        site = np.arange(240) % count
        y = trial.outcome(1.5 * trial.rng.normal(size=count)[site])
        table = trial.table(trial.curves(240) + trial.curves(count)[site], y, 3, 0.5, site=site)
        return [mb.association_test(mb.read_curves(table, cluster=name)).pvalue for name in ("site", None)]

    ours, ignoring = (np.array([pvalues(count) for count in (6, 120) * 20]) < 0.05).sum(axis=0)
    assert ours <= 5 < 12 < ignoring


@pytest.mark.parametrize(
    ("reading", "settings", "message"),
    [
        ({"covariates": ["arm"]}, {"by": "ward"}, "not a covariate"),
        ({"covariates": ["age"]}, {"by": "age"}, "2 to 12 levels"),
        ({"covariates": ["blank"]}, {"by": "blank"}, "each subject's group"),
        ({"covariates": ["rare"]}, {"by": "rare"}, "too few for an effect"),
        ({}, {"nonlinear": "slope"}, "nonlinear"),
        ({}, {"nonlinear": {"other": "level"}}, "A curve in nonlinear"),
        ({}, {"nonlinear": "level", "shape": "none"}, "none that bends"),
        ({"outcome": "ward"}, {"family": "categorical", "nonlinear": "level"}, "one linear predictor"),
        ({"outcome": "ward", "cluster": "pair"}, {"family": "categorical"}, "one linear predictor"),
        ({"cluster": "arm"}, {}, "too few for clusters"),
        ({"cluster": "blank"}, {}, "is blank for 4 subjects"),
        ({"cluster": "age"}, {}, "No two subjects share"),
        ({"cluster": "ward", "matched": "pair"}, {}, "Leave cluster out"),
        ({"matched": "pair"}, {}, "cases and controls"),
        ({"matched": "ward", "outcome": "arm"}, {}, "must have one case"),
        ({"matched": "pair", "outcome": "arm"}, {"family": "gaussian"}, "binary family"),
        ({"matched": "pair", "outcome": "arm"}, {"prevalence": 0.1}, "no risks"),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_sampling(base, reading, settings, message):
    who = base["subject"] - 1
    table = base.assign(arm=who % 2, ward=who % 3, pair=who // 2, half=who // 20, age=who + 20, rare=1 * (who < 4))
    with pytest.raises(mb.InputError, match=message):
        mb.JointModel(**settings).build(mb.read_curves(table.assign(blank=(who % 2).mask(who < 4)), **reading))


def test_a_set_without_a_case_is_left_out_of_the_comparison_aloud(base):
    who = base["subject"] - 1
    with pytest.warns(mb.MisfitWarning, match="2 subjects are in no set"):
        data = mb.read_curves(base.assign(outcome=(who % 2) * (who > 1), pair=who // 2), matched="pair")
    assert np.isnan(data.outcome).sum() == 2


def test_a_saved_formula_is_checked_when_it_is_loaded(fitted, tmp_path):
    import h5netcdf

    fitted("all terms")[1].save(path := tmp_path / "fit.nc")
    with h5netcdf.File(path, "a") as file:
        settings = file.attrs["misfit_bayes_settings"]
        file.attrs["misfit_bayes_settings"] = settings.replace("cr(w, df=3) + arm", "print(w) + arm")
    path.write_bytes(with_digest(path.read_bytes()))  # Anyone can give a file its digest.
    with pytest.raises(mb.InputError, match="can't use print"):
        mb.load(path)


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
def test_blanks_under_a_transform_or_a_spline_leave_little_confounding():
    trial = Trial(rng := np.random.default_rng(1), "gaussian")
    w, blank = rng.normal(size=800), rng.random(800) < 0.4
    known = {"w": np.where(blank, np.nan, w), "crp": np.where(blank, np.nan, np.exp(w))}
    table = trial.table(trial.curves(800) + 1.5 * w[:, None], rng.normal(2 * w, 0.5), 4, 0.4, **known)
    plain, logged, spline = (
        mb.JointModel().fit(mb.read_curves(table, formula=formula), 1, chains=1, tune=40, draws=100, progressbar=False)
        for formula in ("w", "log(crp)", "cr(w, df=4)")
    )
    wanted = plain.effects()["estimate"].iloc[0]
    for fit, bound in ((logged, 0.01), (spline, 0.07)):  # The effect's sd is about 0.03.
        assert fit.effects()["estimate"].iloc[0] == pytest.approx(wanted, abs=bound)
    imputed = logged.impute(1, 1).completed(0)
    assert np.corrcoef(np.log(imputed.sources[blank, 0]), w[blank])[0, 1] > 0.9


def test_a_set_that_the_model_cannot_tell_apart_is_left_out_exactly():
    draws = np.column_stack([np.full(200, np.log(0.5)), np.random.default_rng(1).normal(-1, 0.1, 200)])
    assert Loo.of(draws).densities == pytest.approx([np.log(0.5), -1], abs=0.03)


def test_a_rise_that_the_shape_rules_out_cannot_bend(base):
    with pytest.raises(mb.InputError, match="no rise effect of its own"):
        mb.JointModel(shape="constant", nonlinear="rise").fit(mb.read_curves(base))
