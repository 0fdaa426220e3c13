from dataclasses import replace

import numpy as np
import pytest

import misfit_bayes as mb
from misfit_bayes.results.periods import chance_of_largest
from tests.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


@pytest.fixture(scope="module")
def late():
    """Only the last third matters."""
    data = mb.simulation.glm("gaussian", 800, 6, betas=[lambda t: 4.0 * (t > 2 / 3)], random_seed=1).data
    return mb.JointModel().fit(data, 1, chains=2, draws=500, progressbar=False)


@pytest.mark.parametrize("name", CASES)
def test_periods_add_up_to_the_level_effect(fitted, name):
    fit = fitted(name)[1]
    for result in (fit, mb.pool(fit.impute(5, 1), n_components=1)):
        table = result.periods(np.linspace(*fit.data.domain, 4))
        level = result.effects().query("effect == 'level +1'")["estimate"]
        np.testing.assert_allclose(table["estimate"].to_numpy().reshape(-1, 3).sum(axis=1), level, atol=1e-5)
        np.testing.assert_allclose(table["p_largest"].to_numpy().reshape(-1, 3).sum(axis=1), 1)


def test_a_period_is_the_integral_of_the_draws_of_beta(late):
    beta = late.idata["posterior"]["beta"]
    edges = beta["time"].to_numpy()[[10, 30, 100]]
    draws = np.stack(
        [beta.sel(time=slice(*pair)).integrate("time").to_numpy().ravel() for pair in (edges[:2], edges[1:])]
    )
    table = late.periods(edges, prob=0.9)
    np.testing.assert_allclose(table[["lower", "upper"]], np.quantile(draws, [0.05, 0.95], axis=1).T, atol=5e-3)
    assert table["p_largest"].iloc[1] == pytest.approx(np.mean(draws[1] / 0.7 > draws[0] / 0.2), abs=0.005)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_period_that_matters_is_found_whatever_its_sign(late, sign):
    data = replace(late.data, outcome=sign * late.data.outcome)
    for result in (mb.JointModel().fit(data, 1, chains=2, draws=300, progressbar=False), mb.TwoStage().fit(data, 1)):
        assert result.periods()["p_largest"].iloc[2] > 0.9


def test_a_clear_period_is_the_strongest_though_the_total_is_slightly_opposed():
    samples = np.random.default_rng(1).normal([-1.3, -0.7, 1.8], 0.3, (1000, 3))
    assert chance_of_largest(samples, np.arange(4.0))[2] == 1


def test_short_periods_owe_more_to_the_prior(late):
    whole, short = late.periods(late.data.domain), late.periods([0.45, 0.5])
    assert not whole["mostly_prior"].item()
    assert short["mostly_prior"].item()


@pytest.mark.parametrize(
    ("edges", "message"), [(3, "edges"), ([0, 3], "outside"), ([0.5], "edges"), ([0.6, 0.2], "rising order")]
)
def test_bad_edges_are_refused(late, edges, message):
    with pytest.raises(mb.InputError, match=message):
        late.periods(edges)


def test_edges_just_outside_the_domain_are_its_ends(late):
    start, stop = late.data.domain
    assert late.periods([start - 0.003, 0.5, stop + 0.003]).equals(late.periods([start, 0.5, stop]))
    assert mb.JointModel(shape=[-0.003, 0.5, 1.003]).forms(late.data)[0].edges.tolist() == [start, 0.5, stop]


def test_the_plot_reads_in_ratios(pbc_fit):
    axes = mb.plot_periods(pbc_fit)
    points = np.concatenate([line.get_ydata() for line in axes.lines if line.get_marker() == "o"])
    assert axes.get_ylabel().startswith("odds ratio") and axes.get_yscale() == "log"
    np.testing.assert_allclose(np.sort(points), np.sort(np.exp(pbc_fit.periods()["estimate"])))
