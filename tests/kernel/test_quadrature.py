import numpy as np
import pytest
from scipy import special, stats

from misfit_bayes.families.registry import FAMILIES
from misfit_bayes.kernel.blocks import log_outcome_density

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


def integral(family, y, mean, variance, dispersion):
    return log_outcome_density(family.kernel_code, y, mean, variance, dispersion) + family.constant(y, dispersion)


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("sd", [0.7, 2, 5])
def test_integral_matches_a_fine_grid(name, sd):
    for y in OUTCOMES[name]:
        for mean in (-2.0, 0.0, 3.0):
            wanted = special.logsumexp(DENSITIES[name](y, mean + sd * Z, 2.0) + stats.norm.logpdf(Z), b=Z[1] - Z[0])
            got = integral(
                FAMILIES[name], np.array([y * 1.0]), np.array([[mean]]), np.array([[sd**2.0]]), np.array([2.0])
            )
            assert got.item() == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("y", [0.0, 1.0])
def test_binary_integral_holds_for_wide_spreads_and_rare_events(y):
    mean, sd = (grid.ravel() for grid in np.meshgrid(np.linspace(-20, 8, 15), np.linspace(0, 5, 16), indexing="ij"))
    wanted = special.logsumexp(
        DENSITIES["binary"](y, mean[:, None] + sd[:, None] * Z, 1) + stats.norm.logpdf(Z), axis=1, b=Z[1] - Z[0]
    )
    for order in (np.arange(len(sd)), np.argsort(sd)):  # Blocks of mixed spreads, and of equal ones.
        got = integral(FAMILIES["binary"], np.full(len(sd), y), mean[None, order], sd[None, order] ** 2, np.ones(1))
        np.testing.assert_allclose(got[0], wanted[order], atol=1e-6)


@pytest.mark.parametrize("name", DENSITIES)
def test_predictor_draws_follow_their_exact_distribution(name):
    y, ones = OUTCOMES[name][-1], np.ones(20000)
    draws = FAMILIES[name].draw_standard_predictor(y * ones, -2 * ones, 3 * ones, 2 * ones, np.random.default_rng(1))
    weights = special.softmax(DENSITIES[name](y, -2 + 3 * Z, 2.0) - Z**2 / 2)
    assert stats.kstest(draws, lambda z: np.interp(z, Z, np.cumsum(weights) - weights / 2)).pvalue > 0.001
