from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import misfit_bayes as mb
from misfit_bayes.simulation.hard_cases import null_data

sim = mb.simulation


def assert_uniform(pvalues):
    assert stats.kstest(pvalues, "uniform").pvalue > 0.005
    assert stats.binomtest(int(np.sum(np.less(pvalues, 0.05))), len(pvalues), 0.05, "greater").pvalue > 0.02


@pytest.mark.parametrize("family", ["gaussian", "binary", "negative_binomial", "categorical", "survival"])
def test_pvalues_are_uniform_under_a_confounded_null(family):
    sets = [sim.glm(family, 150, 3, betas=[0.0], confounding=0.7, random_seed=seed).data for seed in range(60)]
    assert_uniform([mb.association_test(data, family).pvalue for data in sets])


@pytest.mark.parametrize(("case", "family"), [("cases seen more", "binary"), ("many covariates", "gaussian")])
def test_pvalues_are_uniform_under_a_hard_null(case, family):
    assert_uniform([mb.association_test(null_data(seed, case, family)).pvalue for seed in range(150)])


def test_pvalues_are_uniform_when_a_covariate_spreads_both_curve_and_outcome():
    def pvalue(seed):
        data, (w, error) = sim.linear(300, 3, random_seed=seed).data, np.random.default_rng(seed).normal(size=(2, 300))
        data = replace(data, value=data.value * np.exp(0.4 * w)[data.visit_subject], outcome=np.exp(w + error / 2))
        return mb.association_test(replace(data, covariates=w[:, None], covariate_names=("w",))).pvalue

    assert_uniform([pvalue(seed) for seed in range(60)])


def test_an_idle_curve_is_not_blamed_for_a_closely_correlated_one():
    tests = [mb.association_test(null_data(seed, "idle curve", "gaussian")) for seed in range(12)]
    assert_uniform([test.table["pvalue"].iloc[-1] for test in tests])


def test_the_active_curve_is_told_from_the_idle_one():
    table = mb.association_test(sim.glm(betas=[1.0, 0.0], random_seed=1).data).table.set_index("curve")["pvalue"]
    assert max(table["all"], table["x1"]) < 1e-4 < 0.02 < table["x2"]
