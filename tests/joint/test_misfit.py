"""An outcome that does not follow its family must not bend beta."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import misfit_bayes as mb
from misfit_bayes.families.log_link import NegativeBinomial
from misfit_bayes.families.records import OutcomeScaling, Own, Subjects
from misfit_bayes.simulation.misread import OUTCOMES, censored_below, with_outcome
from misfit_bayes.terms.dispersed import CountTerm

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
SHORT = {"chains": 2, "draws": 300, "progressbar": False}


@pytest.fixture(scope="module")
def counts():
    return mb.JointModel("poisson").fit(with_outcome(1, "strongly overdispersed").data, 1, **SHORT)


def assert_unbent(fit):
    """The true beta is 3 at time 0. A bent one has several times that, or an interval as wide."""
    level, _, start = fit.effects(time=[0.0]).itertuples()
    assert abs(level.estimate - 1) < 2.5 * level.sd < 0.3
    assert abs(start.estimate - 3) < 2.5 * start.sd < 9


def test_overdispersed_counts_leave_beta_alone_and_are_noted(counts):
    assert_unbent(counts)
    assert counts.parameters().loc["extra_dispersion", "estimate"] == pytest.approx(1 / 1.5, abs=0.15)
    assert "vary more than Poisson" in repr(counts)
    assert not mb.compare(counts, n_imputations=10).cautions


def test_predictions_and_imputations_carry_the_residual(counts):
    fresh = with_outcome(2, "strongly overdispersed").data
    pooled = mb.pool(counts.impute(20, 1))
    assert pooled.effects()["estimate"][0] == pytest.approx(1, abs=0.15)
    for result in (counts, pooled):
        table = result.predict(fresh)
        assert 0.94 < np.mean((table["lower"] <= fresh.outcome) & (fresh.outcome <= table["upper"])) < 0.995
        assert table["estimate"].mean() == pytest.approx(fresh.outcome.mean(), rel=0.15)


def test_without_the_residual_compare_says_that_the_estimates_disagree():
    data = with_outcome(1, "zero-inflated", 400).data
    fit = mb.JointModel("poisson", priors={"residual_scale": 0}, shape="constant")
    data = replace(data, outcome=np.round(np.exp(2 * data.outcome**0.25)) * (data.outcome > 0))
    comparison = mb.compare(fit.fit(data, 1, **SHORT), n_imputations=5)
    assert "eta_residual_sd" not in comparison.fit.idata["posterior"]
    assert "family misfits" in comparison.cautions[0]
    assert "Trust the first column" not in repr(comparison)


def test_the_two_estimates_agree_on_censored_values():
    data = censored_below(mb.simulation.glm("gaussian", 400, betas=[2.0], random_seed=1).data, 0.5)
    assert not mb.compare(mb.JointModel().fit(data, 1, **SHORT), n_imputations=5).cautions


def test_true_poisson_counts_get_no_note():
    fit = mb.JointModel("poisson").fit(with_outcome(1, "Poisson").data, 1, **SHORT)
    assert fit.parameters().loc["extra_dispersion", "estimate"] < 0.04
    assert not any("dispersion" in note or "zero" in note for note in fit.notes)


@pytest.mark.parametrize("outcome", ["log-normal", "log-normal counts"])
def test_long_tails_leave_beta_alone(outcome):
    assert_unbent(mb.JointModel(OUTCOMES[outcome][0]).fit(with_outcome(1, outcome).data, 1, **SHORT))


def test_a_far_out_gaussian_outcome_leaves_beta_alone():
    data = mb.simulation.glm("gaussian", 800, 1 + np.arange(800) % 5, noise_variance=0.25, random_seed=1).data
    fit = mb.JointModel().fit(
        replace(data, outcome=data.outcome + np.r_[20, 0, 0, 0, 0, -20, np.zeros(794)]), 1, **SHORT
    )
    assert_unbent(fit)
    assert "heavier tails" in repr(fit)


@pytest.fixture(scope="module")
def inflated():
    simulated, rng = with_outcome(1, "Poisson", 390), np.random.default_rng(1)
    y = rng.poisson(30 * np.exp(simulated.eta)) * (rng.random(390) < 0.6)
    return mb.JointModel("poisson").fit(replace(simulated.data, outcome=1.0 * y), 1, **SHORT)


def test_extra_zeros_leave_beta_and_the_predicted_mean_alone(inflated):
    assert_unbent(inflated)
    y, table = inflated.data.outcome, inflated.predict(inflated.data)
    assert inflated.parameters().loc["extra_zeros", "estimate"] == pytest.approx(0.4, abs=0.06)
    assert "extra zeros" in repr(inflated)
    assert table["estimate"].mean() == pytest.approx(y.mean(), rel=0.15)
    assert (table["lower"] == 0).all()
    copies = inflated.add_groups("posterior_predictive", "log_prior")["posterior_predictive"]["outcome"]
    assert float((copies == 0).mean()) == pytest.approx(np.mean(y == 0), abs=0.03)


def test_a_zero_is_extra_as_often_as_a_fine_grid_says():
    term, z = CountTerm(NegativeBinomial()), np.linspace(-8, 8, 4001)
    subjects, n = Subjects(*np.zeros((3, 1)), OutcomeScaling(np.zeros(1)), {}, *np.zeros((3, 1), int)), 4000
    own, mean = Own(np.full(n, 3.0), np.full((n, 1), 0.1), np.zeros((n, 1))), np.full((n, 1), 1.0)
    weights = stats.norm.pdf(z) * (0.1 + 0.9 * stats.nbinom.pmf(0, 3, 3 / (3 + np.exp(1 + z))))
    found = term.log_outcome(subjects, own, mean[..., None], mean[..., None, None])
    assert found[0, 0] == pytest.approx(np.log(np.trapezoid(weights, z)), abs=1e-5)
    drawn = term.draw_predictor(subjects, own, mean, mean, np.random.default_rng(1))
    assert drawn.mean() == pytest.approx(np.average(z, weights=weights), abs=0.05)


def test_a_function_gets_a_residual_only_if_it_lacks_the_spread():
    def has_residual(outcome, distribution):
        inputs = mb.JointModel(distribution)._prepare(with_outcome(1, outcome, 300).data)[0]
        return "eta_residual" in inputs.point

    assert has_residual("strongly overdispersed", lambda eta: pm.Poisson.dist(pm.math.exp(eta)))
    assert not has_residual("heavy tails", lambda eta: pm.StudentT.dist(3, mu=eta, sigma=pm.HalfNormal("scale", 2)))
