"""The joint model's thresholds and limits, each with data on its far side. None of these samples."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import misfit_bayes as mb
from misfit_bayes.families.registry import code_response
from misfit_bayes.inference import rounds, start
from misfit_bayes.inference.frame import Frame
from misfit_bayes.inference.nuts import Chain, _start
from misfit_bayes.inference.target import Target
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.scaling import Scaling

pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.MisfitWarning")


@pytest.fixture
def saved(request):
    return mb.load(request.path.with_name("format_2") / "binary.nc")


def problem_of(data, robust=False):
    response = code_response(data)
    return Problem.of(
        data, response, Scaling.of(data, response, mb.JointModel(noise="student_t" if robust else "normal")), 10
    )


def components(data):
    return start.fit_start(problem_of(data), mb.Priors(), None, False, np.full(data.n_curves, np.nan))


class Density:
    """A standard normal in three dimensions, unless the first lies beyond a cliff."""

    n_global, start, resolution, ridges = 3, np.zeros(3), 0, ()

    def __call__(self, x):
        return -x @ x / 2 - 1e4 * (x[0] > 0.5), -x

    def map(self, function, items, name):
        return np.array([function(lambda x: np.hstack(self(x)), item) for item in items])

    def variables(self, points):
        return {}

    def integration_error(self, points):
        return 0.0


def test_a_frame_turns_only_the_directions_that_need_it():
    curvature = np.eye(50) + 0.002
    curvature[0, 1] = curvature[1, 0] = 0.9
    assert len(Frame.of(np.zeros(50), curvature, 0.01).vectors) == 2


def test_no_chain_starts_beyond_a_cliff():
    frame = Frame.of(np.zeros(3), np.eye(3), 1.0)
    starts = np.array([_start(Density(), frame, None, seed) for seed in range(20)])
    assert starts[:, 0].max() < 0.5 < 1 < np.abs(starts).max()


@pytest.mark.parametrize(("steps", "pilots", "reframed"), [(7, 1, False), (20, 1, True), (100, 3, True)])
def test_a_slow_pilot_chain_moves_the_frame_and_a_very_slow_one_runs_again(steps, pilots, reframed, monkeypatch):
    plans, pilot = [], Chain(np.full((18, 3), -1.0), {"n_steps": np.full(18, steps)})
    monkeypatch.setattr(rounds.Machines, "run", lambda self, target, frame, own, name: plans.extend(own) or [pilot])
    run = rounds.Run(Density(), rounds.Machines(1, None, None), 1, 4, 0.8, None, None)
    frame, _ = run._pilot(Frame.of(np.zeros(3), np.eye(3), 1.0))
    assert (len(plans), frame.centre[0] == -1) == (pilots, reframed)


def test_a_small_sample_gets_one_thread():
    assert Target({}, {"covariates": np.zeros((200, 0, 16))}, {}, 0, 0, None, threads=2).n_threads == 1


def test_a_component_is_kept_if_many_subjects_show_it_faintly_or_a_few_clearly():
    rough = {"covariance": mb.simulation.matern(0.5), "random_seed": 1}
    faint = mb.simulation.linear(1500, 8, **rough)
    clear = mb.simulation.linear(15, 40, noise_variance=0.05, **rough)
    assert min(components(faint.data).n_components, components(clear.data).n_components) > 4
    assert components(mb.simulation.linear(60, 2, random_seed=1).data).n_components == 4


def test_each_of_many_curves_may_have_three_components():
    assert components(mb.simulation.glm("gaussian", 40, 2, betas=[0.0] * 4, random_seed=1).data).counts == (3,) * 4


def test_the_start_of_a_large_sample_comes_from_a_part_of_it(monkeypatch):
    data = mb.simulation.glm("gaussian", 600, betas=[1.0, 0.0], random_seed=1).data
    whole, sizes, model = components(data), [], start.MixedModel
    monkeypatch.setattr(start, "MixedModel", lambda *given: sizes.append(len(given[1])) or model(*given))
    monkeypatch.setattr(start, "_MOST_SUBJECTS", 300)
    monkeypatch.setattr(start, "_MOST_CELLS", 300 * 20 * 8)
    np.testing.assert_allclose(components(data).noise_information, whole.noise_information, rtol=0.5)
    assert sizes == [300] * 3


def test_gross_errors_do_not_set_the_scale_of_a_robust_fit():
    data = mb.simulation.linear(100, 4, random_seed=1).data
    spoilt = replace(data, value=data.value + 100 * (np.arange(400) % 50 == 0))
    assert problem_of(spoilt, robust=True).scaling.value_scale < 1.5 * problem_of(data).scaling.value_scale


def test_too_many_ways_to_fill_in_blank_categories_are_refused(base):
    people = pd.DataFrame(np.random.default_rng(1).integers(0, 5, (40, 6)), columns=list("uvwxyz"), dtype=float)
    people.iloc[:3] = np.nan
    names, people = list(people), people.assign(subject=np.arange(1, 41))
    data = mb.read_curves(base, subjects=people, covariates=names, categorical=names)
    with pytest.raises(mb.InputError, match="too many to sum over"):
        problem_of(data)


def causes(base, count):
    table = base.assign(outcome=base["subject"] % (count + 1), end=2.0 + base["subject"])
    return mb.read_curves(table, event=1, competing=range(2, count + 1), followup="end", landmark=1)


def test_seven_causes_are_refused_and_a_rare_one_is_named(base):
    with pytest.raises(mb.InputError, match="at most 6 causes"):
        code_response(causes(base, 7))
    assert [len(code_response(data).family.cautions(data)) for data in (causes(base, 2), causes(base, 4))] == [0, 4]


def test_a_numeric_outcome_of_few_values_is_queried(base):
    notes = [code_response(mb.read_curves(base.assign(outcome=base["subject"] % k))).note for k in (4, 9)]
    assert ["are they categories" in note for note in notes] == [True, False]


def test_groups_that_would_fill_the_memory_are_refused(saved):
    fit = SimpleNamespace(problem=saved.problem, sampler=saved.sampler, draws=range(10**8))
    with pytest.raises(mb.InputError, match="GB"):
        mb.JointFit.add_groups(fit, "log_likelihood")


def test_a_long_variable_of_the_users_stays_out_of_the_table(saved):
    posterior = saved.idata["posterior"]
    for name, size in (("few", 3), ("many", 200)):
        posterior[name] = posterior["intercept"].expand_dims({f"{name}_dim_0": size}, axis=2)
    assert {term.split("[")[0] for term in saved.parameters().index} & {"few", "many"} == {"few"}
