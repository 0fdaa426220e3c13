from dataclasses import replace

import numpy as np
import pytest

import misfit_bayes as mb
from misfit_bayes.simulation.structure import Trial
from tests.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


def failing(family, outcome, **reading):
    """`outcome` takes the random numbers, the curves' levels and a covariate, and gives y or further columns too."""
    trial = Trial(rng := np.random.default_rng(2), family)
    x, w = trial.curves(700), rng.normal(size=700)
    made = outcome(rng, x.mean(axis=1), w)
    y, columns = made if isinstance(made, tuple) else (made, {})
    data = mb.read_curves(trial.table(x, y, 5, 0.4, w=w, **columns), covariates=["w"], domain=(0, 1), **reading)
    return mb.JointModel(family).fit(data, 1, chains=2, draws=150, progressbar=False)


def fading(rng, level, w):
    early, late = rng.exponential(size=700) / np.exp(1.5 * w + level), 0.4 + rng.exponential(size=700) / np.exp(level)
    time = np.where(early < 0.4, early, late)
    return 1 * (time < 3), {"followup": 1 + np.minimum(time, 3)}


def first_step_only(rng, level, w):
    return (level + 2 * w + rng.logistic(size=700) > -1) * (1 + (level - w + rng.logistic(size=700) > 0))


@pytest.mark.parametrize(
    ("family", "outcome", "assumption", "cure"),
    [
        (
            "gaussian",
            lambda rng, level, w: rng.normal(0.5 * level**2),
            "linear in the level of value",
            "nonlinear='level'",
        ),
        ("gaussian", lambda rng, level, w: rng.normal(level + 0.4 * w**2), "linear in w", "cr(w, df=4)"),
        ("gaussian", lambda rng, level, w: rng.normal(level, np.exp(0.4 * level)), "dispersion", "gamma"),
        (
            "poisson",
            lambda rng, level, w: rng.poisson(np.exp(1 + level) * rng.gamma(2, 0.5, 700)),
            "dispersion",
            "negative",
        ),
        ("ordinal", first_step_only, "proportional odds", "effect of w"),
        ("survival", fading, "proportional hazards", "effect of w"),
    ],
)
def test_a_failure_is_found_and_names_its_cure(family, outcome, assumption, cure):
    fit = failing(family, outcome, **({"followup": "followup", "landmark": 1} if family == "survival" else {}))
    table = fit.assumptions()
    assert table["pvalue"].idxmin() == assumption
    assert not table["holds"][assumption]
    assert cure in table["advice"][assumption] in repr(fit)
    assert "An assumption fails" in fit.summary().attrs["caution"]


def test_the_report_and_the_comparison_show_a_failure(tmp_path):
    comparison = mb.compare(failing("gaussian", lambda rng, level, w: rng.normal(level**2)), n_imputations=3)
    assert "An assumption fails" in repr(comparison)
    assert "An assumption fails" in mb.write_report(comparison, tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", CASES)
def test_a_right_model_is_not_clearly_failed(fitted, name):
    table = fitted(name)[1].assumptions()
    assert len(table) >= 1
    assert (table["pvalue"] > 0.005).all()


def test_what_the_model_allows_for_is_not_tested(fitted):
    wanted = ["symmetric level of value", "linear in the rise of value", "dispersion"]
    assert fitted("all terms")[1].assumptions().index.tolist() == wanted


def test_the_units_of_the_outcome_change_no_test():
    data = mb.simulation.glm("gaussian", 100, confounding=0.5, random_seed=1).data
    one, other = (
        mb.JointModel().fit(each, 1, chains=1, draws=50, progressbar=False).assumptions()
        for each in (data, replace(data, outcome=1000 * data.outcome + 5))
    )
    np.testing.assert_allclose(one["pvalue"], other["pvalue"], atol=1e-6)


def test_skewed_curves_do_not_pass_for_a_bend_and_are_named_beside_one():
    trial = Trial(rng := np.random.default_rng(1), "gaussian")
    curves, level = trial.curves(1000), (rng.gamma(4, size=1000) - 4) / 2
    curves += (level - curves.mean(axis=1))[:, None]
    data = mb.read_curves(trial.table(curves, rng.normal(level, 0.5), 3, 0.8), domain=(0, 1))
    straight, bent = (
        mb.JointModel(nonlinear=kind).fit(data, 1, chains=1, draws=150, progressbar=False) for kind in (None, "level")
    )
    assert straight.assumptions()["holds"]["linear in the level of value"]
    assert "can pass for a slight bend" in repr(bent)


@pytest.mark.parametrize("bend", [0, 0.5])
def test_the_blanks_of_a_skewed_covariate_neither_make_a_bend_nor_hide_one(bend):
    trial = Trial(rng := np.random.default_rng(1), "gaussian")
    curves, w = trial.curves(1000), rng.exponential(size=1000)
    y = rng.normal(curves.mean(axis=1) - 0.5 * w + bend * np.abs(w - 1))
    w[rng.random(1000) < np.where(y > np.quantile(y, 0.75), 0.55, 0.15)] = np.nan
    data = mb.read_curves(trial.table(curves, y, 5, 0.4, w=w), covariates=["w"], domain=(0, 1))
    fit = mb.JointModel().fit(data, 1, chains=1, draws=150, progressbar=False)
    assert fit.assumptions()["holds"]["linear in w"] == (bend == 0)


def two_arms(family, effect, **settings):
    """Treatment raises the curves by 1. `effect` takes the arm and the true values. Sex has no part."""
    trial, n = Trial(rng := np.random.default_rng(1), family), 500
    arm, reading = np.arange(n) % 2, {"covariates": ["arm", "sex"], "domain": (0, 1)}
    curves, columns = trial.curves(n) + arm[:, None], {"arm": arm, "sex": rng.choice(["f", "m"], n)}
    eta = effect(arm, curves.mean(axis=1))
    if family == "gaussian":
        table = trial.table(curves, rng.normal(eta, 0.6), 5, 0.4, **columns)
    elif family == "survival":
        time = rng.exponential(size=n) / np.exp(eta)
        table = trial.table(curves, 1 * (time < 1.5), 5, 0.4, end=1 + np.minimum(time, 1.5), **columns)
        reading |= {"followup": "end", "landmark": 1}
    else:
        event = np.exp(effect(arm[:, None], curves) - 1).cumsum(axis=1) / 100 > rng.exponential(size=(n, 1))
        end = np.where(event[:, -1], (1 + event.argmax(axis=1)) / 100, 1)
        table = trial.table(curves, 1 * event[:, -1], 8, 0.4, end=end, **columns).query("time < end")
        reading |= {"followup": "end"}
    return mb.JointModel(**settings).fit(mb.read_curves(table, **reading), 1, chains=1, draws=150, progressbar=False)


def steeper_if_treated(arm, value):
    return 0.3 * arm + (0.2 + arm) * value


@pytest.mark.parametrize("family", ["gaussian", "survival", "during the visits"])
def test_a_slope_that_differs_is_no_bend_and_by_cures_it(family):
    failed = two_arms(family, steeper_if_treated).assumptions().query("not holds")
    assert failed.index.tolist() == ["same effect at each level of arm"]
    assert "by='arm'" in failed["advice"].iloc[0]
    cured = two_arms(family, steeper_if_treated, by="arm")
    assert cured.assumptions()["holds"].all()
    assert cured.differences()["estimate"][0] == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("family", ["gaussian", "during the visits"])
def test_a_bend_is_no_slope_that_differs(family):
    failed = two_arms(family, lambda arm, value: 0.35 * value**2).assumptions().query("not holds")
    assert [name.split()[0] for name in failed.index] == ["linear"]
