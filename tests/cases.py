"""Every family and option, as (arguments of `simulation.glm`, settings of `JointModel`), and any change to the data."""

from dataclasses import replace

import numpy as np

import misfit_bayes as mb


def three_waves(rng, curves, y):
    return np.tile(np.isin(np.arange(100), [0, 40, 99]), (len(y), 1))


CASES = {
    "gaussian": ({"family": "gaussian", "confounding": 0.5}, {}),
    "binary": ({"family": "binary"}, {"prevalence": 0.05}),
    "poisson": ({"family": "poisson"}, {"n_basis": 7, "priors": {"beta_scale": 2}}),
    "negative_binomial": ({"family": "negative_binomial"}, {}),
    "gamma": ({"family": "gamma"}, {}),
    "periods": ({"family": "binary"}, {"shape": [0, 0.5, 1]}),
    "categorical": ({"family": "categorical", "betas": [1.5, 0.0], "confounding": 0.5}, {"n_components": 3}),
    "ordinal": ({"family": "ordinal", "confounding": 0.5}, {}),
    "survival": ({"family": "survival", "betas": [1.0, 0.0], "confounding": 0.5}, {}),
    "student_t": ({"family": "gaussian"}, {"noise": "student_t"}),
    "one component": ({"family": "gaussian"}, {"n_components": 1}),
    "missing covariates": ({"family": "gaussian", "confounding": 0.5}, {}),
    "competing events": ({"family": "survival", "betas": [1.0], "censoring": 0.6}, {}),
    "waves": ({"family": "gaussian", "confounding": 0.5, "n_visits": three_waves}, {}),
    "censored": ({"family": "gaussian", "betas": [1.0]}, {"noise_sd": 0.7}),
    "all terms": ({"family": "gaussian", "betas": [1.0], "confounding": 0.5}, {"by": "arm", "nonlinear": "level"}),
    "sites": ({"family": "survival", "betas": [1.0, 0.0]}, {"nonlinear": {"x2": "rise"}}),
    "matched": ({"family": "binary", "betas": [1.5], "confounding": 0.5}, {}),
}


def _with_blanks(simulated):
    """On a logged curve, too."""
    table = simulated.to_frame().assign(value=lambda t: np.exp(t["value"]), v=lambda t: t["subject"] % 2)
    table = table.assign(w=table["w"].mask(table["subject"] % 5 == 1), v=table["v"].mask(table["subject"] % 7 == 1))
    return replace(simulated, data=mb.read_curves(table, covariates=["w", "v"], transform="log", domain=(0, 1)))


def _with_rival(simulated):
    """Half of the censoring becomes a second cause, on which the curve has no effect."""
    table = simulated.to_frame()
    table["outcome"] += 2 * (table["outcome"] == 0) * (table["subject"] % 2)
    data = mb.read_curves(table, event=1, competing=[2], followup="followup", landmark=1, domain=(0, 1))
    return replace(simulated, data=data, beta=np.outer([1, 0], simulated.beta))


def _with_limits(simulated):
    table = simulated.to_frame()
    table["value"] = table["value"].astype(str).mask(table["value"] > 2, ">2")
    return replace(simulated, data=mb.read_curves(table, limits=(-0.7, None), merge_within=0.015, domain=(0, 1)))


def _with_all_terms(simulated):
    """A spline in a covariate with blanks, two arms with one beta, and sites."""
    table = simulated.to_frame().assign(arm=lambda t: t["subject"] % 2, site=lambda t: t["subject"] % 5)
    table["w"] = table["w"].mask(table["subject"] % 17 == 1)
    data = mb.read_curves(table, formula="cr(w, df=3) + arm", cluster="site", domain=(0, 1))
    return replace(simulated, data=data, beta=np.outer([1, 1], simulated.beta))


def _with_sites(simulated):
    table = simulated.to_frame().assign(site=lambda t: "site " + (t["subject"] % 30).astype(str))
    options = {"followup": "followup", "landmark": 1, "cluster": "site", "domain": (0, 1)}
    return replace(simulated, data=mb.read_curves(table, value=["x1", "x2"], **options))


def _in_pairs(simulated):
    keys = (simulated.eta + np.random.default_rng(1).gumbel(size=len(simulated.eta))).reshape(-1, 2)
    table = replace(simulated.data, outcome=1.0 * (keys > keys[:, ::-1]).ravel()).to_frame()
    table["pair"] = (table["subject"] - 1) // 2
    return replace(simulated, data=mb.read_curves(table, covariates=["w"], matched="pair", domain=(0, 1)))


CHANGES = {
    "missing covariates": _with_blanks,
    "competing events": _with_rival,
    "censored": _with_limits,
    "all terms": _with_all_terms,
    "sites": _with_sites,
    "matched": _in_pairs,
}
