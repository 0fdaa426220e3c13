import numpy as np
import pytest
from scipy import stats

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


def test_cross_validation_scores_are_those_of_its_predictions(pbc_fit):
    result = mb.cross_validate(pbc_fit, folds=2, random_seed=1)
    for model, scores in result.table.iterrows():
        rows = result.predictions.xs(model)
        assert rows.index.equals(pbc_fit.data.subjects)
        cases, controls = (rows.loc[rows["observed"] == y, "estimate"] for y in (1, 0))
        assert scores["auc"] == pytest.approx(
            stats.mannwhitneyu(cases, controls).statistic / len(cases) / len(controls)
        )
        assert scores["brier"] == pytest.approx(((rows["observed"] - rows["estimate"]) ** 2).mean())
        assert 0.75 < scores["auc"] < 0.95


def test_cross_validation_of_a_numeric_outcome():
    data = mb.simulation.linear(120, 5, random_seed=1).data
    table = mb.cross_validate(data, folds=2, random_seed=1).table
    assert table["rmse"].between(1, data.outcome.std()).all()
