"""What each threshold of the steps that take a fit is for. The fits are saved ones, and nothing samples."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.comparison.loo import Loo
from misfit_bayes.comparison.shapes import ShapeComparison
from misfit_bayes.report.risk_groups import _observed
from misfit_bayes.sensitivity import reweighting
from misfit_bayes.sensitivity.analysis import _rows, _standard
from misfit_bayes.sensitivity.refits import _noise_evidence, _outlier_evidence
from misfit_bayes.sensitivity.scenario import CannotRun, Finding

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


@cache
def saved(name):
    return mb.load(Path(__file__).parent / "joint" / "format_2" / f"{name}.nc")


@pytest.mark.parametrize(("gap", "se", "told"), [(3, 0.5, False), (9, 6, False), (9, 3, True)])
def test_a_shape_is_better_only_by_a_gap_that_is_both_large_and_clear(gap, se, told):
    table = pd.DataFrame({"elpd_diff": [0, -gap], "se_diff": [0, se]}, ["last", "first"])
    assert ("clearly better" in ShapeComparison(table, {}, ()).sentence) == told


def test_a_subject_who_sways_the_fit_cannot_be_left_out_by_weights():
    draws = np.random.default_rng(1).normal(size=(800, 1))
    assert Loo.of(-((draws * [0.2, 2]) ** 2) / 2).n_unreliable == 1


@pytest.mark.parametrize(("moved", "told"), [(0.5, False), (1.5, True)])
def test_a_comparison_says_when_the_projection_loses_much(moved, told):
    comparison = mb.compare(saved("gaussian"), n_imputations=2)
    assert len(comparison.table)  # Made now, from the real estimates.
    effects = comparison.fit.effects()
    projected = effects.assign(estimate=effects["estimate"] + moved * effects["sd"])
    comparison.estimates["projected posterior"] = SimpleNamespace(effects=lambda: projected)
    assert ("That projection moves an effect" in repr(comparison)) == told


@pytest.mark.parametrize(
    ("kind", "estimate", "sd", "mcse", "flagged"),
    [
        ("basis", 0.8, 1, 0.01, True),
        ("basis", 0.3, 1, 0.01, False),
        ("basis", 0.8, 1, 0.2, False),
        ("noise", 0.8, 1, 0.01, False),
        ("basis", 0, 1.7, 0.01, True),
    ],
    ids=["shifted", "hardly shifted", "within Monte Carlo error", "reweighted visits", "wider"],
)
def test_a_scenario_is_flagged_if_it_clearly_moves_the_answer(kind, estimate, sd, mcse, flagged):
    base = pd.DataFrame({"estimate": [0.0], "sd": 1.0, "lower": -2.0, "upper": 2.0, "mcse": 0.01})
    effects = base.assign(estimate=estimate, sd=sd, mcse=mcse)
    assert _rows(Finding(kind, "other", effects), effects, base, True)["flag"].item() == flagged


@pytest.mark.parametrize(("name", "wanted"), [("one_component", 4), ("shapes", (4, 3, 3))])
def test_a_fit_with_few_components_is_set_against_ample_ones_only(name, wanted):
    assert [each.settings["n_components"] for each in _standard(saved(name))["components"]] == [wanted]


def test_the_smallest_basis_is_set_against_a_larger_one_only():
    fit = replace(saved("gaussian"))
    fit.model = replace(fit.model, n_basis=4)
    assert [each.title for each in _standard(fit)["basis"]] == ["6 basis functions"]


@pytest.mark.parametrize(("fall", "sd", "misfit"), [(0.02, 0.001, False), (0.1, 0.1, False), (0.1, 0.01, True)])
def test_less_noise_speaks_against_the_base_if_the_fall_is_clear_and_matters(fall, sd, misfit):
    draws = np.random.default_rng(1).normal(1, sd, (400, 1))
    base, other = (SimpleNamespace(draws=SimpleNamespace(noise_sd=each)) for each in (draws, draws - fall))
    assert _noise_evidence(base, other)[0] == misfit


@pytest.mark.parametrize(("n", "kurtosis", "heavy"), [(100, 4, False), (100_000, 10 / 3, False), (1000, 4, True)])
def test_tails_are_heavy_if_the_excess_is_clear_and_matters(n, kurtosis, heavy):
    squares = 1.0 * (np.arange(n) < n / kurtosis)[None]
    scores = SimpleNamespace(draw_residuals=lambda _: np.sqrt(squares))
    fit = saved("gaussian")
    fit = SimpleNamespace(data=fit.data, draws=fit.draws, scores=lambda _: scores, problem=SimpleNamespace())
    fit.problem.curve = np.zeros(n)
    assert _outlier_evidence(fit, 1)[0] == heavy


@pytest.mark.parametrize(
    "weights",
    [np.r_[np.linspace(1, 2, 3800), 2 * np.linspace(0.005, 1, 200) ** -0.9], np.linspace(0.001, 1, 4000) ** 30],
    ids=["heavy tail", "few draws count"],
)
def test_priors_whose_weights_fail_are_refitted(weights, monkeypatch):
    def refit(**settings):
        raise CannotRun

    monkeypatch.setattr(reweighting, "log_prior", lambda _: {"all": np.log(weights)})
    with pytest.raises(CannotRun):
        reweighting.PowerScale([2.0]).run(SimpleNamespace(fit=saved("gaussian"), refit=refit))


def test_risk_groups_may_not_overlap():
    with pytest.raises(mb.InputError, match="overlap"):
        mb.plot_risk_groups(saved("gaussian"), share=0.6)


def test_a_risk_group_of_one_has_no_interval():
    assert _observed(saved("gaussian"), np.array([0]), None) == "too few outcomes"


def test_the_predictive_check_has_ten_subjects_to_a_group():
    assert len(mb.plot_predictive_check(saved("gaussian"), "outcome").lines[0].get_xdata()) == 60 // 10
