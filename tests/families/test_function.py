"""A user's own likelihood. benchmarks/functions.py holds more of them to built-in families and explicit scores."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import misfit_bayes as mb
from misfit_bayes.families.user.integral import integrate
from misfit_bayes.families.user.rough import is_location
from misfit_bayes.families.user.traced import trace
from misfit_bayes.inference.target import Target
from misfit_bayes.terms.function import RULES


def normal(eta):
    """With the built-in Gaussian family's prior, for an outcome of sd 500."""
    return pm.Normal.dist(eta, pm.Weibull("sigma", 2, 500 * 2**0.5))


@pytest.fixture(scope="module")
def data():
    data = mb.simulation.glm("gaussian", 150, confounding=0.5, random_seed=1).data
    outcome = np.where(np.arange(150) == 7, np.nan, data.outcome)
    return replace(data, outcome=3000 + 500 * outcome / np.nanstd(outcome))


@pytest.fixture(scope="module")
def fit(data):
    return mb.JointModel(normal).fit(data, 1, progressbar=False)


@pytest.fixture(scope="module")
def built_in(data):
    return mb.JointModel().fit(data, 2, progressbar=False)


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("function") / "fit.nc"
    fit.save(path)
    return path


# The outcome's distribution given eta, in PyMC and in SciPy; the outcome; and where its likelihood peaks.
LIKELIHOODS = {
    "narrow normal": (lambda eta: pm.Normal.dist(eta, 0.03), lambda eta: stats.norm(eta, 0.03).logpdf, 1.5, 1.5),
    "outlier of a t": (
        lambda eta: pm.StudentT.dist(4, mu=eta, sigma=0.3),
        lambda eta: stats.t(4, eta, 0.3).logpdf,
        6,
        6,
    ),
    "large count": (lambda eta: pm.Poisson.dist(pt.exp(eta)), lambda eta: stats.poisson(np.exp(eta)).logpmf, 20, 3),
    "zero count": (lambda eta: pm.Poisson.dist(pt.exp(eta)), lambda eta: stats.poisson(np.exp(eta)).logpmf, 0, np.nan),
    "event": (
        lambda eta: pm.Bernoulli.dist(logit_p=eta),
        lambda eta: stats.bernoulli(special.expit(eta)).logpmf,
        1,
        np.nan,
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize(("resolution", "tolerance"), [(2, 3e-3), (3, 1e-4)])
def test_the_integral_matches_a_fine_grid(name, resolution, tolerance):
    distribution, reference, y, peak = LIKELIHOODS[name]
    mean, sd, z = np.array([1.0, 0.5, 2.0]), np.array([0.2, 1.0, 1.5]), np.linspace(-12, 12, 100_001)[:, None]
    wanted = special.logsumexp(reference(mean + sd * z)(y) + stats.norm.logpdf(z), axis=0, b=z[1] - z[0])
    arrays = map(pt.as_tensor, (mean, sd**2, np.full(3, peak * 1.0), RULES[resolution]))
    found = integrate(lambda eta: pm.logp(distribution(eta), y), *arrays).log_value
    np.testing.assert_allclose(pytensor.function([], found, mode="FAST_COMPILE")(), wanted, atol=tolerance)


def test_the_posterior_is_that_of_the_built_in_family(fit, built_in):
    ours, theirs = fit.effects(), built_in.effects()
    assert fit.converged
    assert (abs(ours["estimate"] - theirs["estimate"]) < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()
    ours, theirs = fit.parameters(), built_in.parameters()
    assert ours.index[-1] == "sigma"
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)
    assert (abs(ours["estimate"].to_numpy() - theirs["estimate"]) < 0.15 * theirs["sd"]).all()


def test_imputations_are_those_of_the_built_in_family(fit, built_in):
    ours, theirs = (each.impute(500, 1).curves([0.1, 0.6]) for each in (fit, built_in))
    z = (ours.mean("imputation") - theirs.mean("imputation")) / theirs.std("imputation") / np.sqrt(2 / 500)
    assert float(np.sqrt((z**2).mean())) < 1.25
    assert float((ours.std("imputation") / theirs.std("imputation")).mean()) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("interval", ["mean", "outcome"])
def test_predictions_are_those_of_the_built_in_family(fit, built_in, interval):
    ours, theirs = (each.predict(fit.data, interval=interval) for each in (fit, built_in))
    assert (ours - theirs).abs().mean().max() < (40 if interval == "outcome" else 30)  # The outcome has sd 500.


@pytest.mark.filterwarnings("ignore")
def test_arviz_runs_bare(fit, built_in):
    tree = fit.to_arviz()
    assert az.loo(tree).elpd == pytest.approx(az.loo(built_in.to_arviz()).elpd, abs=0.5)
    assert "sigma" in az.psense_summary(tree).index
    assert stats.kstest(az.loo_pit(tree)["outcome"], "uniform").pvalue > 0.01


def test_prior_draws_hold_the_functions_variables(fit):
    assert float(fit.add_groups("prior")["prior"]["sigma"].mean()) == pytest.approx(500 * np.sqrt(np.pi / 2), rel=0.1)


def test_compare_points_to_pool_which_then_works(fit):
    with pytest.raises(mb.InputError, match=r"no matching complete-data regression.*mb\.pool"):
        mb.compare(fit)
    pooled = mb.pool([smf.ols("outcome ~ score_1 + w", table).fit() for table in fit.impute(5, 1).frames()])
    assert pooled.table.index.tolist() == ["Intercept", "score_1", "w"]


@pytest.mark.usefixtures("brief_refits")
def test_refits_keep_the_function(fit):
    assert mb.cross_validate(fit, folds=2, random_seed=1).table.loc["joint", "rmse"] < 450
    result = mb.sensitivity_analysis(
        fit, ["visits", "delta", mb.sensitivity.Refit("small", n_basis=6)], progressbar=False
    )
    assert "small" in result.table["scenario"].tolist()
    assert "Not run, the shift of unseen curves" in repr(result)


def test_a_fit_loaded_with_its_function_is_whole(fit, saved):
    loaded = mb.load(saved, family=normal)
    pd.testing.assert_frame_equal(loaded.predict(fit.data), fit.predict(fit.data))
    pd.testing.assert_frame_equal(loaded.impute(2, 1).to_frame(), fit.impute(2, 1).to_frame())


def test_a_fit_loaded_without_it_does_all_that_needs_no_likelihood(fit, saved, tmp_path):
    loaded = mb.load(saved)
    assert repr(loaded) == repr(fit)
    assert loaded.predict_curves(fit.data, time=0.5).equals(fit.predict_curves(fit.data, time=0.5))
    assert mb.write_report(loaded, tmp_path / "report.html").read_text().count("<img") == 8
    with pytest.warns(mb.MisfitWarning, match="family=function"):
        assert "sigma" in loaded.to_arviz()["posterior"]
    for step in (loaded.impute, lambda: loaded.predict(fit.data), loaded.add_groups):
        with pytest.raises(mb.InputError, match=r"mb\.load\(path, family=function\)"):
            step()
    loaded.save(tmp_path / "again.nc")
    assert mb.load(tmp_path / "again.nc", family=normal).converged


@pytest.mark.parametrize("other", [pm.Laplace, pm.Normal])
def test_loading_refuses_another_likelihood_or_prior(saved, other):
    with pytest.raises(mb.InputError, match="not the function"):
        mb.load(saved, family=lambda eta: other.dist(eta, pm.HalfNormal("sigma", 500)))


@pytest.mark.parametrize(
    ("function", "outcome", "in_units"),
    [
        (lambda eta: pm.LogNormal.dist(eta, pm.HalfNormal("s")), lambda z: np.exp(2 * z), False),
        (
            lambda eta: pm.Censored.dist(pm.Normal.dist(eta, pm.HalfNormal("s", 9)), 0, None),
            lambda z: 9 * z.clip(0),
            True,
        ),
        (
            lambda eta: pm.TruncatedNormal.dist(eta, pm.HalfNormal("s", 100), lower=450),
            lambda z: 450 + 120 * abs(z),
            True,
        ),
        (lambda eta: pm.Gumbel.dist(eta, pm.HalfNormal("s")), lambda z: z, True),
        (lambda eta: pm.Gamma.dist(4, 4 / pt.exp(eta)), lambda z: np.exp(z), False),
        (lambda eta: pm.Gamma.dist(4, 4 / pt.softplus(eta)), lambda z: 100 * np.exp(z / 4), True),
        (lambda eta: pm.Normal.dist(500 + eta), lambda z: 500 + z, False),
    ],
)
def test_the_scale_of_eta_is_recognised(function, outcome, in_units):
    samples = [outcome(np.random.default_rng(seed).normal(size=200)) for seed in range(10)]
    assert [is_location(trace(function), y[None]) for y in samples] == [in_units] * 10


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (pm.Poisson, "function failed"),
        (lambda eta: eta, r"made by \.dist"),
        (lambda eta: pm.Normal("y", eta), r"made by \.dist"),
        (lambda eta: pm.Normal.dist(0, 1), "must use its argument"),
        (lambda eta: pm.Normal.dist(eta, np.ones(150)), "one number for each entry"),
        (lambda eta: pm.Normal.dist(pm.Deterministic("mu", eta)), "'mu'.*depends on eta"),
        (lambda eta: pm.Normal.dist(eta, pm.HalfNormal("beta")), "'beta'.*Rename"),
        (lambda eta: pm.Normal.dist(eta + pm.Bernoulli("k", 0.5)), "discrete variable 'k'"),
        (lambda eta: pm.Normal.dist(eta, pm.HalfNormal.dist()), "Give it a name"),
        (lambda eta: pm.Poisson.dist(pt.exp(eta)), "whole numbers"),
    ],
)
def test_an_unusable_function_is_refused(data, function, message):
    with pytest.raises(mb.InputError, match=message):
        mb.JointModel(function).fit(data)


def binomial(eta, columns):
    return pm.Binomial.dist(columns["trials"], logit_p=eta)


@pytest.fixture(scope="module")
def trials():
    """Simulated, with so many exact visits that a regression on the true averages is the answer."""
    simulated, rng = (
        mb.simulation.glm("gaussian", 120, 30, noise_variance=1e-3, random_seed=1),
        np.random.default_rng(1),
    )
    people = pd.DataFrame({"trials": rng.integers(1, 30, 120), "average": simulated.curves.mean(axis=1)})
    people["outcome"] = rng.binomial(people["trials"], special.expit(people["average"] - 0.5))
    people.loc[5, ["outcome", "trials"]] = np.nan
    return simulated.to_frame().drop(columns="outcome").join(people.set_axis(simulated.data.subjects), on="subject")


@pytest.fixture(scope="module")
def binomial_fit(trials):
    data = mb.read_curves(trials.assign(site=np.array(["a", "b"])[trials["subject"] % 2]), keep=["site", "trials"])
    return mb.JointModel(binomial, shape="constant").fit(data, 1, progressbar=False)


def test_trials_that_vary_by_subject_give_the_binomial_regression(binomial_fit, trials):
    people = trials.groupby("subject").first().dropna()
    counts = np.column_stack([people["outcome"], people["trials"] - people["outcome"]])
    theirs, ours = (
        sm.GLM(counts, sm.add_constant(people["average"]), sm.families.Binomial()).fit(),
        binomial_fit.effects(),
    )
    assert ours["estimate"][0] == pytest.approx(theirs.params["average"], abs=0.3 * theirs.bse["average"])
    assert ours["sd"][0] == pytest.approx(theirs.bse["average"], rel=0.15)
    new = trials.dropna().drop(columns="outcome")
    np.testing.assert_allclose(binomial_fit.predict(new)["estimate"], theirs.fittedvalues * people["trials"], rtol=0.05)


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
@pytest.mark.usefixtures("brief_refits")
def test_columns_go_through_every_later_step(binomial_fit, trials, tmp_path):
    binomial_fit.save(tmp_path / "fit.nc")
    fit = mb.load(tmp_path / "fit.nc", family=binomial)
    frame, most = next(iter(fit.impute(2, 1).frames())), trials.groupby("subject")["trials"].first().dropna()
    assert set(frame["site"]) == {"a", "b"} and frame["trials"].sum() == most.sum()
    assert (fit.to_arviz()["posterior_predictive"]["outcome"].max(("chain", "draw")) <= most.to_numpy()).all()
    scores = mb.cross_validate(fit, folds="site", random_seed=1)
    assert scores.table.loc["joint", "coverage"] > 0.9


def test_a_column_that_the_function_needs_is_asked_for(binomial_fit, trials):
    with pytest.raises(mb.InputError, match=r"keep=\['trials'\]"):
        mb.JointModel(binomial).fit(mb.read_curves(trials))
    with pytest.raises(mb.InputError, match="'trials', which is blank, absent"):
        binomial_fit.predict(trials.drop(columns="trials"))
    with pytest.raises(mb.InputError, match="can't give 'outcome' = 2, with 'trials' = 1"):
        mb.JointModel(binomial).fit(mb.read_curves(trials.assign(trials=1), keep=["trials"]))


def test_a_second_argument_with_a_default_keeps_it():
    assert not trace(lambda eta, sd=2.0: pm.Normal.dist(eta, sd)).columns


def test_a_distribution_with_one_bound_has_a_gradient():
    data = mb.simulation.glm("gamma", 60, random_seed=1).data
    model = mb.JointModel(lambda eta: pm.TruncatedNormal.dist(eta, pm.HalfNormal("sd", 2), lower=0))
    target = Target.of(model._prepare(data)[0])
    (low, _), (high, gradient) = target(target.start), target(target.start + 1e-7)
    assert gradient.sum() == pytest.approx((high - low) / 1e-7, rel=1e-3)


@pytest.fixture(scope="module")
def three_levels():
    data = mb.simulation.glm("ordinal", 60, random_seed=1).data
    return replace(data, outcome=np.minimum(data.outcome, 2))


@pytest.mark.parametrize("link", [pt.sigmoid, pt.exp, pt.softplus])
def test_probabilities_that_do_not_sum_to_one_are_refused(three_levels, link):
    def unscaled(eta):
        return pm.Categorical.dist(p=pt.stack([link(-eta), link(0 * eta) / 2, link(eta)], axis=-1))

    with pytest.raises(mb.InputError, match=r"invalid parameters.*sum\(p\) = 1"):
        mb.JointModel(unscaled).fit(three_levels)


def test_the_sampler_sees_no_density_where_pymc_sees_none(three_levels):
    def inflated(eta):
        """Its chance passes 1 only where `share` is far above its start."""
        return pm.ZeroInflatedPoisson.dist(pm.Normal("share", 0.5, 0.1), pt.exp(eta))

    target = Target.of(mb.JointModel(inflated)._prepare(replace(three_levels, outcome=three_levels.outcome + 1))[0])
    points = [np.concatenate(list((target.point | {"share": at}).values()), axis=None) for at in (0.99, 1.01)]
    assert [np.isfinite(target(point)[0]) for point in points] == [True, False]
