import re
from dataclasses import replace
from functools import cache
from itertools import pairwise

import arviz as az
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from arviz_stats.base import array_stats

import misfit_bayes as mb
from misfit_bayes.comparison.loo import Loo, ranking
from misfit_bayes.numerics.pareto import smoothed
from misfit_bayes.simulation.timing import with_shape

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
THIRDS = [0, 1 / 3, 2 / 3, 1]
QUICK = {"chains": 2, "draws": 300, "progressbar": False}


@pytest.fixture(scope="module")
def dense():
    """So many exact visits that a regression on the true curves is the answer."""
    return mb.simulation.glm("gaussian", 300, 60, noise_variance=1e-3, random_seed=1)


@cache
def on_pbc(shape):
    return mb.JointModel(shape=shape).fit(mb.datasets.pbc(), 1, **QUICK)


def summaries(curves, shape):
    """The regressors of each shape, and the level effect's weights on their coefficients."""
    time = mb.simulation.TIME
    match shape:
        case "constant":
            return curves.mean(axis=1)[:, None], [1]
        case "linear":
            return np.column_stack([curves.mean(axis=1), (curves * (time - 0.5)).mean(axis=1)]), [1, 0]
        case "first" | "last":
            return curves[:, [0 if shape == "first" else -1]], [1]
    inside = [(start <= time) & (time <= end) for start, end in pairwise(shape)]
    return np.column_stack([curves[:, own].mean(axis=1) for own in inside]), [1] * len(inside)


@pytest.mark.parametrize("shape", ["constant", "linear", "first", "last", [0.2, 0.5], [0, 0.4, 1]], ids=str)
def test_a_shape_is_the_regression_on_its_summaries(dense, shape):
    columns, weights = summaries(dense.curves, shape)
    data = replace(dense.data, outcome=np.random.default_rng(1).normal(columns.sum(axis=1)))
    theirs = sm.OLS(data.outcome, sm.add_constant(columns)).fit().t_test([0, *weights])
    ours = mb.JointModel(shape=shape).fit(data, 1, **QUICK).effects().iloc[0]
    smoothing = 0.07 if shape in ("first", "last") else 0
    assert ours["estimate"] == pytest.approx(theirs.effect.item(), abs=0.4 * theirs.sd.item(), rel=smoothing)
    assert ours["sd"] == pytest.approx(theirs.sd.item(), rel=0.15)


def test_the_first_value_is_not_bent_to_copy_the_last():
    simulated = mb.simulation.glm(
        "gaussian", 300, 5, betas=[200.0 * (mb.simulation.TIME == 1)], noise_variance=0.16, random_seed=1
    )
    first = mb.JointModel(shape="first").fit(simulated.data, 1, **QUICK).effects().iloc[0]
    assert first["lower"] - 0.2 < np.polyfit(simulated.curves[:, 0], simulated.data.outcome, 1)[0] < first["upper"]


def test_steps_are_reported_as_steps():
    fit = on_pbc((1.0, 2.0, 2.5))
    beta, periods = fit.coefficient([0.5, 1.1, 1.9, 2.2, 2.8])["estimate"].to_numpy(), fit.periods([0, 1, 2, 2.5])
    np.testing.assert_allclose(beta, [0, beta[1], beta[1], beta[3], 0], atol=1e-12)
    np.testing.assert_allclose(periods["estimate"], [0, beta[1], beta[3] / 2], atol=1e-12)
    assert periods["estimate"].sum() == pytest.approx(fit.effects()["estimate"].iloc[0], abs=1e-5)
    assert fit.idata["posterior"]["beta"].sel(time=slice(0, 0.99)).max() == 0


def test_only_the_last_value_of_a_contrast_matters():
    fit = on_pbc("last")
    level = fit.effects()["estimate"].iloc[0]
    assert fit.contrast(lambda t: 2.0 * (t > 2.9))["estimate"].item() == pytest.approx(2 * level, rel=1e-4)
    np.testing.assert_allclose(fit.periods()[["estimate", "p_largest"]], [[0, 0], [0, 0], [level, 1]], atol=1e-5)


def test_the_periods_of_a_constant_tie():
    np.testing.assert_allclose(on_pbc("constant").periods([0, 1, 2.5])["p_largest"], 0.5)


@pytest.mark.parametrize("shape", ["linear", (1.0, 2.0, 2.5)], ids=str)
def test_a_shape_is_saved_and_holds_in_the_prior(shape, tmp_path):
    on_pbc(shape).save(tmp_path / "fit.nc")
    fit = mb.load(tmp_path / "fit.nc")
    assert fit.model == on_pbc(shape).model
    assert fit.periods().equals(on_pbc(shape).periods())
    assert np.linalg.matrix_rank(fit.add_groups("prior")["prior"]["beta"][0], tol=1e-8) == 2


def test_a_built_model_keeps_its_shape():
    beta = pm.draw(mb.JointModel(shape=[1, 2]).build(mb.datasets.pbc())["beta"], random_seed=1, mode="FAST_COMPILE")
    assert len(np.unique(beta.round(9))) == 2


def test_each_curve_has_its_own_shape():
    data = mb.simulation.glm("gaussian", 100, betas=[1.0, 1.0], random_seed=1).data
    fit = mb.JointModel(n_components=4, shape={"x2": "constant"}).fit(data, 1, **QUICK)
    spread = fit.idata["posterior"]["beta"].std("time").max(("chain", "draw"))
    assert spread.sel(curve="x2") < 1e-10 < spread.sel(curve="x1")


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ("wavy", "smooth"),
        ([2, 1], "rising order"),
        ([0, 9], "outside the domain"),
        ([1, 1.01], "too short"),
        ({"bili": "last"}, "A curve in shape"),
    ],
)
def test_a_bad_shape_is_refused(shape, message):
    with pytest.raises(mb.InputError, match=message):
        mb.JointModel(shape=shape).fit(mb.datasets.pbc())


def test_shapes_are_ranked_as_arviz_ranks_their_fits():
    result = mb.compare_shapes(with_shape(1, "last", 400), shapes=["first", THIRDS, "last", "none"], random_seed=1)
    assert result.table.index[-2:].tolist() == ["first", "none"]
    assert result.table.loc["last", "elpd"] == pytest.approx(az.loo(result.fits["last"].to_arviz()).elpd, abs=0.5)
    assert re.search("clearly better than [^b]*'first'", result.sentence)


def test_fits_that_share_their_groundwork_and_overlap_are_those_made_alone():
    data = mb.datasets.pbc()
    shared = mb.compare_shapes(data, shapes=["last", "constant"], random_seed=1, cores=2).fits["last"]
    alone = mb.JointModel(shape="last").fit(data, 1, progressbar=False)
    np.testing.assert_array_equal(shared.beta_draws, alone.beta_draws)


@pytest.mark.parametrize("n_draws", [100, 800])
def test_smoothed_weights_are_those_of_arviz(n_draws):
    log_ratios = np.random.default_rng(1).normal(size=(4, n_draws)) * [[0.01], [1], [3], [20]]
    for ours, theirs in zip(smoothed(log_ratios), array_stats.psislw(-log_ratios, axis=-1), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_the_ranking_is_that_of_arviz():
    rng = np.random.default_rng(1)
    y, means = rng.normal(size=150), {"a": -0.4, "b": 0.3, "c": 2.0}
    draws = {name: -((y - rng.normal(mean, 0.1, (800, 1))) ** 2) / 2 for name, mean in means.items()}
    trees = {name: az.from_dict({"log_likelihood": {"y": each[None]}}) for name, each in draws.items()}
    theirs = az.compare({name: az.loo(tree, pointwise=True, reff=1.0) for name, tree in trees.items()}, round_to="none")
    ours = ranking({name: Loo.of(each) for name, each in draws.items()})
    np.testing.assert_allclose(ours, theirs[["elpd", "elpd_diff", "dse", "weight"]].astype(float), atol=1e-3)


def test_a_small_sample_ranks_nothing_clearly():
    data = mb.simulation.glm("gaussian", 60, betas=[3.0], random_seed=1).data
    sentence = mb.compare_shapes(data, shapes=["constant", "none"], random_seed=1).sentence
    assert sentence.startswith("The shape 'constant' seems to predict better than 'none'.")
    assert "60 subjects are too few" in sentence


def test_an_effect_that_the_shape_fixes_is_zero_and_never_flagged():
    fit = on_pbc((1.0, 2.0))
    assert not fit.effects().set_index("effect").loc["rise +1"].any()
    scenarios = ["priors", mb.sensitivity.Refit("fewer functions", n_basis=7)]
    rows = mb.sensitivity_analysis(fit, scenarios, progressbar=False).table.query("effect == 'rise +1'")
    assert not rows[["shift", "moved", "flag", "conclusion_changed"]].any(axis=None)


def test_no_effect_works_with_every_later_step(tmp_path):
    on_pbc("none").save(tmp_path / "fit.nc")
    fit = mb.load(tmp_path / "fit.nc")
    assert fit.finding.endswith("For outcome, value is taken to have no effect.")
    np.testing.assert_allclose(fit.predict(fit.data)["estimate"], fit.data.outcome.mean(), atol=0.02)
    result = mb.sensitivity_analysis(fit, ["priors"], progressbar=False)
    assert "no effect" in mb.write_report(fit, tmp_path / "report.html", sensitivity=result).read_text()
