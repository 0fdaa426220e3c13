"""When sampling stops, where it runs, and the data that once made it crawl."""

from concurrent.futures import CancelledError, ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from rich.progress import Progress

import misfit_bayes as mb
from misfit_bayes.inference import rounds
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.inference.frame import laplace_frame
from misfit_bayes.inference.nuts import Machines
from misfit_bayes.inference.target import Target
from misfit_bayes.kernel.memory import Visits
from misfit_bayes.model.layout import visit_rows
from misfit_bayes.parallel import two_threads
from misfit_bayes.simulation.random_designs import AXES, simulate

short = pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")


def in_waves(count, family="binary"):
    seen = np.isin(np.arange(100), np.linspace(0, 99, count).round())
    return mb.simulation.glm(
        family, 200, lambda _, x, y: np.tile(seen, (len(y), 1)), noise_variance=0.09, random_seed=1
    )


@pytest.fixture(scope="module")
def inputs():
    return mb.JointModel()._prepare(mb.datasets.pbc())[0]


def run_with(inputs, r_hats):
    """The draws that the checks see in each round, if they report these R-hats in turn; and the last checks."""
    seen, reports = [], iter(r_hats)

    def judge(values, statistics):
        seen.append(values["noise"].reshape(4, -1))
        table = pd.DataFrame({"r_hat": next(reports), "ess_bulk": 1000.0}, index=["beta"])
        return None, Diagnostics(table, 0, seen[-1].size)

    machines = Machines(2, None, Progress(disable=True))
    return seen, rounds.Run(Target.of(inputs), machines, 1, 4, 0.8, None, None).sample(judge)[1]


def test_a_further_round_keeps_the_draws_and_adds_what_the_checks_lack(inputs):
    (first, second), checks = run_with(inputs, [1.02, 1.0])
    assert checks.converged
    np.testing.assert_array_equal(second[:, : first.shape[1]], first)
    assert 2 < second.shape[1] / first.shape[1] < 3


def test_a_hopeless_fit_stops_at_once_and_names_the_quantity_and_a_cure(inputs):
    seen, checks = run_with(inputs, [1.8])
    assert len(seen) == 1
    assert "beta mixes worst" in checks.advice[0]
    assert "Raise draws" not in checks.advice[0]


@short
def test_chains_on_a_process_pool_give_the_same_draws():
    data = mb.datasets.pbc()
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        here, there = (
            mb.JointModel().fit(data, 1, draws=30, progressbar=False, executor=each) for each in (None, executor)
        )
    xr.testing.assert_identical(here.idata, there.idata)


def test_leaving_two_threads_ends_a_fit_that_still_runs():
    with two_threads() as pool:
        future = pool.submit(mb.JointModel().fit, mb.datasets.pbc(), 1, draws=10_000, progressbar=False)
    assert isinstance(future.exception(), CancelledError)


@pytest.mark.parametrize("family", ["binary", "categorical"])
def test_threads_change_no_bit_of_the_density(family):
    inputs = mb.JointModel(family)._prepare(mb.simulation.glm(family, 7000, 2, random_seed=1).data)[0]
    one, two = Target.of(inputs), Target.of(inputs, threads=2)
    assert (one.n_threads, two.n_threads) == (1, 2)
    assert one(one.start)[0] == two(one.start)[0]
    np.testing.assert_array_equal(one(one.start)[1], two(one.start)[1])


def test_reducing_long_records_changes_no_density():
    """With weights of 1, records are read whole."""
    data = mb.simulation.glm("binary", 40, lambda rng, _, y: rng.integers(1, 40, len(y)), random_seed=1).data
    inputs = mb.JointModel()._prepare(data)[0]
    whole, reduced = visit_rows(inputs.problem, inputs.spans, weighted=True), Target.of(inputs)
    assert reduced.arrays["value"].size < whole["value"].size / 2
    layout = {name: whole[name] for name in (*Visits._fields, "tallies")}
    whole = replace(reduced, arrays=reduced.arrays | layout, _recorded={})
    point = whole.start + 0.1
    assert reduced(point)[0] == pytest.approx(whole(point)[0], abs=1e-7)
    np.testing.assert_allclose(reduced(point)[1], whole(point)[1], atol=1e-6)


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t]), "are copies.*drop_duplicates"),
        (
            lambda t: t.assign(value=t["value"] - t.groupby("subject")["value"].transform("first")),
            "change from baseline",
        ),
        (
            lambda t: t.assign(value=np.sin(t["subject"]) + t["time"] * np.cos(3 * t["subject"])),
            "exactly on smooth curves",
        ),
    ],
)
def test_data_without_noise_are_refused_with_the_cause(change, message):
    with pytest.raises(mb.InputError, match=message):
        mb.JointModel().fit(mb.read_curves(change(in_waves(5).to_frame())), 1, progressbar=False)


def test_a_curve_read_twice_warns_and_converges():
    table = mb.simulation.glm("survival", 100, 8, random_seed=1).to_frame()
    options = {"value": ["value", "copy"], "followup": "followup", "landmark": 1}
    with pytest.warns(mb.MisfitWarning, match="'copy' has the same values as 'value'"):
        data = mb.read_curves(table.assign(copy=table["value"]), **options)
    assert mb.JointModel().fit(data, 1, progressbar=False).converged


@short
def test_each_curve_gets_the_components_that_are_asked_for(tmp_path):
    data = mb.simulation.glm("survival", 100, betas=[1.0, 0.0], random_seed=1).data
    mb.JointModel(n_components=[2, 3]).fit(data, 1, draws=20, progressbar=False).save(tmp_path / "fit.nc")
    fit = mb.load(tmp_path / "fit.nc")
    assert fit.model.n_components == fit.components_by_curve == (2, 3)
    assert [np.linalg.matrix_rank(rows) for rows in np.split(fit.draws.loadings[0], 2)] == [2, 3]
    with pytest.raises(mb.InputError, match="one for each"):
        mb.JointModel(n_components=[2, 3, 4]).fit(data)


@pytest.mark.parametrize("chains", [1, 4])
def test_the_checks_are_those_of_arviz(chains):
    rng = np.random.default_rng(1)
    draws = (0.05 * rng.normal(size=(chains, 301, 3)).cumsum(axis=1) + rng.standard_t(2, (chains, 301, 3))).round(1)
    unchecked = {"eigenfunctions": ("time", [0]), "eigenvalues": 0}
    posterior = xr.Dataset({"beta": (("chain", "draw", "curve"), draws), **unchecked}, coords={"time": [0.0]})
    found = Diagnostics.of(posterior, xr.Dataset({"diverging": False})).table.loc["beta"]
    split = draws if chains > 1 else np.stack([draws[0, :150], draws[0, -150:]])
    assert found["r_hat"] == pytest.approx(array_stats.rhat(split, chain_axis=0, draw_axis=1).max())
    assert found["ess_bulk"] == pytest.approx(array_stats.ess(draws, chain_axis=0, draw_axis=1).min())
    assert found["ess_tail"] == pytest.approx(array_stats.ess(draws, 0, 1, method="tail", prob=0.05).min())


def test_chains_that_linger_in_a_tail_have_not_converged():
    draws = np.random.default_rng(1).normal(size=(4, 2000))
    for half in draws.reshape(8, -1):  # Its lowest twentieth come in one run.
        lowest = np.argsort(half)[:50]
        half[:] = np.r_[half[lowest], np.delete(half, lowest)]
    unchecked = {"eigenfunctions": ("time", [0]), "eigenvalues": 0}
    posterior = xr.Dataset({"beta": (("chain", "draw"), draws), **unchecked}, coords={"time": [0.0]})
    checks = Diagnostics.of(posterior, xr.Dataset({"diverging": ("draw", [False])}))
    assert checks.table["ess_bulk"].item() > 400 and checks.table["r_hat"].item() < 1.01
    assert not checks.converged and "too few effective draws of beta" in checks.advice[0]


@pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")
def test_families_with_two_visits_leave_the_frame_some_noise():
    design = {axis: levels[0] for axis, levels in AXES.items()}
    design |= {"size": "120", "visits": "two", "covariance": "straight lines", "clusters": "families"}
    for seed in range(3):
        target = Target.of(mb.JointModel()._prepare(simulate(design, np.random.default_rng(seed)).data)[0])
        start, centre = target.variables(np.array([target.start, laplace_frame(target).centre]))["noise"]
        assert centre > start / 2


@short
@pytest.mark.parametrize(("is_inexact", "cure"), [(True, "more nodes"), (False, "target_accept")])
def test_divergences_get_a_finer_rule_if_that_is_inexact_where_they_began(monkeypatch, is_inexact, cure):
    diverged, run = [], Machines.run

    def diverging_at_first(self, target, frame, plans, description):
        chains = run(self, target, frame, plans, description)
        if description == "Sampling" and not diverged:
            chains[0].statistics["diverging"][1:21] = True
            diverged.extend(chains[0].points[1:21, 0])
        return chains

    def error(self, points):
        return 1.0 * (is_inexact and not self.resolution and np.isin(points[:, 0], diverged).all())

    monkeypatch.setattr(Machines, "run", diverging_at_first)
    monkeypatch.setattr(Target, "integration_error", error)
    fit = mb.JointModel().fit(mb.simulation.linear(100, 4, random_seed=1).data, 1, chains=1, progressbar=False)
    assert cure in fit.notes[-1]
