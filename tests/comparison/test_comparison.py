import numpy as np
import pytest

import misfit_bayes as mb


def test_the_three_estimates_agree_on_pbc(pbc_fit):
    comparison = mb.compare(pbc_fit)
    level = comparison.table.query("effect == 'level +1'")
    assert np.ptp(level["estimate"]) < 0.5 * level["sd"].min()
    assert (level["lower"] > 1).all()
    assert comparison.coefficient()["estimate"].sizes == {"estimator": 4, "time": 101}
    assert "Association test" in repr(comparison)


def test_a_mismatched_two_stage_result_is_refused(pbc_fit, base):
    assert mb.compare(pbc_fit, mb.TwoStage("MeU", 1), n_imputations=3).pooled.n_components == 1
    with pytest.raises(mb.InputError, match="fit's data"):
        mb.compare(pbc_fit, mb.TwoStage("MeU").fit(mb.read_curves(base)), n_imputations=3)


@pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
def test_the_projected_posterior_is_what_pooling_estimates_when_a_covariate_links_components():
    rng, time = np.random.default_rng(1), np.linspace(0, 1, 8)
    scores = rng.normal(size=(400, 3)) * [1.0, 0.7, 0.45]
    values = scores @ np.cos(np.pi * np.outer([0, 1, 2], time)) + 0.1 * rng.normal(size=(400, 8))
    table = mb.from_wide(values, time, outcome=scores[:, 2] + 0.2 * rng.normal(size=400))
    table["w"] = (scores[:, 1] + 1.5 * scores[:, 2] + 0.2 * rng.normal(size=400))[table["subject"] - 1]
    fit = mb.JointModel(n_components=3).fit(
        mb.read_curves(table, covariates=["w"]), 1, chains=1, draws=200, progressbar=False
    )
    comparison = mb.compare(fit, n_imputations=10)
    rise = comparison.table.query("effect == 'rise +1'").set_index("method")["estimate"]
    assert abs(rise["posterior"]) < 0.3 * abs(rise["pooled"])
    assert rise["projected posterior"] == pytest.approx(rise["pooled"], rel=0.1)
    assert "That projection moves an effect" in repr(comparison)
