"""What is particular to the ordinal family. As one of `CASES`, it also goes through every later step."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import misfit_bayes as mb
from misfit_bayes.families.records import OutcomeScaling, Own
from misfit_bayes.families.registry import code_response
from misfit_bayes.regression.registry import regression_of
from misfit_bayes.terms.registry import term_of

Z, CUTPOINTS = np.linspace(-12, 12, 20001), np.array([0.0, 0.01, 2.0])


def chance(level, eta):
    lower, upper = np.r_[-np.inf, CUTPOINTS, np.inf][[level, level + 1]]
    return np.where(
        eta > 1,
        special.expit(upper - eta) - special.expit(lower - eta),
        special.expit(eta - lower) - special.expit(eta - upper),
    )


@pytest.fixture(scope="module")
def data():
    return mb.simulation.glm("ordinal", 200, confounding=0.5, random_seed=1).data


def test_the_regression_equals_statsmodels(data):
    design = np.column_stack([data.covariates, np.bincount(data.visit_subject, data.value) / 4])
    outcome = regression_of(code_response(data, "ordinal"), data)
    ours = outcome.fit(design)
    model = OrderedModel(data.outcome, design, distr="logit")
    theirs = model.fit(method="newton", disp=False)
    np.testing.assert_allclose(ours.coefficients[0], theirs.params[:2], atol=1e-6)
    np.testing.assert_allclose(ours.covariance, theirs.cov_params()[:2, :2], rtol=1e-3)
    np.testing.assert_allclose(
        outcome.baseline(design, ours)[0], model.transform_threshold_params(theirs.params)[1:-1], atol=1e-5
    )


@pytest.mark.parametrize("level", range(4))
def test_the_integral_matches_a_fine_grid(data, level):
    mean, sd = np.array([-12.0, -1, 0.5, 3, 14]), np.array([0.3, 3, 1, 2, 1])
    subjects = type("Subjects", (), {"y": np.full(5, level * 1.0), "outcome_scaling": OutcomeScaling(np.zeros(1))})
    term, own = term_of(code_response(data, "ordinal").family), Own(np.ones(1), CUTPOINTS[None])
    found = term.log_outcome(subjects, own, mean[None, :, None], sd[None, :, None, None])
    wanted = stats.norm.pdf(Z) @ chance(level, mean + sd * Z[:, None]) * (Z[1] - Z[0])
    np.testing.assert_allclose(found[0], np.log(wanted), atol=1e-4)


@pytest.mark.parametrize("level", range(4))
def test_predictor_draws_follow_their_exact_distribution(data, level):
    ones, own = np.ones((1, 20000)), Own(np.ones(1), CUTPOINTS[None])
    term, subjects = term_of(code_response(data, "ordinal").family), type("Subjects", (), {"y": level * ones[0]})
    draws = term.draw_predictor(subjects, own, -2 * ones, 3 * ones, np.random.default_rng(1))[0]
    weights = chance(level, -2 + 3 * Z) * stats.norm.pdf(Z)
    assert stats.kstest(draws, lambda z: np.interp(z, Z, np.cumsum(weights) / weights.sum())).pvalue > 0.001


@pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
def test_predictions_give_each_level_its_share(fitted):
    fit = fitted("ordinal")[1]
    shares = pd.Series(fit.data.outcome).value_counts(normalize=True).sort_index()
    for result in (fit, mb.pool(fit.impute(10, 1))):
        np.testing.assert_allclose(result.predict(fit.data)["estimate"].groupby("category").mean(), shares, atol=0.02)
    assert fit.parameters().filter(like="cutpoint", axis=0)["estimate"].is_monotonic_increasing


@pytest.mark.parametrize("levels", [("high", "low", "mid", "none"), ("0-4", "10-14", "15+", "5-9"), tuple("AbCd")])
def test_text_levels_in_alphabetical_order_get_a_warning(data, levels):
    with pytest.warns(mb.MisfitWarning, match="alphabetical order"):
        mb.JointModel("ordinal")._prepare(replace(data, outcome_levels=levels))
