from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import misfit_bayes as mb
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.joint.groups import log_likelihood
from misfit_bayes.standard.problem import Problem

short = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


def quick(table, draws=100, **reading):
    return mb.JointModel().fit(mb.read_curves(table, **reading), 1, draws=draws, chains=2, progressbar=False)


def test_the_pbc_fit_converges_and_is_labelled(pbc_fit):
    posterior = pbc_fit.idata["posterior"].to_dataset()
    assert pbc_fit.converged
    assert float(az.rhat(pbc_fit.idata, var_names=["beta"])["beta"].max()) <= 1.01
    assert "chosen from the data" in repr(pbc_fit)
    np.testing.assert_allclose((posterior["eigenfunctions"] ** 2).integrate("time"), 1, atol=0.05)
    np.testing.assert_allclose(
        (posterior["eigenfunctions"] ** 2 * posterior["eigenvalues"]).sum("component"), posterior["variance"]
    )
    assert (posterior["eigenfunctions"].sel(component=1) > 0).all()
    np.testing.assert_allclose(posterior["beta"].mean(("chain", "draw")), pbc_fit.coefficient()["estimate"])


def test_the_simultaneous_band_holds_its_share_of_the_draws(pbc_fit):
    band, beta = pbc_fit.coefficient(prob=0.9, band="simultaneous"), pbc_fit.idata["posterior"]["beta"]
    assert float(((beta >= band["lower"] - 1e-9) & (beta <= band["upper"] + 1e-9)).all("time").mean()) == pytest.approx(
        0.9, abs=0.01
    )


def test_the_intercept_and_beta_give_the_linear_predictor_in_the_users_units(fitted):
    fit = fitted("poisson")[1]
    scores, posterior = fit.scores(fit.draws[[0]]), fit.idata["posterior"].to_dataset().isel(chain=0, draw=0)
    z = scores.draw(np.random.default_rng(0))
    curves = fit.units.curves(scores.curves(z))[0, fit.problem.rank, 0] @ fit.basis(posterior["time"].values).T
    eta = (
        float(posterior["intercept"])
        + np.trapezoid(curves * posterior["beta"].values, posterior["time"])
        + np.log(fit.data.exposure)
    )
    eta -= float(posterior["eta_residual_sd"]) ** 2 / 2  # The intercept is that of the mean count.
    np.testing.assert_allclose(eta, scores.predictor(z)[0, fit.problem.rank, 0], atol=0.01)


@short
def test_a_seed_repeats_on_any_number_of_cores(base):
    data = mb.read_curves(base)
    one, two, other = (
        mb.JointModel().fit(data, seed, draws=50, cores=cores, progressbar=False)
        for seed, cores in ((1, 1), (1, 2), (2, 2))
    )
    xr.testing.assert_identical(one.idata, two.idata)
    pd.testing.assert_frame_equal(mb.compare(one, n_imputations=3).table, mb.compare(two, n_imputations=3).table)
    assert not np.allclose(one.beta_draws, other.beta_draws)


@short
@pytest.mark.parametrize(
    ("seed", "days", "grams", "origin"), [(0, 1 / 365.25, 1e-3, 0), (1, 7, 1e4, -31.7), (2, 1000, 2.2, 12.5)]
)
def test_order_labels_units_and_origins_change_only_the_scale(seed, days, grams, origin):
    table, rng = mb.simulation.linear(40, 4, random_seed=seed).to_frame(), np.random.default_rng(seed)
    names = dict(zip(range(1, 41), [f"P-{i}" for i in rng.permutation(40)], strict=True))
    changed = table.sample(frac=1, random_state=seed).assign(
        subject=lambda t: t["subject"].map(names),
        time=lambda t: (t["time"] + origin) * days,
        value=lambda t: (t["value"] - origin) * grams,
        outcome=lambda t: 3 * t["outcome"] + 1,
    )
    before, after = quick(table, 20), quick(changed, 20)
    np.testing.assert_allclose(after.beta_draws * grams * np.sqrt(days) / 3, before.beta_draws, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(
        after.predict(changed).loc[list(names.values())], 3 * before.predict(table) + 1, atol=1e-6
    )
    np.testing.assert_allclose(
        after.impute(2, 1).curves().sel(subject=list(names.values())) / grams + origin,
        before.impute(2, 1).curves(),
        atol=1e-6,
    )
    assert after.association.pvalue == pytest.approx(before.association.pvalue, rel=1e-5)
    means = [mb.TwoStage("MeC").fit(fit.data).coefficient()["estimate"].values for fit in (before, after)]
    np.testing.assert_allclose(means[1] * days * grams / 3, means[0], atol=1e-5)


def test_an_unconverged_fit_says_so_everywhere(base, tmp_path):
    with pytest.warns(mb.ConvergenceWarning, match="Raise draws"):
        fit = quick(base, 20)
    with pytest.warns(mb.ConvergenceWarning):
        comparison = mb.compare(fit, n_imputations=3)
        for result in (fit, comparison, comparison.pooled, comparison.pooled.imputations, comparison.pooled.test()):
            assert "NOT CONVERGED" in repr(result)
            assert "NOT CONVERGED" in result._repr_html_()
        for table in (
            fit.predict(base),
            fit.effects(),
            fit.parameters(),
            fit.coefficient(),
            comparison.table,
            comparison.pooled.table,
        ):
            assert "NOT CONVERGED" in repr(table)
        assert mb.plot_coefficient(fit).texts[0].get_text() == "NOT CONVERGED"
        mb.write_table(fit.predict(base), tmp_path / "table.csv")
        assert not pd.read_csv(tmp_path / "table.csv")["converged"].any()
        fit.save(tmp_path / "fit.nc")
        assert not mb.load(tmp_path / "fit.nc").converged


def test_diagnostics_name_each_fault():
    draws = np.random.default_rng(0).normal(size=(4, 500, 6))
    stuck = draws + np.arange(4)[:, None, None]
    arrays = {"beta": stuck, "mean": draws, "eigenvalues": stuck, "eigenfunctions": stuck}
    posterior = xr.Dataset({name: (("chain", "draw", "time"), a) for name, a in arrays.items()})
    advice = Diagnostics.of(posterior, xr.Dataset({"diverging": (("chain", "draw"), draws[..., 0] > 2)})).advice
    assert [text.split()[:5] for text in advice[:2]] == [
        ["The", "chains", "disagree", "about", "beta"],
        ["There", "are", "too", "few", "effective"],
    ]
    assert "target_accept" in advice[2]
    assert "mean" not in " ".join(advice)


@short
def test_sparser_data_give_finite_wider_bands(base):
    first = ~base["subject"].duplicated()
    tables = (base, base[first | (base["subject"] > 20)], base[first])
    spreads = [quick(table, 500, domain=(0, 1)).effects()["sd"].iloc[0] for table in tables]
    assert spreads[0] < spreads[2] < np.inf
    assert spreads[1] < spreads[2]
    full, gapped = (
        quick(table, 500).idata["posterior"]["variance"].sel(time=0.5, method="nearest").std()
        for table in (base, base[~base["time"].between(0.3, 0.7)])
    )
    assert gapped > full


@short
def test_rare_events_and_separation_give_finite_fits(base):
    for events, shift in ((base["subject"] <= 2, 0), (base["subject"] <= 20, 20)):
        fit = quick(base.assign(outcome=events, value=base["value"] + shift * events), 300)
        assert np.abs(fit.effects()[["lower", "upper"]].to_numpy()).max() < 20


@short
def test_subjects_without_visits_or_outcome_stay_aligned(base, tmp_path):
    base.loc[base["subject"] == 3, "value"] = np.nan
    base.loc[base["subject"] == 5, "outcome"] = np.nan
    base["subject"] = base["subject"].map("{:03d}".format)
    quick(base).save(tmp_path / "fit.nc")
    fit = mb.load(tmp_path / "fit.nc")
    likelihood = fit.add_groups("log_likelihood")["log_likelihood"]
    assert "005" not in likelihood["outcome"]["subject"]
    assert "003" not in likelihood["visits"]["visited_subject"]
    for imputations in (fit.impute(50, 1), mb.TwoStage(n_imputations=50).impute(fit.data, 1)):
        assert imputations.scores.sel(component=1).std("imputation").idxmax() == "003"
        assert mb.pool(imputations).rubin.df_complete == 39 - 3


def test_predictions_go_by_label_and_never_extrapolate(pbc_fit):
    new = pbc_fit.data.to_frame().query("subject < 12").drop(columns="outcome")
    wanted = pbc_fit.predict(new)
    assert "risk" in wanted.columns.name
    pd.testing.assert_frame_equal(pbc_fit.predict(new.sort_values("time", ascending=False)), wanted)
    pd.testing.assert_frame_equal(pbc_fit.predict(new.query("subject == 4")), wanted.loc[[4]], atol=1e-12)
    assert len(pbc_fit.predict(new.head(1).assign(time=3.0))) == 1
    with pytest.raises(mb.InputError, match=r"1 visit lies outside.*wider domain"):
        pbc_fit.predict(new.head(1).assign(time=3.01))


def test_intervals_cover_fresh_subjects():
    fit, fresh = (
        mb.JointModel().fit(mb.simulation.linear(400, 4, random_seed=1).data, 1, progressbar=False),
        mb.simulation.linear(600, 4, random_seed=2),
    )
    bands = [fit.predict(fresh.data), fit.predict_curves(fresh.data, time=fresh.time[::9])]
    for band, truth in zip(bands, (fresh.data.outcome, fresh.curves[:, ::9]), strict=True):
        assert 0.92 < np.mean((band["lower"].values < truth) & (truth < band["upper"].values)) < 0.98


@short
def test_psis_loo_agrees_with_exact_refits(base):
    data, model = mb.read_curves(base), mb.JointModel(n_components=2)
    fit = model.fit(data, 1, progressbar=False)
    loo = az.loo(fit.add_groups("log_likelihood"), var_name="outcome", pointwise=True)
    for i in np.argsort(loo.elpd_i.values)[::8]:
        refit = model.fit(
            replace(data, outcome=np.where(np.arange(40) == i, np.nan, data.outcome)), 2, draws=500, progressbar=False
        )
        whole = Problem.of(data, fit.response, refit.scaling, 10)
        exact = log_likelihood(refit.scores(refit.draws, whole), np.random.default_rng(0))[0][:, whole.rank[i]]
        assert float(loo.elpd_i[i]) == pytest.approx(special.logsumexp(exact) - np.log(len(exact)), abs=0.15)


@pytest.mark.filterwarnings("ignore")
def test_arviz_summarises_idata(fitted):
    idata = fitted("binary")[1].add_groups()
    assert len(az.summary(idata, var_names=["beta", "noise_sd"])) == 102
    powers = az.psense_summary(idata, var_names=["noise_sd", "intercept"])
    assert np.isfinite(powers[["prior", "likelihood"]]).all(axis=None)


@pytest.mark.filterwarnings("ignore")
def test_loo_of_the_visits_prefers_enough_components(fitted):
    poorer = fitted("one component")[1]
    richer = mb.JointModel().fit(poorer.data, 1, draws=250, progressbar=False)
    trees = {"one": poorer.add_groups("log_likelihood"), "four": richer.add_groups("log_likelihood")}
    assert az.compare(trees, var_name="visits").index[0] == "four"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "plot", "options"),
    [
        ("binary", "plot_energy", {}),
        ("binary", "plot_ppc_pava", {"var_names": ["outcome"]}),
        ("binary", "plot_prior_posterior", {"var_names": ["noise_sd"]}),
        ("one component", "plot_ppc_dist", {"num_samples": 5}),
        ("one component", "plot_ppc_dist", {"num_samples": 5, "group": "prior_predictive"}),
        ("one component", "plot_loo_pit", {"var_names": ["outcome"]}),
    ],
)
def test_arviz_plots_idata(fitted, name, plot, options):
    assert getattr(az, plot)(fitted(name)[1].add_groups(), **options).viz["figure"].item().axes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"beta": 1}}, "beta_scale"),
        ({"priors": {"noise_scale": -1}}, "positive"),
        ({"n_components": 10**6}, "50"),
        ({"family": "logit"}, "binary"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(mb.InputError, match=message):
        mb.JointModel(**options)


@short
def test_priors_act(base):
    tight = mb.JointModel(priors={"beta_scale": 0.001}).fit(mb.read_curves(base), 1, draws=100, progressbar=False)
    assert abs(tight.effects()["estimate"].iloc[0]) < 0.01 < 0.3 < quick(base).effects()["estimate"].iloc[0]


def test_power_scaling_the_small_tree_raises_no_false_alarm_about_the_noise():
    data = mb.simulation.linear(200, 2, noise_variance=0.5, random_seed=1).data
    tree = mb.JointModel().fit(data, 1, progressbar=False).to_arviz()
    assert "weak likelihood" not in az.psense_summary(tree).loc["noise_sd", "diagnosis"]
    assert float(az.psense_summary(tree, prior_var_names=["noise_sd"]).loc["noise_sd", "prior"]) > 0
