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


CHANGES = {"missing covariates": _with_blanks, "competing events": _with_rival, "censored": _with_limits}
