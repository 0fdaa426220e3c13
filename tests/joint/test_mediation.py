"""Mediation's effects are those that an unadjusted regression finds in a large trial."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import misfit_bayes as mb
from misfit_bayes.simulation.structure import Trial

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


def simulated(family, n, rng, curves_follow_arm=True):
    """Treatment raises the curves, and steepens their effect. Gives the curves, the outcome and other columns."""
    arm, w = np.arange(n) % 2, rng.normal(size=n)
    curves = Trial(rng, family).curves(n) + 0.7 * arm[:, None] * curves_follow_arm
    level, columns = curves.mean(axis=1), {"arm": arm, "w": w}
    eta = 0.3 * arm + (1 + 0.8 * arm * (family != "categorical")) * level + 0.7 * w
    if family == "poisson":
        return curves, rng.poisson(np.exp(eta / 2)), columns
    if family == "categorical":
        return curves, (np.c_[0 * eta, eta, -level - arm / 2] + rng.gumbel(size=(n, 3))).argmax(axis=1), columns
    if family == "survival":
        time = rng.exponential(size=n) / np.exp(eta)
        return curves, 1 * (time < 1.5), columns | {"end": 1 + np.ceil(200 * np.minimum(time, 1.5)) / 200}
    cuts = [-1.5, 0, 2] if family == "ordinal" else [0]
    return curves, np.searchsorted(cuts, eta + rng.logistic(size=n)), columns


def unadjusted(family, y, columns):
    arm = 1.0 * columns["arm"]
    if family == "survival":
        return sm.PHReg(columns["end"], arm, y).fit().params
    if family == "ordinal":
        return OrderedModel(y, arm, distr="logit").fit(method="bfgs", disp=False).params[:1]
    model = {"poisson": sm.Poisson, "binary": sm.Logit, "categorical": sm.MNLogit}[family]
    return model(y, sm.add_constant(arm)).fit(disp=False).params[1]


def fit(curves, y, columns, rng, family, **settings):
    reading = {"followup": "end", "landmark": 1} if "end" in columns else {}
    table = Trial(rng, family).table(curves, y, 5, 0.4, **columns)
    data = mb.read_curves(table, covariates=["arm", "w"], domain=(0, 1), **reading)
    return mb.JointModel(family, **settings).fit(data, 1, chains=1, draws=120, progressbar=False)


def agrees(rows, wanted):
    assert (abs(rows["estimate"] - wanted) < 2.5 * rows["sd"]).all()


@pytest.mark.parametrize("family", ["poisson", "binary", "ordinal", "categorical", "survival"])
def test_the_effects_compare_mean_outcomes(family):
    rng = np.random.default_rng(1)
    rows = fit(*simulated(family, 2000, rng), rng, family, by=None if family == "categorical" else "arm").mediation(
        "arm"
    )
    for effect in ("total", "direct"):
        agrees(rows.loc[[effect]], unadjusted(family, *simulated(family, 40_000, rng, effect == "total")[1:]))
    total, direct, indirect = (rows.loc[[name], "estimate"].to_numpy() for name in ("total", "direct", "indirect"))
    np.testing.assert_allclose(total, direct + indirect)


def test_a_case_control_sample_gives_the_populations_effect():
    rng, arm = np.random.default_rng(1), np.arange(60_000) % 2
    curves, w = Trial(rng, "binary").curves(len(arm)) + 0.7 * arm[:, None], rng.normal(size=len(arm))
    y = 1 * (rng.random(len(arm)) < special.expit(arm + 1.5 * curves.mean(axis=1) + w - 6))
    kept = np.r_[np.flatnonzero(y)[:1000], np.flatnonzero(y == 0)[:1000]]
    result = fit(curves[kept], y[kept], {"arm": arm[kept], "w": w[kept]}, rng, "binary", prevalence=y.mean())
    agrees(result.mediation("arm").loc[["total"]], unadjusted("binary", y, {"arm": arm}))


def test_a_function_has_the_effects_of_the_family_that_it_repeats():
    rng = np.random.default_rng(1)
    built_in = fit(*simulated("binary", 300, rng), rng, "binary")
    model = replace(built_in.model, family=lambda eta: pm.Bernoulli.dist(logit_p=eta))
    ours, theirs = model.fit(built_in.data, 1, chains=1, draws=200, progressbar=False), built_in.mediation("arm")
    np.testing.assert_allclose(ours.mediation("arm")["estimate"], theirs["estimate"], atol=0.06)
