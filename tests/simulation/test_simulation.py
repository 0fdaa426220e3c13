from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import misfit_bayes as mb
from misfit_bayes.data.checks import check_fittable
from misfit_bayes.families.registry import code_response
from misfit_bayes.simulation import Study, run_study
from misfit_bayes.simulation.random_designs import AXES, draw_design, simulate

sim = mb.simulation


def test_the_designs_have_the_papers_truth():
    grid = pd.read_csv(Path(__file__).parents[1] / "reference/known_params_grid.csv")
    np.testing.assert_allclose(sim.linear(signal=1).parameters.cross_covariance, grid["cxy_w1"], atol=1e-10)
    np.testing.assert_allclose(sim.logistic().parameters.class_means[1], grid["mu1"], atol=1e-10)
    simulated = sim.logistic(20000, random_seed=1)
    risk = 1 / (1 + np.exp(-simulated.eta))
    assert np.polyfit(risk, simulated.data.outcome, 1) == pytest.approx([1, 0], abs=0.02)


def test_the_cohort_has_the_papers_visit_counts():
    data = sim.cohort(20000, 23, random_seed=1).data
    assert [np.mean(data.visit_counts <= k) for k in (1, 2, 5, 10)] == pytest.approx([0.14, 0.24, 0.49, 0.98], abs=0.01)
    assert data.outcome.sum() == 23
    assert sim.glm("survival", 5000, censoring=0.3, random_seed=1).data.outcome.mean() == pytest.approx(0.7, abs=0.03)


def test_a_study_resumes_after_a_kill_and_counts_failures(tmp_path):
    seeds = []

    def replicate(seed, x):
        seeds.append(seed)
        return {"y": np.random.default_rng(seed).random() / x}

    study = Study("s", replicate, [{"x": 1}, {"x": 0}], replicates=5)
    whole, log = run_study(study, out=tmp_path), tmp_path / "s.jsonl"
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:6]) + lines[6][:20])
    resumed = run_study(study, out=tmp_path)
    pd.testing.assert_frame_equal(resumed.replicates, whole.replicates)
    assert (len(set(seeds)), len(seeds), len(resumed.failures)) == (10, 14, 5)
    assert "ZeroDivisionError" in repr(resumed)


def test_the_known_parameter_tables_are_near_the_papers():
    table = run_study("known-parameters", replicates=8).table.query("method == 'MuC' and J in (2, 3) and w > 0")
    np.testing.assert_allclose(table["error"], table["paper"], rtol=0.03)


def test_every_level_of_every_axis_is_drawn_and_gives_data_that_can_be_fitted():
    rng, seen = np.random.default_rng(1), set()
    for _ in range(80):
        design = draw_design(rng)
        data = simulate(design, rng).data
        check_fittable(data)
        assert code_response(data, design["family"]).family.name == design["family"]
        seen |= design.items()
    assert seen == {(axis, level) for axis, levels in AXES.items() for level in levels}


def test_the_stress_study_reports_each_level_and_the_share_converged(monkeypatch):
    easy = {axis: levels[0] for axis, levels in AXES.items() if axis != "hazard"} | {"beta": "linear"}
    monkeypatch.setattr("misfit_bayes.simulation.stress.draw_design", lambda rng: easy)
    result = run_study("stress", replicates=1)
    assert result.table["setting"].tolist() == ["all", *easy.values()]
    assert result.table["band"].min() > 0.9
    assert "of the fits converged" in repr(result)


def test_dask_gives_the_numbers_of_a_serial_run(pbc_fit):
    bootstrap, scenarios = (
        mb.TwoStage(n_imputations=4, bootstrap=True),
        [mb.sensitivity.Refit("two", n_components=2), "outcome"],
    )

    def results(executor):
        return (
            run_study("tests", replicates=2, executor=executor).replicates,
            bootstrap.fit(pbc_fit.data, 1, executor=executor).table,
            mb.sensitivity_analysis(pbc_fit, scenarios, n_imputations=3, executor=executor, progressbar=False).table,
        )

    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        for remote, serial in zip(results(client), results(None), strict=True):
            pd.testing.assert_frame_equal(remote, serial, check_exact=True)
