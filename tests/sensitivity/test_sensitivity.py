import numpy as np
import pytest

import misfit_bayes as mb
from misfit_bayes.sensitivity import DeltaShift, PowerScale, Refit
from misfit_bayes.sensitivity.delta import unseen_part
from misfit_bayes.simulation.studies import cases_attend_when_high


def analyse(fit, scenarios, n_imputations=20):
    return mb.sensitivity_analysis(fit, scenarios, n_imputations=n_imputations, progressbar=False)


def fit_of(visits, **settings):
    data = mb.simulation.linear(150, visits, random_seed=1).data
    return mb.JointModel(**settings).fit(data, 1, chains=2, progressbar=False)


def test_clean_data_are_quiet():
    result = analyse(
        fit_of(lambda rng, curves, y: 1 + rng.poisson(3, len(y))), ["components", "basis", "priors", "visits"]
    )
    assert not result.table["flag"].any()
    assert result.sentences[0].startswith("Not flagged: 7 scenarios")


def test_too_few_components_are_flagged():
    result = analyse(fit_of(5, n_components=1), ["components", "visits"])
    assert result.table.query("kind == 'components'")["flag"].all()
    assert "noise sd falls" in repr(result)
    assert "Not run, visit frequency" in repr(result)


def test_visit_counts_that_follow_the_outcome_are_flagged():
    result = analyse(fit_of(lambda rng, curves, y: 1 + rng.poisson(2 + 4 * (y > 0))), ["visits"])
    assert "related to the outcome" in result.sentences[0]


def test_delta_zero_is_the_base_and_the_tipping_point_tips(pbc_fit):
    result = analyse(pbc_fit, ["delta"])
    base, zero = (
        result.table.query(q)[["estimate", "sd"]].to_numpy() for q in ("scenario == 'base, pooled'", "delta == 0")
    )
    np.testing.assert_array_equal(zero, base)
    np.testing.assert_array_equal(base[:, 0], mb.pool(pbc_fit.impute(20, 1)).effects()["estimate"])
    rise = result.tipping_points.set_index("effect").loc["rise +1"]
    point = rise[["below", "above"]].dropna().iloc[0]
    around = analyse(pbc_fit, [DeltaShift(deltas=[0.9 * point, 1.1 * point])]).table.query(
        "kind == 'delta' and effect == 'rise +1'"
    )
    assert around.sort_values("delta", key=abs)["conclusion_changed"].tolist() == [False, True]
    assert len(mb.plot_sensitivity(result).get_yticklabels()) == 6


def test_the_search_for_a_tipping_point_stops_at_separation():
    fit = mb.JointModel().fit(mb.simulation.logistic(200, 2, random_seed=1).data, 1, chains=2, progressbar=False)
    result = analyse(fit, [DeltaShift(deltas=[-2, -1, 0, 1, 2, 3, 4])], 120)  # With 20, chance moves the points.
    assert result.tipping_points["above"].isna().all()
    assert result.tipping_points["below"].iloc[0] < -0.5
    assert result.tipping_points["separation"].all()
    assert result.table["delta"].max() <= result.tipping_points["to"].iloc[0] < 3
    assert "stopped at separation" in repr(result)


def test_only_the_delta_scenario_shows_cases_who_attend_while_high():
    data = mb.simulation.logistic(400, cases_attend_when_high, beta=0.0, random_seed=1).data
    fit = mb.JointModel().fit(data, 1, chains=2, progressbar=False)
    result = analyse(fit, ["visits", "delta"])
    assert fit.effects()["lower"].iloc[0] > 0
    assert not result.table["flag"].any()
    assert -1 < result.tipping_points["below"].iloc[0] < 0


def test_the_shift_falls_on_what_the_visits_did_not_see(pbc_fit):
    data = pbc_fit.data
    shift = unseen_part(pbc_fit, 0, 0.2)[:, 0] @ pbc_fit.basis(np.array([0.0, 0.3, 2.0])).T
    np.testing.assert_allclose(shift[data.visit_counts[:, 0] == 1], np.tile([0, 0.5, 1], (8, 1)), atol=0.05)
    assert shift[data.visit_counts[:, 0] > 4].mean() < 0.3


def test_power_scaling_matches_a_refit_and_refits_when_the_weights_fail(fitted):
    fit = mb.JointModel(priors={"beta_scale": 0.3}).fit(fitted("binary")[1].data, 1, progressbar=False)
    scales = {
        name: getattr(fit.model.priors, name) / np.sqrt(1.4)
        for name in ("beta_scale", "mean_scale", "decay_sd", "intercept_sd")
    }
    table = analyse(fit, [PowerScale([1.4, 100]), Refit("by hand", priors=scales)]).table.query("effect == 'level +1'")
    _, weighted, extreme, refitted = table.itertuples()
    assert weighted.shift < -0.1
    assert weighted.shift == pytest.approx(refitted.shift, abs=0.1)
    assert (weighted.evidence, extreme.evidence[:8]) == ("", "refitted")


@pytest.mark.parametrize(("scenarios", "message"), [(["prior"], "'priors'"), ([DeltaShift(group=[2, 9999])], "'9999'")])
def test_bad_scenarios_are_refused(pbc_fit, scenarios, message):
    with pytest.raises(mb.InputError, match=message):
        analyse(pbc_fit, scenarios)
