"""The complete-data regressions for clusters and matched sets, against statsmodels and against quadrature."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from statsmodels.discrete.conditional_models import ConditionalLogit

import misfit_bayes as mb
from misfit_bayes.data.clusters import cluster_labels
from misfit_bayes.families.registry import code_response
from misfit_bayes.regression.registry import regression_of


def regression(family, y, cluster, x, matched=False, followup=None):
    data = mb.simulation.glm("gaussian" if followup is None else "survival", len(y), 1, random_seed=1).data
    schema = replace(data.schema, keep={"site": ()}, cluster="site", matched=matched)
    data = replace(data, outcome=1.0 * y, kept=1.0 * cluster[:, None], schema=schema, followup=followup)
    outcome = regression_of(code_response(data, family), data)
    return outcome.fit(outcome.design(x))


def clustered(count, n=900, sd=0.8):
    rng = np.random.default_rng(count)
    cluster = rng.integers(0, count, n)
    x = rng.normal(size=(n, 2)) + 0.5 * rng.normal(size=(count, 2))[cluster]
    return rng, cluster, x, x @ [1, -0.5] + rng.normal(0, sd, count)[cluster]


@pytest.mark.parametrize("count", [8, 300])
def test_a_gaussian_outcome_gives_restricted_maximum_likelihood(count):
    rng, cluster, x, eta = clustered(count)
    found, wanted = (
        regression("gaussian", y := rng.normal(eta), cluster, x),
        sm.MixedLM(y, sm.add_constant(x), cluster).fit(),
    )
    np.testing.assert_allclose(found.coefficients[0], wanted.fe_params, atol=1e-3)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance))[1:], wanted.bse_fe[1:], rtol=0.01)
    assert found.effects.variance == pytest.approx(np.ravel(wanted.cov_re)[0], rel=0.01)


@pytest.mark.parametrize("count", [8, 300])
def test_a_binary_outcome_gives_nearly_the_maximum_likelihood(count):
    rng, cluster, x, eta = clustered(count)
    y, (nodes, weights) = rng.random(len(eta)) < special.expit(eta), special.roots_hermitenorm(150)

    def loss(point):
        terms = special.log_expit((2 * y - 1) * (point[0] + x @ point[1:3] + point[3] * nodes[:, None]))
        return -special.logsumexp([np.bincount(cluster, each) for each in terms], axis=0, b=weights[:, None]).sum()

    wanted, found = optimize.minimize(loss, [0, 1, -0.5, 0.8]), regression("binary", y, cluster, x)
    errors = np.sqrt(np.diag(found.covariance))[1:]
    assert (np.abs(found.coefficients[0, 1:] - wanted.x[1:3]) < 0.3 * errors).all()


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma", "ordinal", "survival"])
def test_other_families_recover_effects_that_the_plain_regression_misses(family):
    rng, cluster, x, eta = clustered(40, n=4000, sd=1.2)
    time, followup = rng.exponential(size=len(eta)) / np.exp(eta), None
    if family == "survival":
        y, followup = time < 2, np.minimum(time, 2)
    elif family == "ordinal":
        y = np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0.5, 2])
    else:
        y = np.exp(eta) * rng.gamma(3, 1 / 3, len(eta))
        y = y if family == "gamma" else rng.poisson(y)
    found = regression(family, y, cluster, x, followup=followup)
    errors = np.sqrt(np.diag(found.covariance))[-2:]
    assert (np.abs(found.coefficients[0, -2:] - [1, -0.5]) < 3 * errors).all()
    assert (errors < 0.045).all()
    assert np.sqrt(found.effects.variance) == pytest.approx(1.2, rel=0.3)


def test_the_conditional_logit_is_that_of_statsmodels():
    rng, _, x, eta = clustered(8)
    keys, sets = (eta + rng.gumbel(size=len(eta))).reshape(-1, 3), np.arange(len(eta)) // 3
    y = (keys == keys.max(axis=1, keepdims=True)).ravel()
    found, wanted = (
        regression("binary", y, sets, x, matched=True),
        ConditionalLogit(1 * y, x, groups=sets).fit(method="newton"),
    )
    np.testing.assert_allclose(found.coefficients[0], wanted.params, atol=1e-6)
    np.testing.assert_allclose(found.covariance, wanted.cov_params(), rtol=1e-3)


def test_a_gamma_outcome_with_far_values_settles():
    for count in range(8, 16):
        rng, cluster, x, eta = clustered(count, 300)
        found = regression("gamma", rng.gamma(3, np.exp(eta + 0.25 * x[:, 0] ** 2)), cluster, x)
        assert found.coefficients[0, 2] == pytest.approx(-0.5, abs=0.25)


@pytest.mark.parametrize("first", [1234567890123400, 10**17])
def test_long_numbers_are_distinct_labels(base, first):
    data = mb.read_curves(base.assign(site=first + base["subject"] % 8), cluster="site")
    assert sorted(set(cluster_labels(data))) == [str(first + each) for each in range(8)]
