"""The collapsed model against the plain scripts in models/, which sample the scores explicitly."""

import json
from dataclasses import replace

import numpy as np
import pytest

import misfit_bayes as mb
from misfit_bayes.curves.trends import Trends
from tests.joint.explicit import (
    COMPONENTS,
    FAMILIES,
    HISTORIES,
    QUANTITIES,
    SCRIPTS,
    STORED,
    at_some_times,
    data_and_script,
    signature,
    summary,
)


def assert_same_distribution(draws, theirs):
    """Means and standard deviations, within 5 Monte Carlo errors."""
    ours = summary(draws)
    for statistic in ("mean", "sd"):
        error = np.hypot(ours[f"{statistic} error"], theirs[f"{statistic} error"])
        assert np.abs((ours[statistic] - theirs[statistic]) / error).max() < 5
        assert np.median(error / ours["sd"]) < 0.1


@pytest.mark.parametrize("family", FAMILIES)
def test_posterior_and_drawn_scores_agree_with_the_explicit_model(family, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    data, script = data_and_script(family)
    explicit = json.loads(STORED.read_text())[family]
    stale = "The script or its data have changed. Run: python -m tests.joint.explicit"
    assert signature(script) == pytest.approx(explicit["signature"], rel=1e-6, abs=1e-6), stale

    history = HISTORIES[family][0] if family in HISTORIES else None
    fit = mb.JointModel(n_components=COMPONENTS[family], history=history).fit(data, 1, progressbar=False)
    trends = Trends(tuple(replace(trend, shown_heights=None) for trend in fit.scaling.trends.by_curve))
    fit = replace(fit, scaling=replace(fit.scaling, trends=trends))
    imputations = fit.impute(600, 1)
    averages = np.array([imputations.draw(m)[..., 0] for m in range(600)]) / np.sqrt(np.ptp(data.domain))
    for index, curve in enumerate(data.schema.curves):
        posterior = fit.idata["posterior"].to_dataset()
        posterior = posterior.sel(curve=curve) if data.n_curves > 1 else posterior
        # The scripts take the trend's detail as known, and don't straighten it as the fit's curves do.
        mean = fit.units.curves(fit.draws.mean)[:, index] @ fit.basis(posterior["time"].values).T
        mean += fit.units.remainder(posterior["time"].values)[index]
        posterior["mean"] = posterior["mean"].copy(data=mean.reshape(posterior["mean"].shape))
        for name in QUANTITIES:
            assert_same_distribution(at_some_times(posterior[name]), explicit[curve][name])
        assert_same_distribution(averages[..., index].reshape(4, 150, -1), explicit[curve]["average"])
