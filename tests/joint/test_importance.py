"""A fitted proposal with importance weights: against NUTS, and when it must give way."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import misfit_bayes as mb
from misfit_bayes.inference import importance, proposal
from misfit_bayes.inference.importance import PoorProposal, Weights, resampled
from misfit_bayes.inference.nuts import Chain
from misfit_bayes.inference.quadratic import Quadratic, Samples
from misfit_bayes.report.methods import methods_paragraph

pytestmark = pytest.mark.xdist_group("importance")


@pytest.fixture(scope="module")
def data():
    return mb.simulation.glm("binary", proposal.LARGE, 3, random_seed=1).data


@pytest.fixture(scope="module")
def fit(data):
    return mb.JointModel().fit(data, 1, progressbar=False)


def test_weighted_draws_give_the_posterior_of_nuts(data, fit):
    exact = mb.JointModel().fit(data, 1, progressbar=False, sampler="nuts")
    assert (fit.sampler["method"], exact.sampler["method"], fit.converged) == ("importance", "nuts", True)
    ours, theirs = (each.effects(time=[0.1, 0.5]) for each in (fit, exact))
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 4 * np.hypot(ours["mcse"], theirs["mcse"])).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


def test_the_method_is_said_and_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc")
    assert loaded.sampler == fit.sampler
    xr.testing.assert_equal(loaded.idata["sample_stats"]["log_weight"], fit.idata["sample_stats"]["log_weight"])
    assert all("importance weights" in text for text in (str(loaded), methods_paragraph(loaded, None)))


def test_draws_depend_on_neither_cores_nor_executor(data, fit):
    with ThreadPoolExecutor(1) as executor:
        other = mb.JointModel().fit(data, 1, progressbar=False, cores=1, executor=executor)
    xr.testing.assert_identical(other.idata, fit.idata)


@pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
def test_many_curves_get_no_proposal_but_shorter_trajectories():
    data = mb.simulation.glm("binary", proposal.LARGE, 2, betas=[1.0, 0.0, 0.0], random_seed=1).data
    fit = mb.JointModel().fit(data, 1, draws=20, tune=20, chains=2, progressbar=False)
    statistics = fit.idata["sample_stats"]
    assert (fit.sampler["method"], statistics["n_steps"].max()) == ("nuts", 7)
    assert not statistics["reached_max_treedepth"].any()


def too_narrow(*arguments):
    fitted, frame, error = importance.trained(*arguments)
    narrow = fitted.quadratic._replace(curvature=3 * fitted.quadratic.curvature)
    return replace(fitted, quadratic=narrow), frame, error


@pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
def test_a_wrong_proposal_gives_way_to_nuts_and_says_so(data, monkeypatch):
    monkeypatch.setattr("misfit_bayes.inference.rounds.trained", too_narrow)
    fit = mb.JointModel().fit(data, 1, draws=50, tune=30, progressbar=False)
    assert (fit.sampler["method"], fit.sampler["restarts"]) == ("nuts", 1)
    assert "Pareto k" in fit.notes[-1]


@pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
def test_the_data_are_not_blamed_for_a_proposal_that_runs_away(data, monkeypatch):
    def towards_no_noise(self, samples, errors):
        return self._replace(slope=-1e12 * (np.arange(len(self.slope)) == len(self.slope) - 1))

    monkeypatch.setattr(Quadratic, "refitted", towards_no_noise)
    fit = mb.JointModel().fit(data, 1, draws=25, tune=30, progressbar=False)
    assert "too far from the posterior" in fit.notes[-1]


@pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")
def test_weights_that_fail_once_get_a_better_proposal(data, monkeypatch):
    tries = [too_narrow, importance.trained]
    monkeypatch.setattr("misfit_bayes.inference.rounds.trained", lambda *arguments: tries.pop(0)(*arguments))
    assert mb.JointModel().fit(data, 1, draws=200, progressbar=False).sampler["method"] == "importance"
    assert not tries


def test_an_unknown_sampler_is_refused(data):
    with pytest.raises(mb.InputError, match="sampler must be one of 'auto', 'nuts'"):
        mb.JointModel().fit(data, sampler="gibbs")


def weighted_normal(sd):
    """Standard normal draws, weighted towards mean 0.5 and this sd."""
    x = np.random.default_rng(1).standard_normal(20_000)
    return Chain(x[:, None], {"log_weight": x**2 / 2 - ((x - 0.5) / sd) ** 2 / 2, "draw": np.arange(len(x))})


def test_resampling_gives_the_target_in_the_chains_order():
    chain = weighted_normal(0.8)
    kept = resampled(chain, Weights.checked([chain]).values[0], 0.3)
    assert (kept.points.mean(), kept.points.std()) == pytest.approx((0.5, 0.8), abs=0.02)
    assert (np.diff(kept.statistics["draw"]) >= 0).all()


def test_weights_pass_only_with_a_light_tail():
    assert Weights.checked([weighted_normal(1)]).efficiency == pytest.approx(np.exp(-0.25), abs=0.02)
    with pytest.raises(PoorProposal, match="Pareto k"):
        Weights.checked([weighted_normal(5)])


def test_few_weights_must_have_a_lighter_tail_than_many():
    def pareto(count):
        logs = -0.62 * np.log(np.arange(0.5, count) / count)
        return Chain(np.zeros((count, 1)), {"log_weight": logs})

    assert Weights.checked([pareto(2400)]).pareto_k == pytest.approx(0.62, abs=0.03)
    with pytest.raises(PoorProposal, match=r"Pareto k 0\.[56]"):
        Weights.checked([pareto(150)])


def test_a_quadratic_is_found_from_gradients_in_fewer_coordinates():
    rng = np.random.default_rng(1)
    root, slope = rng.normal(size=(6, 6)), rng.normal(size=6)
    samples, found = Samples(rng.normal(size=(80, 6)), rng.normal(size=(80, 6, 4))), Quadratic.zero(6)
    for _ in range(2):
        gaps = slope - samples.arguments @ root @ root.T
        gaps -= found.slope - (samples.arguments - found.centre) @ found.curvature
        found = found.refitted(samples, np.einsum("sa,sac->sc", gaps, samples.jacobians))
    np.testing.assert_allclose(found.curvature, root @ root.T, atol=1e-3)
    np.testing.assert_allclose(found.slope + found.curvature @ found.centre, slope, atol=1e-3)
