import numpy as np
import pytest
from scipy import special, stats

from misfit_bayes.families.registry import FAMILIES
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.kernel.calls import integrals
from misfit_bayes.kernel.codes import COMPETING, MULTINOMIAL
from misfit_bayes.kernel.nodes import normal_nodes
from misfit_bayes.terms.base import Term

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


def rows(*arrays):
    """From (subject, any) to (any, subject), in whole blocks."""
    return [pad(each.reshape(len(each), -1)).T for each in arrays]


def integral(family, y, mean, variance, dispersion):
    found = integrals(family.kernel_code, *rows(y, mean.T, variance.T), dispersion, np.zeros(0))[0]
    return found[None, : len(y)] + family.constant(y, dispersion)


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
    family, rng = FAMILIES[name], np.random.default_rng(1)
    draws = Term(family).draw_along(lambda eta, at: family.terms(y * ones[at], eta, 2.0), -2 * ones, 3 * ones, rng)
    weights = special.softmax(DENSITIES[name](y, -2 + 3 * Z, 2.0) - Z**2 / 2)
    assert stats.kstest(draws, lambda z: np.interp(z, Z, np.cumsum(weights) - weights / 2)).pvalue > 0.001


@pytest.mark.parametrize(("size", "resolution", "tolerance"), [(2, 0, 2e-3), (2, 2, 1e-5), (3, 1, 5e-3), (5, 1, 0.02)])
def test_multinomial_integral_and_its_derivatives_match_a_fine_rule(size, resolution, tolerance):
    rng = np.random.default_rng(size)
    mean, root, level = rng.normal(size=(16, size)), rng.normal(0, 0.6, (16, size, 2)), np.arange(16) % (size + 1)
    line, weights = special.roots_hermitenorm(60)
    z, weights = np.reshape(np.meshgrid(line, line), (2, -1)), np.outer(weights, weights).ravel() / (2 * np.pi)

    def exact(mean, root):
        chances = special.softmax(np.pad(mean[..., None] + root @ z, ((0, 0), (1, 0), (0, 0))), axis=1)
        return np.log(chances[np.arange(16), level] @ weights)

    nodes = normal_nodes(size, resolution)
    found, *slopes = integrals(MULTINOMIAL, *rows(level, mean, root @ root.mT), np.ones(1), nodes)
    np.testing.assert_allclose(found, exact(mean, root), atol=tolerance)
    shift, turn = rng.normal(size=mean.shape), rng.normal(size=root.shape)
    move = np.hstack([shift, (turn @ root.mT + root @ turn.mT).reshape(16, -1)])
    wanted = (exact(mean + 1e-6 * shift, root + 1e-6 * turn) - exact(mean, root)) / 1e-6
    np.testing.assert_allclose((np.vstack(slopes[:2]).T * move).sum(axis=1), wanted, atol=10 * tolerance)


@pytest.mark.parametrize("share", [1e-6, 0.3, 1.0])
def test_the_integral_of_competing_events_matches_a_fine_rule(share):
    rng = np.random.default_rng(0)
    mean, root, cause = rng.normal(-1, 1, (18, 2)), rng.normal(0, 0.5, (18, 2, 2)), np.arange(18) % 3
    shares = share * rng.uniform(0.5, 1, (18, 2)) * (cause > 0)[:, None]
    line, weights = special.roots_hermitenorm(60)
    z, weights = np.reshape(np.meshgrid(line, line), (2, -1)), np.outer(weights, weights).ravel() / (2 * np.pi)
    hazards = np.exp(mean[..., None] + root @ z)
    within = shares[..., None] * hazards
    reached = np.exp(-(hazards - within).sum(axis=1))
    own = within[np.arange(18), cause - 1] / np.maximum(within.sum(axis=1), 1e-300) * -np.expm1(-within.sum(axis=1))
    wanted = np.log(np.where(cause[:, None] > 0, reached * own, reached) @ weights)
    given = rows(np.column_stack([cause, shares]), mean, root @ root.mT)
    np.testing.assert_allclose(integrals(COMPETING, *given, np.ones(1), normal_nodes(2, 3))[0][:18], wanted, atol=1e-4)
