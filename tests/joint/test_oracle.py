"""The collapsed model against the plain scripts in models/, which sample the scores explicitly."""

import importlib
from pathlib import Path

import numpy as np
import nutpie
import pytest
from arviz_stats.base import array_stats

import misfit_bayes as mb
from misfit_bayes.simulation.cohorts import with_rival


def assert_same_distribution(ours, theirs):
    """Means and standard deviations of (chain, draw, ...) arrays, within 4.5 Monte Carlo errors."""
    for method, statistic in (("mean", np.mean), ("sd", np.std)):
        error = np.hypot(
            *(array_stats.mcse(draws, chain_axis=0, draw_axis=1, method=method) for draws in (ours, theirs))
        )
        assert np.abs((statistic(ours, axis=(0, 1)) - statistic(theirs, axis=(0, 1))) / error).max() < 4.5
        assert np.median(error / np.std(ours, axis=(0, 1))) < 0.1


@pytest.mark.xdist_group("test_function")  # A large group starts early; a small, slow one would delay the end.
@pytest.mark.parametrize("family", ["gaussian", "binary", "survival", "competing"])
def test_posterior_and_drawn_scores_agree_with_the_explicit_model(family, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "models")
    values, design, reading, options = ["value"], {}, {}, {"n_components": 3}
    if family == "survival":
        values, design = ["x1", "x2"], {"betas": [1.0, 0.0], "confounding": 0.5}
        reading, options = (
            {"covariates": ["w"], "followup": "followup", "landmark": 1.0},
            options | {"values": values, "covariates": ["w"]},
        )
    if family == "competing":
        table = with_rival(2, 60, yearly=True).to_frame().assign(outcome=lambda t: t["outcome"].cat.codes)
        reading = {"event": 1, "competing": [2], "followup": "followup", "landmark": 1.0}
    else:
        table = mb.simulation.glm(family, 60, 4, random_seed=2, **design).to_frame()
    data = mb.read_curves(table, value=values, **reading)
    fit = mb.JointModel(n_components=3).fit(data, 1, progressbar=False)
    script_table = table.assign(followup=table["followup"] - 1) if "followup" in table else table
    model = importlib.import_module(family).build(script_table, **options)
    explicit = nutpie.sample(
        nutpie.compile_pymc_model(model), draws=1000, chains=4, seed=1, target_accept=0.9, progress_bar=False
    )
    imputations = fit.impute(1000, 1)
    averages = np.array([imputations.draw(m)[..., 0] for m in range(1000)]) / np.sqrt(np.ptp(data.domain))
    for index, curve in enumerate(values):
        prefix, posterior = f"{curve}::" * (len(values) > 1), fit.idata["posterior"].to_dataset()
        posterior = posterior.sel(curve=curve) if prefix else posterior
        # The scripts take the trend's detail as known, while the fit's "mean" also has its error.
        mean = fit.units.curves(fit.draws.mean)[:, index] @ fit.basis(posterior["time"].values).T
        mean += fit.units.remainder(posterior["time"].values)[index]
        posterior["mean"] = posterior["mean"].copy(data=mean.reshape(posterior["mean"].shape))
        for name in ("beta", "mean", "variance", "noise_sd"):
            theirs = explicit["posterior"].get(prefix + name)
            if theirs is None:  # A beta for each cause.
                theirs = np.stack([explicit["posterior"][f"cause_{k}::beta"] for k in (1, 2)], axis=2)
            ours, theirs = (np.atleast_3d(a)[..., ::20] for a in (posterior[name], theirs))
            assert_same_distribution(ours, theirs)
        assert_same_distribution(
            averages[..., index].reshape(4, 250, -1), explicit["posterior"][f"{prefix}average"].values
        )
