import json
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from misfit_bayes.numerics.basis import GridBasis, SplineBasis
from misfit_bayes.numerics.blocks import log_outcome_density
from misfit_bayes.numerics.chisquare import weighted_chisquare_tail
from misfit_bayes.numerics.families import BY_NAME, draw_predictor

Z = np.linspace(-14, 14, 20001)
DENSITIES = {
    "gaussian": lambda y, eta, d: stats.norm.logpdf(y, eta, d),
    "binary": lambda y, eta, d: special.log_expit((2 * y - 1) * eta),
    "poisson": lambda y, eta, d: stats.poisson.logpmf(y, np.exp(eta)),
    "gamma": lambda y, eta, d: stats.gamma.logpdf(y, d, scale=np.exp(eta) / d),
    "negative_binomial": lambda y, eta, d: stats.nbinom.logpmf(y, d, np.minimum(d / (d + np.exp(eta)), 1 - 1e-16)),
    "survival": lambda y, eta, d: (
        stats.expon.logsf((1 - y) * np.exp(eta)) + (y and stats.expon.logcdf(y * np.exp(eta)))
    ),
}
OUTCOMES = {
    "gaussian": [0.3],
    "binary": [0, 1],
    "poisson": [0, 2, 40],
    "gamma": [0.05, 9],
    "negative_binomial": [0, 30],
    "survival": [0, 1e-6, 1, 0.4],
}


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("sd", [0.7, 2, 5])
def test_integral_matches_a_fine_grid(name, sd):
    for y in OUTCOMES[name]:
        for mean in (-2.0, 0.0, 3.0):
            wanted = special.logsumexp(DENSITIES[name](y, mean + sd * Z, 2.0) + stats.norm.logpdf(Z), b=Z[1] - Z[0])
            got = log_outcome_density(
                BY_NAME[name], np.array([y * 1.0]), np.array([[mean]]), np.array([[sd**2.0]]), np.array([2.0])
            )
            assert got.item() == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("y", [0.0, 1.0])
def test_binary_integral_holds_for_wide_spreads_and_rare_events(y):
    mean, sd = (grid.ravel() for grid in np.meshgrid(np.linspace(-20, 8, 15), np.linspace(0, 5, 16), indexing="ij"))
    wanted = special.logsumexp(
        DENSITIES["binary"](y, mean[:, None] + sd[:, None] * Z, 1) + stats.norm.logpdf(Z), axis=1, b=Z[1] - Z[0]
    )
    for order in (np.arange(len(sd)), np.argsort(sd)):  # Blocks of mixed spreads, and of equal ones.
        got = log_outcome_density(
            BY_NAME["binary"], np.full(len(sd), y), mean[None, order], sd[None, order] ** 2, np.ones(1)
        )
        np.testing.assert_allclose(got[0], wanted[order], atol=1e-6)


@pytest.mark.parametrize("name", DENSITIES)
def test_predictor_draws_follow_their_exact_distribution(name):
    y, ones = OUTCOMES[name][-1], np.ones(20000)
    draws = draw_predictor(BY_NAME[name], y * ones, -2 * ones, 3 * ones, 2 * ones, np.random.default_rng(1))
    weights = special.softmax(DENSITIES[name](y, -2 + 3 * Z, 2.0) - Z**2 / 2)
    assert stats.kstest(draws, lambda z: np.interp(z, Z, np.cumsum(weights) - weights / 2)).pvalue > 0.001


def test_weighted_chisquare_tails_match_the_reference():
    for case in json.loads((Path(__file__).parents[1] / "reference/quadform_tails.json").read_text())["cases"]:
        for point in case["points"]:
            assert weighted_chisquare_tail(point["q"], case["weights"]) == pytest.approx(
                point["reference"], rel=1e-7, abs=0
            )


@pytest.mark.parametrize("df", [1, 3, 60, 400])
def test_equal_weights_give_the_chisquare_tail(df):
    for tail in (1 - 1e-9, 0.6, 0.4, 1e-3, 1e-100):
        assert weighted_chisquare_tail(stats.chi2.isf(tail, df), np.ones(df)) == pytest.approx(tail, rel=1e-6, abs=0)


@pytest.mark.parametrize("basis", [SplineBasis((3, 40), 10), SplineBasis((0, 1), 4), GridBasis(np.linspace(2, 5, 30))])
def test_bases_are_orthonormal(basis):
    nodes, weights = basis.quadrature()
    np.testing.assert_allclose((basis(nodes).T * weights) @ basis(nodes), np.eye(basis.size), atol=1e-10)
